"""Chooses the length and the effort of each time step."""

import bisect
import math
from dataclasses import dataclass

import numpy as np

from lightning_oqs.errors import RunError
from lightning_oqs.physics.envelopes import Pulse
from lightning_oqs.physics.pauli import is_hermitian, support_of
from lightning_oqs.training.problem import Problem
from lightning_oqs.training.solvers.base import Report, Step

# All limits are pure numbers, so a run does not depend on the unit of time.
_ROWS = 20  # A curve has at least this many evenly spaced points.
_FIRST_STEP = 0.5  # times the fastest frequency
_LONGEST_EXPLICIT = 1.0  # the same, where stability is the limit
_LONGEST_EXACT = 12.0
_STABLE = 1.4  # No accuracy setting takes an explicit step beyond this.
_SHORTEST = 0.05  # Below this, what looks like truncation is the noise of the fit.
_GROWTH = 2.0  # With less, two steps between two rows could never become one.
_CHORD = 0.004  # how far a curve may stray from the line between two rows
_CHANGE = 0.25
_TRUNCATION = 0.01
_ENVELOPE = 0.01  # the phase that is lost by taking an envelope as linear
_EASY_MISFIT = 0.001
_EFFORTS = (0.4, 3.0)
_DIVERGED = 0.5
_RETRIES = 6


@dataclass
class ClockState:
    """What a checkpoint must hold for the steps to go on as they would have."""

    time: float = 0.0
    wish: float = 0.0
    previous: float = 0.0
    effort: float = 2.0
    retries: int = 0


