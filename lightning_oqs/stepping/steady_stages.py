"""The stages of a search for a steady state. τ is the longest relaxation time of the system."""

import math
from abc import abstractmethod

import numpy as np

from lightning_oqs.measuring.expectations import Estimates
from lightning_oqs.solvers.base import Step
from lightning_oqs.solvers.paper import steady
from lightning_oqs.stepping.control.convergence import CRITERIA, History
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
    """A stage that can end the search. It owns the `history` by which it judges convergence."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        assert self._plan.search is not None
        self._search, self.history = self._plan.search, History()
        self._decay_rate = self._equation.generator.decay_rate(self._plan.time.start)

    @abstractmethod
    def has_converged(self, progress: Progress) -> bool: ...

    @abstractmethod
    def obstacle(self, progress: Progress) -> str:
        """Why it has not converged, and what to do."""

    @abstractmethod
    def average(self) -> Estimates:
        """The watched quantities, averaged over the stage's last rows."""

    def unrelaxed(self) -> float:
        """The part of its range by which an observable may still move unseen."""
        return 0.0


class Relaxation(Evolution, SteadyStage):
    """Evolution until t ≥ 1.5 τ and nothing moves any more."""

    def accept(self, accepted: AcceptedStep) -> None:
        self.history.append(accepted.step.end, *accepted.reading.watched)
        self.history.note_misfit(accepted.report.misfit)
        super().accept(accepted)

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
        return self.history.average(1 / self._decay_rate)

    def unrelaxed(self) -> float:
        left = math.exp(-self.history.duration / self._equation.slowest_time)
        return left if self._steps_to_wait() else 0.0

    def _steps_to_wait(self) -> int:
        """The least number of steps until t ≥ 1.5 τ."""
        needed = CRITERIA.least_slowest_times * self._equation.slowest_time
        return self._controller.least_steps(max(0.0, needed - self.history.duration))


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
