"""Chooses the length h and the effort of each time step, within the limits of the plan.

The phase of a step is hΩ, for the fastest frequency Ω at any spin; see `planning/steps.py`.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lightning_oqs.equation import Equation
from lightning_oqs.physics.analysis.spin_waves import SpinWaves
from lightning_oqs.physics.generator.blocks import TermFactors
from lightning_oqs.planning.effort import Diagnosis, Factors, difficulty_after
from lightning_oqs.planning.plan import Plan
from lightning_oqs.solvers.base import Report, Step
from lightning_oqs.stepping.control.magnus_error import MagnusError
from lightning_oqs.stepping.control.output_times import STRETCH, CycleTimes, OutputTimes


@dataclass(frozen=True)
class Adaptation:
    """How the length changes from step to step, for any system. Tuned on `configs/cases`.

    Attributes:
        most_growth: With less than 2, two steps between two rows could never become one.
        least_phase: No step shrinks below this, where the truncation error is the fit's noise.
        least_previous: A step extrapolates from the one before only if that was at least this part
            as long, since a shorter one would magnify its noise.
        envelope_bump: Within a step an envelope may deviate from a straight line by at most this
            part of its range. A drive so weak that the deviation, as a frequency, times the run's
            duration is below `StepLimits.envelope` is exempt.
        envelope_in_frame: The weight of a field's envelope in a rotating frame. That cuts a step
            into eight pieces or more, and the lost phase falls as their number cubed.
        angle_in_frame: The largest angle of precession in a step there, which limits the pieces.
    """

    most_growth: float = 2.0
    most_shrinking: float = 0.4
    least_phase: float = 0.05
    least_previous: float = 0.4
    least_part_of_run: float = 1e-9
    envelope_bump: float = 0.25
    envelope_probes: int = 33
    envelope_shrinking: float = 0.8
    envelope_in_frame: float = 1 / 512
    angle_in_frame: float = 2000.0
    magnus_shrinking: float = 0.7


@dataclass(frozen=True)
class Stability:
    """How a step shows that the state holds an oscillation too fast for an explicit rule.

    A phase uses the frequencies of one spin, but a coherence of several spins can oscillate at
    their sum. If it has the amplitude a and advances by the angle θ in a step, it adds aθ to the
    step's change and aθ³/3 to its truncation error. So their ratio is θ²/3. Beyond θ ≈ 1.5 the
    oscillation grows.

    Attributes:
        largest_ratio: A step with a large truncation error is rejected beyond this ratio.
        growing_ratio: Beyond this one the next steps are shortened, however small the error still
            is. A network that has learned a fast oscillation soon learns faster ones too.
        least_phase: No step is rejected below this, where the ratio is that of the fit's noise.
        shrinking: Later steps are held to this part of the unstable phase. That limit grows by the
            factor `recovery` in each of them.
    """

    largest_ratio: float = 0.3
    growing_ratio: float = 0.75
    least_phase: float = 0.3
    shrinking: float = 0.6
    recovery: float = 1.05


ADAPTATION, STABILITY = Adaptation(), Stability()


@dataclass
class StepControlState:
    """What the controller remembers. A checkpoint holds it, so a change here needs a migration.

    Attributes:
        effort: That of the next step.
        is_rotating: Whether the last step was made in a rotating frame.
        wish: The length wished for the next step, and 0 at the start.
        previous: The length of the last step.
        goal: The end of a step of the user's that an envelope has cut into pieces.
        stable_phase: The limit on the phase that an unstable step has left, if any.
        overstepped_at: The first time at which the user's `time.step` was too long.
        factors: The next step's `Factors`.
        difficulty: Its `Step.difficulty`.
    """

    effort: float
    is_rotating: bool
    wish: float = 0.0
    previous: float = 0.0
    goal: float | None = None
    stable_phase: float | None = None
    overstepped_at: float | None = None
    factors: tuple[float, float] = (1.0, 1.0)
    difficulty: list[list[float]] = field(default_factory=list)


class StepSizeController:
    """Proposes steps, and learns from how each went. Only it changes its `state`."""

    def __init__(self, plan: Plan, equation: Equation) -> None:
        self._plan, self._limits, self._fixed = plan, plan.steps, plan.time.step
        self._generator, self._survey = equation.generator, equation.model.survey
        self.state = StepControlState(plan.effort.first, plan.is_rotating)
        operations = [time for one in equation.model.system.operations for time in one.time]
        self.times = OutputTimes(plan.time, [*self._survey.edges, *operations])
        self._span = (plan.time.end or 0.0) - plan.time.start  # Errors add up for this long.
        if period := self._survey.period:
            self.times = CycleTimes(plan.time, self._survey.edges, period)
            self._span = equation.slowest_time
        has_waves = self._generator.space.has_only_qubits and not self._fixed
        self._waves = SpinWaves(self._generator.drives, self._generator.size) if has_waves else None
        has_magnus_error = self._limits.magnus_error < math.inf
        self._magnus = MagnusError(self._generator, self._limits) if has_magnus_error else None

    def restore(self, saved: dict[str, Any]) -> None:
        self.state = StepControlState(**saved)
        if self.state.is_rotating != self._plan.is_rotating:
            # A later `time.end` can bring the frame in. The last step then says nothing of this.
            self.state.is_rotating, self.state.previous = self._plan.is_rotating, 0.0

    def propose(self, start: float, is_from_initial_state: bool = False) -> Step:
        state, limits, phase = self.state, self._limits, self._longest_phase
        if self._fixed:
            # The table's rule for envelopes holds only up to its limit. Other rules warn.
            phase = phase if limits.exact_in_time and self._generator.driven else math.inf
            end = self._resolving(start, math.inf, phase, limit=self._goal(start))
            return Step(start, end, self._previous(start, end))
        wish = state.wish or math.inf
        end = self._resolving(start, wish, phase)
        # The mean over a cycle is a sum over its rows, so these must resolve what follows an edge.
        is_new = not state.wish or (self._survey.period and self.times.is_edge(start))
        if is_new or not (limits.exact_in_time or self._previous(start, end)):
            first = limits.start_phase if is_from_initial_state else limits.first_phase
            end = self._resolving(start, wish, first, limits.first_angle)
            # A step that can still extrapolate from the short one before it may be longer.
            grown = min(wish, ADAPTATION.most_growth * state.previous)
            if grown > end - start and not self.times.is_edge(start):
                end = self._resolving(start, grown, phase)
        while self._magnus and self._magnus.is_too_large(Step(start, end)):
            end = self._resolving(start, ADAPTATION.magnus_shrinking * (end - start), phase)
        return Step(start, end, self._previous(start, end))

    def rejects(self, step: Step, report: Report, has_diverged: bool) -> bool:
        """Whether the step must be made again. If so, the next attempt will be shorter."""
        state, is_unstable = self.state, self._is_unstable(step, report)
        is_too_long = has_diverged or is_unstable or self._phase(step) > self._limits.warning_phase
        if self._fixed and is_too_long and state.overstepped_at is None:
            state.overstepped_at = step.start
        if has_diverged:
            if step.instant is None:
                state.wish, state.goal = step.length / 2, None
            return True
        if is_unstable and not self._fixed:
            state.stable_phase = STABILITY.shrinking * self._phase(step)
            return True
        return False

    def accept(self, step: Step, report: Report, interpolation_error: float) -> None:
        """Choose the next h such that the errors would meet their limits.

        The change grows as h, the error of linear interpolation as h², and the truncation as h³.
        """
        state, limits = self.state, self._limits
        if self._is_growing(step, report) and not self._fixed:
            state.stable_phase = STABILITY.shrinking * self._phase(step)
        elif state.stable_phase:
            recovered = STABILITY.recovery * state.stable_phase
            state.stable_phase = recovered if recovered < limits.phase else None
        # One to two misfits of the truncation error are noise. If that decides, h stays as it is.
        bounds = [(limits.truncation / (_truncation(report, k) + 1e-12)) ** (1 / 3) for k in (1, 2)]
        factor = min(
            limits.change / (report.change + 1e-12),
            (limits.interpolation_error / (interpolation_error + 1e-12)) ** 0.5,
            min(max(bounds[0], 1.0), bounds[1]),
        )
        to_least_phase = ADAPTATION.least_phase / (self._phase(step) + 1e-300)
        least = min(max(ADAPTATION.most_shrinking, to_least_phase), ADAPTATION.most_growth)
        longest = max(ADAPTATION.most_growth * step.length, state.wish)
        wanted = math.inf if self._fixed else max(least, factor) * step.length
        goal = self._goal(step.start) if self._fixed else step.end
        state.goal = goal if goal > step.end else None
        state.wish, state.previous = min(longest, wanted), step.length
        if state.goal is not None:
            state.wish = max(state.wish, goal - step.start)
        duration = step.end - self._plan.time.start
        state.effort = self._plan.effort.after(report.misfit, step.length, duration, report.change)

    def adapt_work(self, step: Step, report: Report, found: Diagnosis) -> None:
        pool, variants = self._plan.effort.factors_after(
            step.factors, step.effort, report.misfit, found
        )
        self.state.factors = pool, variants
        self.state.difficulty = difficulty_after(self.state.difficulty, found)

    def with_work(self, step: Step) -> Step:
        """`step` with the effort and the factors that the earlier steps suggest."""
        effort, factors = self.state.effort, Factors(*self.state.factors)
        return replace(step, effort=effort, factors=factors, difficulty=self.state.difficulty)

    def accept_operations(self) -> None:
        self.state.effort = self._plan.effort.after_operations

    def resolve_spin_waves(self, time: float, bond_words: np.ndarray) -> None:
        """In a polarised state, long-lived pairs of spin waves oscillate faster than any spin."""
        if self._waves:
            fastest = 2 * self._waves.bandwidth(self._generator.weights(time), bond_words)
            self.state.wish = min(self.state.wish, self._limits.wave_angle / (fastest + 1e-300))

    def magnus_error(self, step: Step) -> float:
        return self._magnus.of(step) if self._magnus and step.length else 0.0

    def count_steps(self, span: float) -> int:
        """How many steps a run of `span` takes, if they stay as long as the next one may be."""
        longest = self._longest(self._survey.peaks, self._longest_phase)
        length = self._fixed or min(self.state.wish or span, span, longest)
        return self.times.count_steps(length, span)

    def least_steps(self, span: float) -> int:
        """How many steps of the greatest length `span` takes."""
        longest = self._longest(self._survey.peaks, self._longest_phase)
        return math.ceil(span / min(self._fixed or longest, self._survey.period or math.inf))

    @property
    def _longest_phase(self) -> float:
        return min(self._limits.phase, self.state.stable_phase or math.inf)

    def _phase(self, step: Step) -> float:
        """hΩ, with Ω at the end of the step."""
        factors = self._limits.term_factors
        return step.length * self._generator.fastest_frequency(step.inside[1], factors)

    def _is_unstable(self, step: Step, report: Report) -> bool:
        """Whether the truncation error is large, and comes from an oscillation that would grow."""
        least = max(self._limits.unstable_truncation, STABILITY.largest_ratio * report.change)
        is_large = _truncation(report, 1) > least and _truncation(report, 2) > 0
        return is_large and self._can_test_stability(step)

    def _is_growing(self, step: Step, report: Report) -> bool:
        """Whether truncation - 2 misfit > `growing_ratio` · change, however small these are.

        The oscillation is still present in the first shortened step, so that step is exempt.
        """
        is_most = _truncation(report, 2) > STABILITY.growing_ratio * report.change
        is_shortened = (1 + STRETCH) * step.length < step.previous
        return is_most and not is_shortened and self._can_test_stability(step)

    def _can_test_stability(self, step: Step) -> bool:
        return bool(step.previous) and self._phase(step) > STABILITY.least_phase

    def _goal(self, start: float) -> float:
        """The end of the user's step that is under way."""
        assert self._fixed
        if self.state.goal is not None:
            return min(self.state.goal, self.times.after(start))
        return self.times.end_of_fixed_step(start, min(self._fixed, self.state.wish or math.inf))

    def _previous(self, start: float, end: float) -> float:
        """The length of the last step, or 0 if this one must not extrapolate from it."""
        is_long_enough = self.state.previous > ADAPTATION.least_previous * (end - start)
        return self.state.previous if is_long_enough and not self.times.is_edge(start) else 0.0

    def _resolving(
        self, start: float, h: float, phase: float, angle: float = np.inf, limit: float = np.inf
    ) -> float:
        """The end of a step of length up to `h` that resolves the couplings and the envelopes."""
        if not self._generator.driven:
            longest = self._longest(self._survey.peaks, phase, angle)
            return self.times.end_of_even_step(start, min(h, longest), limit)
        while True:
            step = Step(start, self.times.end_of_even_step(start, h, limit))
            if step.length < ADAPTATION.least_part_of_run * self._span:
                return step.end
            largest, is_straight = self._envelopes_in(step)
            if is_straight and step.length <= (1 + STRETCH) * self._longest(largest, phase, angle):
                return step.end
            h = ADAPTATION.envelope_shrinking * min(h, step.length)

    def _longest(self, weights: np.ndarray, phase: float, angle: float = math.inf) -> float:
        """The length at which hΩ reaches `phase`, or a spin precesses by `angle`."""
        angle = ADAPTATION.angle_in_frame if self._plan.is_rotating else angle
        fastest = self._generator.fastest_for(weights, self._limits.term_factors)
        precession = self._generator.fastest_field(weights)
        return min(phase / (fastest + 1e-300), angle / (precession + 1e-300))

    def _envelopes_in(self, step: Step) -> tuple[np.ndarray, bool]:
        """Each drive's largest weight in a step, and whether straight lines would do for all."""
        generator, probes = self._generator, np.linspace(*step.inside, ADAPTATION.envelope_probes)
        probed = generator.weights.envelopes(probes)
        times, values = self._survey.between(*step.inside)
        parts = (np.r_[probes, times] - probes[0]) / (probes[-1] - probes[0])
        values = np.r_[probed, values]
        off_line = values - probed[0] - parts[:, None] * (probed[-1] - probed[0])

        def frequency(envelopes: np.ndarray, fields: float = 1.0) -> float:
            weights = generator.weights.of(envelopes, constant=0.0)
            return float(generator.frequencies(np.abs(weights).max(0), TermFactors(fields)).max())

        is_bump = np.abs(off_line).max(0) > ADAPTATION.envelope_bump * self._survey.resolved_ranges
        fields = ADAPTATION.envelope_in_frame if self._plan.is_rotating else 1.0
        of_bumps = frequency(off_line * is_bump) * self._span
        lost = max(frequency(off_line, fields) * step.length, of_bumps)
        return np.abs(generator.weights.of(values)).max(0), lost <= self._limits.envelope


def _truncation(report: Report, misfits: int) -> float:
    """The misfits of this step and the last also separate the predictor from the corrector."""
    return max(report.truncation - misfits * report.misfit, 0.0)
