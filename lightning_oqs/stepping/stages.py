"""The stages of a run. Each knows its solver, its next step, and when it is over."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lightning_oqs.config.settings import Config
from lightning_oqs.measuring.measurements import Estimates, Reading
from lightning_oqs.physics.model.operations import OperationLayer
from lightning_oqs.solvers.base import Report, Step, StepSolver
from lightning_oqs.solvers.paper.l1 import FixedPointSolver, InterpolatedSolver, VariationalSolver
from lightning_oqs.solvers.regression.operation import OperationFit
from lightning_oqs.solvers.regression.table import InitialFit
from lightning_oqs.stepping.control.convergence import CRITERIA
from lightning_oqs.stepping.control.divergence import has_diverged
from lightning_oqs.stepping.control.step_size import StepSizeController
from lightning_oqs.stepping.effort import EFFORTS, EffortRule
from lightning_oqs.stepping.errors.audit import Audit
from lightning_oqs.stepping.progress import Progress

_UPDATES_PER_ROW = 10
# A search has converged if sx, sy and sz would move by less than this many tolerances.
_RESTING_DRIFT = 5
# A slow mode dies out in this many times the steps that it needs to show itself.
_STEPS_TO_SETTLE = 8
# The fast modes get this many mean times between jumps, also if a slow one is out of reach.
_JUMPS_TO_SETTLE = 8


@dataclass(frozen=True)
class Context:
    """What the stages of one run share.

    Attributes:
        method: The solver of the time steps.
        rarest_outcome: That of the initial state.
        decay_rate: How often jumps act on the average spin, in a search for a steady state.
        slowest_time: Gives that of the slowest process, which only such a search needs.
        scales: Those of `Measurements`.
    """

    config: Config
    progress: Progress
    method: type[StepSolver]
    controller: StepSizeController
    effort: EffortRule
    audit: Audit
    rarest_outcome: float
    decay_rate: float
    slowest_time: Callable[[], float]
    scales: np.ndarray


class Stage(ABC):
    """A part of a run in which all steps are of one kind.

    Attributes:
        follows_time: Whether its states are those of the equation, so that a companion can follow.
    """

    name: str
    solver: type[StepSolver]
    follows_time = True

    def __init__(self, context: Context) -> None:
        self._context, self._config, self._progress = context, context.config, context.progress

    @abstractmethod
    def next_step(self) -> Step: ...

    @abstractmethod
    def accept(self, step: Step, report: Report, reading: Reading) -> None:
        """Learn from a step."""

    @abstractmethod
    def is_over(self) -> bool: ...

    @abstractmethod
    def count_steps(self, span: float) -> int:
        """Roughly how many steps the stage takes, if an evolution lasts `span`."""

    def rejects(self, report: Report) -> bool:
        return not math.isfinite(report.loss)

    def _time_step(self) -> Step:
        controller, time = self._context.controller, self._progress.time
        if self._progress.rows - self._progress.instants == 1:
            return controller.propose(time, self._context.rarest_outcome)
        return controller.propose(time)

    def _adapt(self, step: Step, report: Report, chord: float) -> None:
        self._context.controller.accept(step, report, chord)
        self._progress.effort = self._context.effort.after(report.misfit)


class Start(Stage):
    """One step of no length, which fits the initial state if need be and measures it."""

    name, solver = "start", InitialFit

    def next_step(self) -> Step:
        return Step(self._progress.time, self._progress.time, effort=EFFORTS.entangled_start)

    def accept(self, step: Step, report: Report, reading: Reading) -> None:
        self._context.audit.start(step, report, reading)

    def is_over(self) -> bool:
        return self._progress.rows_in_stage > 0

    def count_steps(self, span: float) -> int:
        return 0


class Operations(Stage):
    """Steps of no length, which interrupt an evolution at each time that has operations."""

    name, solver = "operation", OperationFit

    def __init__(self, context: Context, instants: Sequence[OperationLayer]) -> None:
        super().__init__(context)
        self._instants = instants

    def next_step(self) -> Step:
        time, instant = self._progress.time, self._instants[self._progress.instants]
        return Step(time, time, retries=self._progress.retries, instant=instant)

    def accept(self, step: Step, report: Report, reading: Reading) -> None:
        self._context.audit.check_state(step, reading)
        self._progress.instants += 1
        self._progress.effort = EFFORTS.first_step

    def is_over(self) -> bool:
        """For the present time."""
        done, times = self._progress.instants, self._context.controller.times
        ahead = self._instants[done : done + 1]
        return not any(times.has_reached(self._progress.time, instant.time) for instant in ahead)

    def count_steps(self, span: float) -> int:
        return sum(instant.time <= self._config.time.start + span for instant in self._instants)

    def rejects(self, report: Report) -> bool:
        return not math.isfinite(report.misfit)


class Evolution(Stage):
    """Time steps, of the length and the effort that the steps before them suggest."""

    name = "evolution"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.solver = context.method

    def next_step(self) -> Step:
        progress = self._progress
        return replace(self._time_step(), effort=progress.effort, retries=progress.retries)

    def accept(self, step: Step, report: Report, reading: Reading) -> None:
        self._context.audit.time_step(step, report, reading)
        self._adapt(step, report, self._context.audit.chord(step, reading))
        self._context.controller.resolve_spin_waves(step.inside[1], reading.bond_words.values)

    def count_steps(self, span: float) -> int:
        return self._context.controller.count_steps(span)

    def rejects(self, report: Report) -> bool:
        return has_diverged(report)


class Dynamics(Evolution):
    """Evolution up to `time.end`."""

    def is_over(self) -> bool:
        time = self._config.time
        assert time.end is not None
        return self._progress.time >= time.end - time.round_off(time.end)


class SteadyStage(Stage):
    """A stage that can end the search for a steady state."""

    @abstractmethod
    def has_converged(self) -> bool: ...

    @abstractmethod
    def obstacle(self) -> str:
        """Why it has not converged, and what to do."""

    @abstractmethod
    def average(self) -> Estimates:
        """The watched quantities, averaged over the stage's last rows."""

    def unrelaxed(self) -> float:
        """The part of its range by which an observable may still move unseen."""
        return 0.0


