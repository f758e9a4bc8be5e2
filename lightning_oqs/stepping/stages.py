"""The stages of a run. Each knows its solver, its next step, and when it is over."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from lightning_oqs.config.settings import Config
from lightning_oqs.estimators.measurements import Estimates, Reading
from lightning_oqs.solvers.base import Report, Step, StepSolver
from lightning_oqs.solvers.l1 import FixedPointSolver, InterpolatedSolver, VariationalSolver
from lightning_oqs.solvers.table import InitialFit
from lightning_oqs.stepping.audit import Audit
from lightning_oqs.stepping.divergence import has_diverged
from lightning_oqs.stepping.effort import EFFORTS, EffortRule
from lightning_oqs.stepping.progress import Progress
from lightning_oqs.stepping.step_size import StepSizeController

_UPDATES_PER_ROW = 10
# A search has converged if sx, sy and sz would move by less than this many tolerances.
_RESTING_DRIFT = 5


@dataclass(frozen=True)
class Context:
    """What the stages of one run share.

    Attributes:
        method: The solver of the time steps.
        rarest_outcome: That of the initial state.
        decay_rate: How often jumps act on the average spin, in a search for a steady state.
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
    scales: np.ndarray


class Stage(ABC):
    """A part of a run in which all steps are of one kind."""

    name: str
    solver: type[StepSolver]

    def __init__(self, context: Context) -> None:
        self._context, self._config, self._progress = context, context.config, context.progress

    @abstractmethod
    def next_step(self) -> Step: ...

    @abstractmethod
    def accept(self, step: Step, report: Report, reading: Reading) -> float:
        """Learn from a step, and return the estimated error of the network after it."""

    @abstractmethod
    def is_over(self) -> bool: ...

    @abstractmethod
    def count_steps(self, span: float) -> int:
        """Roughly how many steps the stage takes, if an evolution lasts `span`."""

    def rejects(self, report: Report) -> bool:
        return not math.isfinite(report.loss)

    def _time_step(self) -> Step:
        controller, time = self._context.controller, self._progress.time
        if self._progress.rows == 1:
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

    def accept(self, step: Step, report: Report, reading: Reading) -> float:
        self._context.audit.start(report, reading)
        return self._progress.symptoms.error()

    def is_over(self) -> bool:
        return self._progress.rows_in_stage > 0

    def count_steps(self, span: float) -> int:
        return 0


class Evolution(Stage):
    """Time steps, of the length and the effort that the steps before them suggest."""

    name = "evolution"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.solver = context.method

    def next_step(self) -> Step:
        return replace(self._time_step(), effort=self._progress.effort)

    def accept(self, step: Step, report: Report, reading: Reading) -> float:
        self._context.audit.time_step(step, report, reading)
        self._adapt(step, report, self._context.audit.chord(step, reading))
        return self._progress.symptoms.error()

    def count_steps(self, span: float) -> int:
        return self._context.controller.count_steps(self._progress.time, span)

    def rejects(self, report: Report) -> bool:
        return has_diverged(report)


class Dynamics(Evolution):
    """Evolution up to `time.end`."""

    def accept(self, step: Step, report: Report, reading: Reading) -> float:
        super().accept(step, report, reading)
        return self._progress.symptoms.error(self._context.audit.revival(step))

    def is_over(self) -> bool:
        assert self._config.time.end is not None
        return self._progress.time >= self._config.time.end * (1 - 1e-12)


class SteadyStage(Stage):
    """A stage that can end the search for a steady state.

    Attributes:
        remedy: What to do if it has not converged.
    """

    remedy: str

    @abstractmethod
    def has_converged(self) -> bool: ...

    @abstractmethod
    def average(self) -> Estimates:
        """The watched quantities, averaged over the stage's last rows."""


class Relaxation(Evolution, SteadyStage):
    """Evolution until nothing moves any more."""

    remedy = "resume with a larger `steady.max_steps`"

    def accept(self, step: Step, report: Report, reading: Reading) -> float:
        self._progress.history.append(step.end, *reading.watched)
        return super().accept(step, report, reading)

    def is_over(self) -> bool:
        return self.has_converged() or self._progress.rows_in_stage >= self._config.steady.max_steps

    def has_converged(self) -> bool:
        history, context = self._progress.history, self._context
        tolerance = self._config.steady.tolerance * context.scales
        return bool(history.times) and history.converged(1 / context.decay_rate, tolerance)

    def average(self) -> Estimates:
        return Estimates(*self._progress.history.average(1 / self._context.decay_rate))


class Variational(SteadyStage):
    """`steady.iterations` updates on Eq. 5, in slices that each get a row and a checkpoint."""

    name, solver = "variational", VariationalSolver
    remedy = "raise `steady.iterations`, or use `steady.method: evolution`"

    def next_step(self) -> Step:
        done, total = self._progress.rows_in_stage, self._rows()
        return Step(self._progress.time, self._end(), span=(done / total, (done + 1) / total))

    def accept(self, step: Step, report: Report, reading: Reading) -> float:
        self._context.audit.search_step(step, report, reading)
        self._progress.history.append(self._progress.rows_in_stage + 1, *reading.watched)
        return self._progress.symptoms.error()

    def is_over(self) -> bool:
        return self._progress.rows_in_stage >= self._rows()

    def count_steps(self, span: float) -> int:
        return self._rows()

    def has_converged(self) -> bool:
        resting = _RESTING_DRIFT * self._config.steady.tolerance
        return self._progress.symptoms.largest_drift <= resting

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

    def accept(self, step: Step, report: Report, reading: Reading) -> float:
        self._adapt(step, report, chord=0.0)
        return super().accept(step, report, reading)

    def _end(self) -> float:
        return self._time_step().end
