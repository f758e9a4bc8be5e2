"""Chooses the length of each time step."""

import math
from dataclasses import dataclass

import numpy as np

from lightning_oqs.config.settings import Config
from lightning_oqs.physics.envelopes import Pulse
from lightning_oqs.physics.generator import Generator
from lightning_oqs.physics.povm import RARE
from lightning_oqs.solvers.base import Report, Step, StepSolver
from lightning_oqs.stepping.output_times import OutputTimes


@dataclass(frozen=True)
class Limits:
    """At `accuracy: 1`, tuned on `configs/cases`. A phase is a length times the fastest frequency.

    All are pure numbers, so a run does not depend on the unit of time.
    """

    first_phase: float = 0.5
    first_phase_per_probability: float = 16.0  # where an outcome starts out rare
    least_phase: float = 0.05  # Below this, what looks like truncation is the noise of the fit.
    # No `accuracy` takes an explicit rule beyond this multiple of its limit, where it is stable.
    most_stretch: float = 1.4
    most_growth: float = 2.0  # With less, two steps between two rows could never become one.
    most_shrinking: float = 0.4
    least_previous: float = 0.4  # Extrapolating from a much shorter step would magnify its noise.
    change: float = 0.25
    truncation: float = 0.01
    chord: float = 0.004  # how far a curve may stray from the line between two rows
    # The phase that is lost by taking an envelope as linear. The table's rule is of higher order.
    envelope: float = 0.01
    envelope_on_table: float = 0.05
    envelope_probes: int = 65
    envelope_shrinking: float = 0.8


LIMITS = Limits()


@dataclass
class StepSizeState:
    """The length wished for the next step, and that of the last. Both are 0 at the start."""

    wish: float = 0.0
    previous: float = 0.0


class StepSizeController:
    """Proposes steps, and learns from how each went."""

    def __init__(
        self, config: Config, generator: Generator, solver: type[StepSolver], state: StepSizeState
    ) -> None:
        self._generator, self._state, self._fixed = generator, state, config.time.step
        self._exact, self._dynamics = solver.exact_in_time, config.task == "dynamics"
        pulses = [d.envelope for d in generator.drives if isinstance(d.envelope, Pulse)]
        self._times = OutputTimes(config.time, (t for pulse in pulses for t in pulse.landmarks()))
        # Steps shrink by this factor, and each limit by the power in which it depends on the step.
        self._care = config.accuracy**0.25
        self._stable_phase = LIMITS.most_stretch * solver.step_limit
        explicit = min(solver.step_limit / self._care, self._stable_phase)
        self._longest_phase = solver.step_limit if self._exact else explicit

    def propose(self, start: float, rarest_outcome: float = RARE) -> Step:
        """The next step. An outcome that starts out rare changes fast, and needs a short one."""
        wish = self._state.wish or math.inf
        if self._fixed:
            end = self._times.end_of_fixed_step(start, min(self._fixed, wish))
        else:
            phase = self._longest_phase if self._state.wish else self._first_phase(rarest_outcome)
            length = self._resolving(start, min(wish, self._times.after(start) - start), phase)
            end = self._times.end_of_even_step(start, length)
        previous = self._state.previous
        usable = previous > LIMITS.least_previous * (end - start) and not self._times.is_edge(start)
        return Step(start, end, previous if usable else 0.0)

    def accept(self, step: Step, report: Report, chord: float) -> None:
        """`chord` is how far sx, sy or sz strayed from a straight line in the step."""
        # The part of the change that the network cannot hold also parts predictor and corrector.
        truncation = max(report.truncation - report.misfit, 0.0)
        factors = [
            LIMITS.change / self._care / (report.change + 1e-12),
            (LIMITS.truncation / self._care**3 / (truncation + 1e-12)) ** (1 / 3),
        ]
        if self._dynamics:
            factors.append((LIMITS.chord / self._care**2 / (chord + 1e-12)) ** 0.5)
        to_least_phase = LIMITS.least_phase / (self.phase(step) + 1e-300)
        least = min(max(LIMITS.most_shrinking, to_least_phase), LIMITS.most_growth)
        longest = max(LIMITS.most_growth * step.length, self._state.wish)
        wanted = math.inf if self._fixed else max(least, min(factors)) * step.length
        self._state.wish, self._state.previous = min(longest, wanted), step.length

    def reject(self, step: Step) -> None:
        self._state.wish = step.length / 2

    def phase(self, step: Step) -> float:
        """The step's length times the fastest frequency at its end."""
        return step.length * self._generator.fastest_frequency(step.inside[1])

    def is_unstable(self, step: Step) -> bool:
        """Whether a step of the user's choosing far outruns the rule that integrates it."""
        return not self._exact and self._dynamics and self.phase(step) > 2 * self._stable_phase

    def count_steps(self, now: float, span: float) -> int:
        """How many steps a run of `span` takes, if they stay as long as the next one may be."""
        wish = min(self._state.wish or span, span)
        length = self._fixed or self._resolving(now, wish, self._longest_phase)
        return self._times.count_steps(length, span)

    def _first_phase(self, rarest_outcome: float) -> float:
        phase = min(LIMITS.first_phase, self._stable_phase)
        if self._exact or rarest_outcome >= RARE:
            return phase
        return phase * LIMITS.first_phase_per_probability * rarest_outcome

    def _resolving(self, start: float, length: float, phase: float) -> float:
        """Shorten a step until it resolves the couplings and the envelopes."""
        generator = self._generator
        if not generator.driven:
            return min(length, phase / (generator.fastest_frequency(start) + 1e-300))
        allowed = LIMITS.envelope_on_table if self._exact else LIMITS.envelope
        parts = np.linspace(1e-9, 1 - 1e-9, LIMITS.envelope_probes)
        while True:
            weights = np.array([generator.weights(start + part * length) for part in parts])
            line = weights[0] + parts[:, None] * (weights[-1] - weights[0])
            fastest, lost = (
                generator.frequencies(np.abs(w).max(0)).max() for w in (weights, weights - line)
            )
            if fastest * length <= phase and lost * length <= allowed:
                return length
            length *= LIMITS.envelope_shrinking