class Relaxation(Evolution, SteadyStage):
    """Evolution until nothing moves any more, and the slowest process has had its time."""

    def accept(self, step: Step, report: Report, reading: Reading) -> None:
        self._progress.history.append(step.end, *reading.watched)
        super().accept(step, report, reading)

    def is_over(self) -> bool:
        """It does not wait for a slow process that `steady.max_steps` could never reach."""
        left = self._config.steady.max_steps - self._progress.rows_in_stage
        jumps = self._progress.history.duration * self._context.decay_rate
        is_hopeless = jumps > _JUMPS_TO_SETTLE and self._steps_to_wait() > left
        return left <= 0 or is_hopeless or self.has_converged()

    def has_converged(self) -> bool:
        return not self._steps_to_wait() and self._is_still()

    def obstacle(self) -> str:
        if not (steps := self._steps_to_wait()):
            return "the observables still move; resume with a larger `steady.max_steps`"
        total = self._progress.rows_in_stage + _STEPS_TO_SETTLE * steps
        return (
            f"the slowest process takes a time of about {self._context.slowest_time():.2g}, and "
            f"the run has lasted {self._progress.history.duration:.2g}, so any observable may be "
            f"far off; resume with `steady.max_steps: {total}`"
        )

    def average(self) -> Estimates:
        return Estimates(*self._progress.history.average(1 / self._context.decay_rate))

    def unrelaxed(self) -> float:
        left = math.exp(-self._progress.history.duration / self._context.slowest_time())
        return left if self._steps_to_wait() else 0.0

    def _is_still(self) -> bool:
        history, context = self._progress.history, self._context
        tolerance = self._config.steady.tolerance * context.scales
        asked = len(self._progress.network_errors)
        return history.converged(1 / context.decay_rate, context.slowest_time(), tolerance, asked)

    def _steps_to_wait(self) -> int:
        """The least number until the slowest process could have shown itself."""
        needed = CRITERIA.least_slowest_times * self._context.slowest_time()
        missing = max(0.0, needed - self._progress.history.duration)
        return self._context.controller.least_steps(missing)


class Variational(SteadyStage):
    """`steady.iterations` updates on Eq. 5, in slices that each get a row and a checkpoint."""

    name, solver = "variational", VariationalSolver
    follows_time = False

    def next_step(self) -> Step:
        done, total = self._progress.rows_in_stage, self._rows()
        return Step(self._progress.time, self._end(), span=(done / total, (done + 1) / total))

    def accept(self, step: Step, report: Report, reading: Reading) -> None:
        self._context.audit.search_step(step, report, reading, self._context.slowest_time())
        self._progress.history.append(self._progress.rows_in_stage + 1, *reading.watched)

    def is_over(self) -> bool:
        return self._progress.rows_in_stage >= self._rows()

    def count_steps(self, span: float) -> int:
        return self._rows()

    def has_converged(self) -> bool:
        resting = _RESTING_DRIFT * self._config.steady.tolerance
        return self._progress.symptoms.largest_drift <= resting

    def obstacle(self) -> str:
        return (
            f"sx, sy or sz may still move by {min(self._progress.symptoms.largest_drift, 2):.2g}; "
            "raise `steady.iterations`, or use `steady.method: evolution`"
        )

    def average(self) -> Estimates:
        return Estimates(*self._progress.history.average(relaxation_time=1.0))  # in rows

    def _rows(self) -> int:
        return math.ceil(self._config.steady.iterations / _UPDATES_PER_ROW)

    def _end(self) -> float:
        return self._progress.time


class FixedPoint(Variational):
    """The same on the supplement's C₂."""

    name, solver = "fixed_point", FixedPointSolver


class Interpolated(Variational):
    """The same on the supplement's C₁, in which each slice is a time step too."""

    name, solver = "interpolated", InterpolatedSolver

    def accept(self, step: Step, report: Report, reading: Reading) -> None:
        self._adapt(step, report, chord=0.0)
        super().accept(step, report, reading)

    def _end(self) -> float:
        return self._time_step().end
