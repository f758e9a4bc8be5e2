"""Chooses the length of each time step."""

import math
from dataclasses import dataclass

import numpy as np

from lightning_oqs.config.settings import Config
from lightning_oqs.physics.analysis.spin_waves import SpinWaves
from lightning_oqs.physics.generator.blocks import Generator, TermFactors
from lightning_oqs.physics.generator.frame import FRAME
from lightning_oqs.physics.model.survey import EnvelopeSurvey
from lightning_oqs.physics.sites.povm import RARE
from lightning_oqs.solvers.base import Report, Step, StepSolver
from lightning_oqs.stepping.control.magnus_error import MagnusError
from lightning_oqs.stepping.control.output_times import STRETCH, OutputTimes


@dataclass(frozen=True)
class Limits:
    """At `accuracy: 1`, tuned on `configs/cases`. A phase is a length times the fastest frequency.

    All are pure numbers, so a run does not depend on the unit of time.
    """

    first_phase: float = 0.5
    first_phase_per_probability: float = 16.0  # where an outcome starts out rare
    # Without a step before it, an explicit rule loses a twelfth of this angle cubed, of a spin that
    # turns in its own field.
    first_angle: float = 0.25
    least_phase: float = 0.05  # Below this, what looks like truncation is the noise of the fit.
    # No `accuracy` takes an explicit rule beyond this multiple of its limit, where it is stable.
    most_stretch: float = 1.25
    most_growth: float = 2.0  # With less, two steps between two rows could never become one.
    most_shrinking: float = 0.4
    least_previous: float = 0.4  # Extrapolating from a much shorter step would magnify its noise.
    change: float = 0.25
    truncation: float = 0.01
    chord: float = 0.004  # how far a curve may stray from the line between two rows
    # The phase that is lost by taking an envelope as linear. The table's rule is of higher order.
    envelope: float = 0.01
    envelope_on_table: float = 0.05
    # However weak a drive is, a step may not hold this part of its swing as a bump, unless the
    # whole run could not gather the phase above from such bumps.
    envelope_bump: float = 0.25
    envelope_probes: int = 33
    least_part_of_run: float = 1e-9
    envelope_shrinking: float = 0.8
    # A turning frame cuts a step into eight pieces or more, and the loss goes as their cube.
    envelope_of_followed_field: float = 1 / 512
    averaging_shrinking: float = 0.7


LIMITS = Limits()


@dataclass(frozen=True)
class Stability:
    """How a step shows that the state holds an oscillation too fast for an explicit rule.

    A phase uses the frequencies of one spin, but a coherence of several spins can turn at their
    sum. If it has the amplitude a and advances by the angle θ in a step, it adds aθ to the step's
    change and aθ³/3 to its truncation error. So their ratio is θ²/3, and beyond θ = 1.6 it grows.
    """

    largest_ratio: float = 0.3
    # No step is rejected below this phase, where the ratio is that of the fit's noise.
    least_phase: float = 0.3
    # Later steps are held to this part of the rejected phase. That limit grows in each of them.
    shrinking: float = 0.6
    recovery: float = 1.05


STABILITY = Stability()


@dataclass
class StepSizeState:
    """What the controller remembers.

    Attributes:
        wish: The length wished for the next step, and 0 at the start.
        previous: The length of the last step.
        goal: The end of a step of the user's that an envelope has cut into pieces.
        stable_phase: The limit on the phase that an unstable step has left, if any.
    """

    wish: float = 0.0
    previous: float = 0.0
    goal: float | None = None
    stable_phase: float | None = None


