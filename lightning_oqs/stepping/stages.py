"""The stages of a run. Each knows its solver, its next step, and when it is over."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

from lightning_oqs.equation import Equation
from lightning_oqs.measuring.measurements import Measurements
from lightning_oqs.planning.plan import Plan
from lightning_oqs.solvers.base import Report, Step, StepSolver
from lightning_oqs.solvers.regression.operation import OperationFit
from lightning_oqs.solvers.regression.table import InitialFit
from lightning_oqs.stepping.control.divergence import has_diverged
from lightning_oqs.stepping.control.step_size import StepSizeController
from lightning_oqs.stepping.progress import AcceptedStep, Progress


class Context(NamedTuple):
    """What all stages of a run share."""

    plan: Plan
    equation: Equation
    controller: StepSizeController
    measurements: Measurements


class Stage(ABC):
    """A part of a run in which all steps are of one kind.

    Attributes:
        solver: The solver of its steps, or None for that of the run's time steps.
        follows_time: Whether its states are those of the equation, so that a companion can follow.
    """

    name: str
    solver: type[StepSolver] | None = None
    follows_time = True

    def __init__(self, context: Context) -> None:
        self._plan, self._equation, self._controller, self._measurements = context

    @abstractmethod
    def next_step(self, progress: Progress) -> Step: ...

    @abstractmethod
    def is_over(self, progress: Progress) -> bool: ...

    def accept(self, accepted: AcceptedStep) -> None:  # noqa: B027
        """Learn from a step."""

    def count_steps(self, span: float) -> int:
        """Roughly how many steps the stage takes, if an evolution lasts `span`."""
        return 0

    def rejects(self, report: Report) -> bool:
        return not math.isfinite(report.loss)

    def _time_step(self, progress: Progress) -> Step:
        return self._controller.propose(progress.time, progress.rows - progress.layers == 1)


class Start(Stage):
    """One step of no length, which fits the initial state if need be and measures it."""

    name, solver = "start", InitialFit

    def next_step(self, progress: Progress) -> Step:
        return Step(progress.time, progress.time, effort=self._plan.effort.initial_fit)

    def is_over(self, progress: Progress) -> bool:
        return progress.rows_in_stage > 0


class Operations(Stage):
    """Steps of no length, which interrupt an evolution at each time that has operations."""

    name, solver = "operation", OperationFit

    def next_step(self, progress: Progress) -> Step:
        layer = self._equation.layers[progress.layers]
        return Step(progress.time, progress.time, retries=progress.retries, instant=layer)

    def accept(self, accepted: AcceptedStep) -> None:
        self._controller.accept_operations()

    def is_over(self, progress: Progress) -> bool:
        """Whether no layer is due at the present time."""
        ahead = self._equation.layers[progress.layers : progress.layers + 1]
        return not any(self._controller.times.has_reached(progress.time, x.time) for x in ahead)

    def count_steps(self, span: float) -> int:
        return sum(layer.time <= self._plan.time.start + span for layer in self._equation.layers)

    def rejects(self, report: Report) -> bool:
        return not math.isfinite(report.misfit)


class Evolution(Stage):
    """Time steps up to `time.end`, of the length and the effort that the earlier ones suggest."""

    name = "evolution"

    def next_step(self, progress: Progress) -> Step:
        return replace(
            self._controller.with_work(self._time_step(progress)), retries=progress.retries
        )

    def accept(self, accepted: AcceptedStep) -> None:
        step, words = accepted.step, accepted.reading.control.bond_words
        self._controller.accept(step, accepted.report, accepted.interpolation_error)
        if accepted.diagnosis:
            self._controller.adapt_work(step, accepted.report, accepted.diagnosis)
        self._controller.resolve_spin_waves(step.inside[1], words)

    def is_over(self, progress: Progress) -> bool:
        end = self._plan.time.end
        return end is not None and progress.time >= end - self._plan.time.round_off(end)

    def count_steps(self, span: float) -> int:
        return self._controller.count_steps(span)

    def rejects(self, report: Report) -> bool:
        return has_diverged(report)
