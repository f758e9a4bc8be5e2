"""The stages of a search for a steady state. τ is the longest relaxation time of the system."""

import math
from abc import abstractmethod
from dataclasses import replace

import numpy as np

from lightning_oqs.measuring.expectations import Estimates
from lightning_oqs.solvers.base import Step
from lightning_oqs.solvers.paper import steady
from lightning_oqs.stepping.control.convergence import CRITERIA, History
from lightning_oqs.stepping.control.cycle import Cycle
from lightning_oqs.stepping.control.output_times import CycleTimes
from lightning_oqs.stepping.progress import AcceptedStep, Progress
from lightning_oqs.stepping.stages import Context, Evolution, Stage

_UPDATES_PER_ROW = 10
# A variational search has converged if τ |d⟨σ⟩/dt| is below this many tolerances.
_RESTING_DRIFT = 5
# The advice on `steady.max_steps` is this many times the steps that are missing to 1.5 τ.
_STEPS_TO_SETTLE = 8
# The fast modes are given a time of this over the mean jump rate, also if τ is out of reach.
_JUMPS_TO_SETTLE = 8


class SteadyStage(Stage):
    """A stage that can end the search. It owns the `history` by which it judges convergence.

    A periodic system also has a `period` and a `cycle`. For any other, these are 0 and empty.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        assert self._plan.search is not None
        self._search, self.history = self._plan.search, History()
        self._decay_rate, self.cycle = self._equation.generator.steady_decay_rate, Cycle()
        self.period = self._equation.model.survey.period or 0.0

    @abstractmethod
    def has_converged(self, progress: Progress) -> bool: ...

    @abstractmethod
    def obstacle(self, progress: Progress) -> str:
        """Why it has not converged, and what to do."""

    @abstractmethod
    def average(self) -> Estimates:
        """The watched quantities, averaged over the stage's last rows."""

    def note_network_errors(self, errors: list[float]) -> None:
        """Those of the step that it has just accepted."""
        if self.cycle.times:
            self.cycle.network_errors.append(errors)

    def unrelaxed(self) -> float:
        """The part of its range by which an observable may still move unseen."""
        return 0.0


class Relaxation(Evolution, SteadyStage):
    """Evolution until t ≥ 1.5 τ and nothing moves any more."""

    def accept(self, accepted: AcceptedStep) -> None:
        self.history.note_misfit(accepted.report.misfit)
        super().accept(accepted)
        self._record(accepted)

    def _record(self, accepted: AcceptedStep) -> None:
        self.history.append(accepted.step.end, *accepted.reading.watched)

    def is_over(self, progress: Progress) -> bool:
        """It does not wait for a τ that `steady.max_steps` could never reach."""
        left = self._search.max_steps - progress.rows_in_stage
        has_settled = self.history.duration * self._decay_rate > _JUMPS_TO_SETTLE
        is_out_of_reach = has_settled and self._steps_to_wait() > left
        return left <= 0 or is_out_of_reach or self.has_converged(progress)

    def has_converged(self, progress: Progress) -> bool:
        if self._steps_to_wait() or not self.history.times:
            return False
        measurements = self._measurements
        return self.history.converged(
            jump_time=1 / self._decay_rate,
            slowest_time=self._equation.slowest_time,
            delta=self._search.tolerance,
            scales=measurements.scales_at(self.history.values[-1]),
            asked=len(measurements.names) * measurements.value_rows,
            is_scan=measurements.grid is not None,
            period=self.period,
        )

    def obstacle(self, progress: Progress) -> str:
        if not (steps := self._steps_to_wait()):
            return "the observables still move; resume with a larger `steady.max_steps`"
        total = progress.rows_in_stage + _STEPS_TO_SETTLE * steps
        return (
            f"the longest relaxation time is about {self._equation.slowest_time:.2g}, and the run "
            f"has lasted only {self.history.duration:.2g}, so any observable may be far off; "
            f"resume with `steady.max_steps: {total}`"
        )

    def average(self) -> Estimates:
        return self.history.average(1 / self._decay_rate, self.period)

    def unrelaxed(self) -> float:
        left = math.exp(-self.history.duration / self._equation.slowest_time)
        return left if self._steps_to_wait() else 0.0

    def _steps_to_wait(self) -> int:
        """The least number of steps until t ≥ 1.5 τ."""
        needed = CRITERIA.least_slowest_times * self._equation.slowest_time
        return self._controller.least_steps(max(0.0, needed - self.history.duration))