class Clock:
    """Proposes steps, and learns from how each went."""

    def __init__(self, problem: Problem, state: ClockState) -> None:
        self.state, self._generator, self._config = state, problem.generator, problem.config
        time, end = self._config.time, self._config.time.end
        self._exact = self._config.on_table and self._config.solver.method == "regression"
        # The way to a steady state is usually forgotten, and may be travelled with less care.
        # Without decay or pumping a quantity may be conserved, and then every error in it stays.
        jumps = [jump for drive in self._generator.drives for jump in drive.jumps]
        decays = any(len(support_of(jump)) == 1 and not is_hermitian(jump) for jump in jumps)
        self._may_conserve = self._config.task == "steady_state" and not decays
        self._care = self._config.accuracy**0.25
        pulses = [d.envelope for d in self._generator.drives if isinstance(d.envelope, Pulse)]
        self._edges = {mark for pulse in pulses for mark in pulse.landmarks()}
        self._marks: list[float] = []
        if end is not None:
            self._marks = sorted({end, *(min(t, end) for t in (*time.outputs, *time.keep))})
            even = [] if time.step or time.outputs else [end * k / _ROWS for k in range(_ROWS)]
            for mark in (*self._edges, *(float(f"{t:.15g}") for t in even)):
                at = bisect.bisect(self._marks, mark)
                near = self._marks[max(0, at - 1) : at + 1]
                if 0 < mark < end and all(abs(mark - other) > 1e-10 * end for other in near):
                    self._marks.insert(at, mark)

    def propose(self, rarest_outcome: float = 0.25) -> Step:
        """The next step. An outcome that starts out rare changes fast, and needs short ones."""
        state, fixed = self.state, self._config.time.step
        ahead = bisect.bisect(self._marks, state.time * (1 + 1e-12))
        mark = self._marks[ahead] if ahead < len(self._marks) else math.inf
        if fixed:
            length = min(fixed, state.wish or fixed)
            end = float(f"{state.time + length:.14g}")
            end = mark if end > mark - 1e-6 * length else end
        else:
            first = _FIRST_STEP * (1 if self._exact else min(1, 16 * rarest_outcome))
            length = self._limit(
                min(state.wish or math.inf, mark - state.time), 0 if state.wish else first
            )
            pieces = math.ceil((mark - state.time) / length - 0.1) if mark < math.inf else 0
            end = (
                mark
                if pieces == 1
                else state.time + ((mark - state.time) / pieces if pieces else length)
            )
        # Extrapolating from a much shorter step would magnify its noise.
        usable = state.previous > 0.4 * (end - state.time) and state.time not in self._edges
        return Step("evolution", state.time, end, state.previous if usable else 0.0, state.effort)

    def steps_to_cover(self, span: float) -> int:
        """How many steps `span` takes if they stay as long as the next one may be."""
        length = self._config.time.step or self._limit(min(self.state.wish or span, span), 0)
        if not self._marks:
            return math.ceil(span / length)
        return int(np.ceil(np.diff([0, *self._marks]) / length - 0.1).clip(min=1).sum())

    def phase(self, step: Step) -> float:
        """The step's length times the fastest frequency at its end."""
        weights = self._generator.weights(step.inside[1])
        return step.length * float(self._generator.frequencies(weights).max())

    def too_long(self, step: Step) -> bool:
        """Whether a step of the user's choosing outruns the rule that integrates it."""
        return (
            not self._exact and self._config.task == "dynamics" and self.phase(step) > 2 * _STABLE
        )

    def diverged(self, report: Report) -> bool:
        worst = max(report.misfit, 2 * (report.truncation - report.misfit))
        return not all(map(math.isfinite, report)) or worst > _DIVERGED

    def retry(self, step: Step, report: Report) -> None:
        self.state.retries += 1
        self.state.wish = step.length / 2
        if self.state.retries > _RETRIES:
            raise RunError(
                f"the step from time {step.start:g} diverged {self.state.retries} times, at last "
                f"with length {step.length:.3g} and misfit {report.misfit:.3g}; raise `accuracy`, "
                "or remove the keys under `solver` to get the defaults"
            )

    def accept(self, step: Step, report: Report, chord: float) -> None:
        """Move on. `chord` is how far sx, sy or sz strayed from a straight line in the step."""
        state = self.state
        # The part of the flow that the network cannot hold also parts predictor and corrector.
        truncation = max(report.truncation - report.misfit, 0.0)
        factors = [_CHANGE / self._care / (report.change + 1e-12)]
        factors.append((_TRUNCATION / self._care**3 / (truncation + 1e-12)) ** (1 / 3))
        if self._config.task == "dynamics":
            factors.append((_CHORD / self._care**2 / (chord + 1e-12)) ** 0.5)
        longest = max(_GROWTH * step.length, state.wish)
        fixed = self._config.time.step
        least = min(max(0.4, _SHORTEST / (self.phase(step) + 1e-300)), _GROWTH)
        state.wish = longest if fixed else min(longest, max(least, min(factors)) * step.length)
        easy = _EASY_MISFIT * (1 if self._config.task == "dynamics" else 3)
        state.effort = float(np.clip((report.misfit / easy) ** 0.5, *_EFFORTS))
        if self._may_conserve:
            state.effort = _EFFORTS[1]
        state.time, state.previous, state.retries = step.end, step.length, 0

    def _limit(self, length: float, phase: float) -> float:
        """Shorten a step until it resolves the couplings and the envelopes."""
        generator, start = self._generator, self.state.time
        longest = _LONGEST_EXACT if self._exact else min(_LONGEST_EXPLICIT / self._care, _STABLE)
        phase = phase or longest
        if not generator.driven:
            return min(length, phase / (generator.frequencies(generator.weights(0)).max() + 1e-300))
        parts = np.linspace(1e-9, 1 - 1e-9, 65)
        while True:
            weights = np.array([generator.weights(start + part * length) for part in parts])
            line = weights[0] + parts[:, None] * (weights[-1] - weights[0])
            fastest, lost = (
                generator.frequencies(np.abs(w).max(0)).max() for w in (weights, weights - line)
            )
            if fastest * length <= phase and lost * length <= _ENVELOPE * (5 if self._exact else 1):
                return length
            length *= 0.8