class StepSizeController:
    """Proposes steps, and learns from how each went."""

    def __init__(
        self,
        config: Config,
        generator: Generator,
        survey: EnvelopeSurvey,
        solver: type[StepSolver],
        state: StepSizeState,
        averaging: MagnusError | None = None,
    ) -> None:
        self._survey, self._settings = survey, config.time
        self._generator, self._state, self._fixed = generator, state, config.time.step
        self._exact, self._dynamics = solver.exact_in_time, config.task == "dynamics"
        self._pace, self._averaging = solver.term_factors, averaging
        operations = [time for operation in config.system.operations for time in operation.time]
        self.times = OutputTimes(config.time, [*survey.edges, *operations])
        self._waves = SpinWaves(generator.drives, generator.size)
        self._stable_angle = solver.stable_angle
        # Steps shrink by this factor, and each limit by the power in which it depends on the step.
        self._care = config.accuracy**0.25
        self._stable_phase = LIMITS.most_stretch * solver.step_limit
        explicit = min(solver.step_limit / self._care, self._stable_phase)
        self._usual_phase = solver.step_limit if self._exact else explicit

    @property
    def _longest_phase(self) -> float:
        return min(self._usual_phase, self._state.stable_phase or math.inf)

    def propose(self, start: float, rarest_outcome: float = RARE) -> Step:
        """The next step. An outcome that starts out rare changes fast, and needs a short one."""
        if self._fixed:
            # The table's rule for envelopes holds only up to its limit. Other rules warn.
            phase = self._longest_phase if self._exact and self._generator.driven else math.inf
            end = self._resolving(start, math.inf, phase, limit=self._goal(start))
        else:
            wish = self._state.wish or math.inf
            end = self._resolving(start, wish, self._longest_phase)
            if not self._state.wish or not (self._exact or self._previous(start, end)):
                angle = math.inf if self._exact else LIMITS.first_angle / self._care
                end = self._resolving(start, wish, self._first_phase(rarest_outcome), angle)
                # A step that can still use the short one before it may be longer than that.
                grown = min(wish, LIMITS.most_growth * self._state.previous)
                if grown > end - start and not self.times.is_edge(start):
                    end = self._resolving(start, grown, self._longest_phase)
            while self._averaging and self._averaging.is_too_long(Step(start, end)):
                shorter = LIMITS.averaging_shrinking * (end - start)
                end = self._resolving(start, shorter, self._longest_phase)
        return Step(start, end, self._previous(start, end))

    def accept(self, step: Step, report: Report, chord: float) -> None:
        """`chord` is how far sx, sy or sz strayed from a straight line in the step."""
        if self._state.stable_phase:
            recovered = STABILITY.recovery * self._state.stable_phase
            self._state.stable_phase = recovered if recovered < self._usual_phase else None
        factors = [
            LIMITS.change / self._care / (report.change + 1e-12),
            (LIMITS.truncation / self._care**3 / (_truncation(report) + 1e-12)) ** (1 / 3),
        ]
        if self._dynamics:
            factors.append((LIMITS.chord / self._care**2 / (chord + 1e-12)) ** 0.5)
        to_least_phase = LIMITS.least_phase / (self.phase(step) + 1e-300)
        least = min(max(LIMITS.most_shrinking, to_least_phase), LIMITS.most_growth)
        longest = max(LIMITS.most_growth * step.length, self._state.wish)
        wanted = math.inf if self._fixed else max(least, min(factors)) * step.length
        goal = self._goal(step.start) if self._fixed else step.end
        self._state.goal = goal if goal > step.end else None
        self._state.wish, self._state.previous = min(longest, wanted), step.length
        if self._state.goal is not None:
            self._state.wish = max(self._state.wish, goal - step.start)

    def resolve_spin_waves(self, time: float, bond_words: np.ndarray) -> None:
        """In a polarised state pairs of spin waves outrun any one spin, and they live long."""
        if not self._fixed:
            fastest = 2 * self._waves.bandwidth(self._generator.weights(time), bond_words)
            self._state.wish = min(self._state.wish, self._stable_angle / (fastest + 1e-300))

    def reject(self, step: Step) -> None:
        self._state.wish, self._state.goal = step.length / 2, None

    def has_outrun_its_rule(self, step: Step, report: Report) -> bool:
        """Whether the truncation error is large, and comes from an oscillation that would grow."""
        allowed = LIMITS.truncation / max(self._care, 1.0) ** 3
        is_large = _truncation(report) > max(allowed, STABILITY.largest_ratio * report.change)
        return is_large and bool(step.previous) and self.phase(step) > STABILITY.least_phase

    def keep_below(self, step: Step) -> None:
        """Make the next attempt, and the steps after it, shorter than this unstable one."""
        self._state.stable_phase = STABILITY.shrinking * self.phase(step)

    def phase(self, step: Step) -> float:
        """The step's length times the fastest frequency at its end."""
        return step.length * self._generator.fastest_frequency(step.inside[1], self._pace)

    def is_unstable(self, step: Step) -> bool:
        """Whether a step of the user's choosing far outruns the rule that integrates it."""
        return not self._exact and self._dynamics and self.phase(step) > 2 * self._stable_phase

    def count_steps(self, span: float) -> int:
        """How many steps a run of `span` takes, if they stay as long as the next one may be."""
        longest = self._longest(self._survey.peaks, self._longest_phase, math.inf)
        length = self._fixed or min(self._state.wish or span, span, longest)
        return self.times.count_steps(length, span)

    def least_steps(self, span: float) -> int:
        """How many steps of the greatest length `span` takes."""
        longest = self._longest(self._survey.peaks, self._longest_phase, math.inf)
        return math.ceil(span / (self._fixed or longest))

    def _goal(self, start: float) -> float:
        """The end of the user's step that is under way."""
        assert self._fixed
        if self._state.goal is not None:
            return min(self._state.goal, self.times.after(start))
        return self.times.end_of_fixed_step(start, min(self._fixed, self._state.wish or math.inf))

    def _previous(self, start: float, end: float) -> float:
        previous = self._state.previous
        usable = previous > LIMITS.least_previous * (end - start) and not self.times.is_edge(start)
        return previous if usable else 0.0

    def _first_phase(self, rarest_outcome: float) -> float:
        phase = min(LIMITS.first_phase, self._stable_phase)
        if self._exact or rarest_outcome >= RARE:
            return phase
        return phase * LIMITS.first_phase_per_probability * rarest_outcome

    def _resolving(
        self,
        start: float,
        length: float,
        phase: float,
        angle: float = math.inf,
        limit: float = math.inf,
    ) -> float:
        """The end of a step of up to `length` that resolves the couplings and the envelopes."""
        if not self._generator.driven:
            longest = self._longest(self._survey.peaks, phase, angle)
            return self.times.end_of_even_step(start, min(length, longest), limit)
        assert self._settings.end is not None
        span = self._settings.end - self._settings.start
        while True:
            step = Step(start, self.times.end_of_even_step(start, length, limit))
            if step.length < LIMITS.least_part_of_run * span:
                return step.end
            largest, is_straight = self._envelopes_in(step, span)
            if is_straight and step.length <= (1 + STRETCH) * self._longest(largest, phase, angle):
                return step.end
            length = LIMITS.envelope_shrinking * min(length, step.length)

    def _longest(self, weights: np.ndarray, phase: float, angle: float) -> float:
        term_factors, field = self._pace, self._generator.fastest_field(weights)
        if self._generator.in_rotating_frame:
            term_factors, angle = term_factors._replace(fields=0), FRAME.most_angle
        fastest = float(self._generator.frequencies(weights, term_factors).max())
        return min(phase / (fastest + 1e-300), angle / (field + 1e-300))

    def _envelopes_in(self, step: Step, span: float) -> tuple[np.ndarray, bool]:
        """Each drive's largest weight in a step, and whether straight lines would do for all."""
        generator, probes = self._generator, np.linspace(*step.inside, LIMITS.envelope_probes)
        probed = generator.weights.envelopes(probes)
        times, values = self._survey.between(*step.inside)
        parts = (np.r_[probes, times] - probes[0]) / (probes[-1] - probes[0])
        values = np.r_[probed, values]
        bends = values - probed[0] - parts[:, None] * (probed[-1] - probed[0])

        def frequency(envelopes: np.ndarray, fields: float = 1.0) -> float:
            weights = generator.weights.of(envelopes, constant=0.0)
            return float(generator.frequencies(np.abs(weights).max(0), TermFactors(fields)).max())

        # Under a fixed step no other limit helps the table's rule.
        is_lenient = self._exact and not self._fixed
        allowed = (LIMITS.envelope_on_table if is_lenient else LIMITS.envelope) / self._care**3
        is_bump = np.abs(bends).max(0) > LIMITS.envelope_bump * self._survey.resolved_ranges
        fields = LIMITS.envelope_of_followed_field if generator.in_rotating_frame else 1.0
        lost = max(frequency(bends, fields) * step.length, frequency(bends * is_bump) * span)
        return np.abs(generator.weights.of(values)).max(0), lost <= allowed


def _truncation(report: Report) -> float:
    """The part of the change that the network cannot hold also parts predictor and corrector."""
    return max(report.truncation - report.misfit, 0.0)