class PeriodicRelaxation(Relaxation):
    """Evolution until the state repeats, and then one more period, whose rows make the `cycle`.

    The state at one phase decides that at all others. So convergence is judged as for constant
    terms, from the rows at the multiples of the period.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        assert isinstance(self._controller.times, CycleTimes)
        self._times = self._controller.times

    def next_step(self, progress: Progress) -> Step:
        self._times.has_even_rows = bool(self.cycle.times) and not self._has_whole_cycle
        return super().next_step(progress)

    def is_over(self, progress: Progress) -> bool:
        return self._has_whole_cycle and super().is_over(progress)

    def average(self) -> Estimates:
        """The means over the cycle. Their errors include how far it may be from repeating."""
        means, errors = self.cycle.average()
        return Estimates(means, np.hypot(errors, super().average().errors))

    def _record(self, accepted: AcceptedStep) -> None:
        time, before = accepted.step.end, accepted.before
        if self._has_whole_cycle:  # The run has been resumed with a stricter goal.
            self.cycle = Cycle()
        is_measured = bool(self.cycle.times)
        if not is_measured and self._times.ends_period(time):
            super()._record(accepted)
            is_measured = super().is_over(replace(before, rows_in_stage=before.rows_in_stage + 1))
        if is_measured:
            self.cycle.append(time, *accepted.reading.watched)

    @property
    def _has_whole_cycle(self) -> bool:
        return len(self.cycle.times) > 1 and self._times.ends_period(self.cycle.times[-1])


class Variational(SteadyStage):
    """`steady.iterations` updates on Eq. 5, in slices that each get a row and a checkpoint."""

    name, solver = "variational", steady.VariationalSolver
    follows_time = False

    def next_step(self, progress: Progress) -> Step:
        done, total = progress.rows_in_stage, self._rows()
        return Step(progress.time, self._end(progress), span=(done / total, (done + 1) / total))

    def accept(self, accepted: AcceptedStep) -> None:
        self.history.append(accepted.before.rows_in_stage + 1, *accepted.reading.watched)

    def is_over(self, progress: Progress) -> bool:
        return progress.rows_in_stage >= self._rows()

    def count_steps(self, span: float) -> int:
        return self._rows()

    def has_converged(self, progress: Progress) -> bool:
        return self._drift(progress) <= _RESTING_DRIFT * self._search.tolerance

    def obstacle(self, progress: Progress) -> str:
        return (
            f"a site average may still move by {min(self._drift(progress), 2):.2g}; "
            "raise `steady.iterations`, or use `steady.method: evolution`"
        )

    def average(self) -> Estimates:
        return self.history.average(jump_time=1.0)  # The history counts time in rows.

    def _drift(self, progress: Progress) -> float:
        """The largest τ |d⟨A⟩/dt| of the standard columns."""
        velocity = self._equation.generator.weights(progress.time) @ progress.velocities
        return float(np.abs(velocity).max()) * self._equation.slowest_time

    def _rows(self) -> int:
        return math.ceil(self._search.iterations / _UPDATES_PER_ROW)

    def _end(self, progress: Progress) -> float:
        return progress.time


class FixedPoint(Variational):
    """The same on the supplement's C₂."""

    name, solver = "fixed_point", steady.FixedPointSolver


class Interpolated(Variational):
    """The same on the supplement's C₁, in which each slice is a time step too."""

    name, solver = "interpolated", steady.InterpolatedSolver

    def accept(self, accepted: AcceptedStep) -> None:
        self._controller.accept(accepted.step, accepted.report, interpolation_error=0.0)
        super().accept(accepted)

    def _end(self, progress: Progress) -> float:
        return self._time_step(progress).end
