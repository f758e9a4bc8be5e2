"""A second solution beside a run. The gap between the two measures the run's error."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
import torch

from lightning_oqs.measuring.measurements import Estimates, Measurements
from lightning_oqs.physics.generator.table import mapped, product_table, propagate, table_in_frame
from lightning_oqs.problem import Problem
from lightning_oqs.solvers.base import Step
from lightning_oqs.stepping.progress import Progress


class Companion(ABC):
    """It never acts on the run, whose values are the same with it and without.

    Attributes:
        share: The part of the gap that is taken as the run's own error.
        is_exact: Whether it has no error of its own.
        saved: What a checkpoint holds of it, with its `kind` and its `time`. None before its start.
    """

    share: ClassVar[float]
    is_exact: ClassVar[bool]

    def __init__(
        self, problem: Problem, measurements: Measurements, progress: Progress, seed: int
    ) -> None:
        """The arguments are those of the run."""
        self._problem, self._measurements = problem, measurements
        self._progress, self._seed = progress, seed
        self.saved: dict[str, Any] | None = None
        self._started = False

    def restore(self, saved: dict[str, Any] | None) -> bool:
        """Go on from what a checkpoint holds, if that is a companion of this kind."""
        self._started = False
        self.saved = saved if saved and saved["kind"] == type(self).__name__ else None
        return self.saved is not None

    def prepare(self) -> None:
        """Before a step. With nothing else to start from, take the run's state and its error."""
        if self._started:
            return
        progress = self._progress
        is_copy = self.saved is None and bool(progress.rows or not self._problem.start)
        if is_copy and progress.rows:
            progress.symptoms.floor = progress.last_row["network_error"]
        self._start(is_copy)
        self._started = True

    @abstractmethod
    def _start(self, is_copy: bool) -> None:
        """From the run's state if `is_copy`, else from `saved`, or else from the initial state."""

    @abstractmethod
    def follow(self, step: Step) -> Estimates | None:
        """Its observables at the end of a step of the run. None if it has broken down."""


class TableCompanion(Companion):
    """For a system that fits a table: the table itself, evolved with no network in between."""

    share, is_exact = 1.0, True

    @torch.no_grad()
    def _start(self, is_copy: bool) -> None:
        if is_copy:
            generator, table = self._problem.generator, self._problem.state.table()
            self._table = table_in_frame(generator, table, self._progress.time, to_laboratory=True)
        else:
            self._table = self.saved["table"] if self.saved else product_table(self._problem.start)

    def follow(self, step: Step) -> Estimates:
        generator, table = self._problem.generator, self._table.to(self._problem.state.device)
        # In two halves, the gap also holds what the run's one step loses of an envelope.
        pieces = (2 if generator.driven else 1) if step.length else 0
        for start in np.linspace(step.start, step.end, pieces, endpoint=False).tolist():
            table = propagate(generator, table, start, step.length / pieces)
        if step.instant:
            table = mapped(table, step.instant.maps(generator.size), generator.povm)
            table /= table.sum()
        self._table = table
        self.saved = {"kind": type(self).__name__, "time": step.end, "table": table}
        table = table_in_frame(generator, table, step.end, to_laboratory=False)
        return self._measurements.read(step.end, None, table).observables
