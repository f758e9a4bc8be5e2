"""A second solution beside a run. The gap between the two measures the run's error."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
import torch

from lightning_oqs.measuring.expectations import Estimates
from lightning_oqs.physics.generator.table import mapped, product_table, propagate, table_in_frame
from lightning_oqs.solvers.base import Step
from lightning_oqs.stepping.integrator import Integrator


class Companion(ABC):
    """It only reads the `run`, whose values are the same with it and without.

    Attributes:
        share: The part of the gap that is taken as the run's own error.
        is_exact: Whether it has no error of its own.
        saved: What a checkpoint holds of it, with its `kind` and its `time`. None before its start.
    """

    share: ClassVar[float]
    is_exact: ClassVar[bool]

    def __init__(self, run: Integrator, seed: int) -> None:
        self._run, self._problem, self._seed = run, run.problem, seed
        self.restore(None)

    def restore(self, saved: dict[str, Any] | None) -> bool:
        """Go on from what a checkpoint holds, if that is a companion of this kind."""
        self._started = False
        self.saved = saved if saved and saved["kind"] == type(self).__name__ else None
        return self.saved is not None

    def prepare(self) -> bool:
        """Call this before a step. It returns True if it had to start as a copy of the run."""
        if self._started:
            return False
        is_at_start = self._problem.equation.start and not self._run.progress.rows
        is_copy = self.saved is None and not is_at_start
        self._start(is_copy)
        self._started = True
        return is_copy

    @abstractmethod
    def _start(self, is_copy: bool) -> None:
        """From the run's state if `is_copy`, else from `saved`, or else from the initial state."""

    @abstractmethod
    def follow(self, step: Step) -> Estimates | None:
        """Its `Reading.columns` at the end of a step of the run. None if it has broken down."""


class TableCompanion(Companion):
    """For a system that fits a table: the table itself, evolved with no network in between."""

    share, is_exact = 1.0, True

    @torch.no_grad()
    def _start(self, is_copy: bool) -> None:
        equation, time = self._problem.equation, self._run.progress.time
        if is_copy:
            table = self._problem.state.table()
            self._table = table_in_frame(equation.generator, table, time, to_laboratory=True)
        else:
            self._table = self.saved["table"] if self.saved else product_table(equation.start)

    def follow(self, step: Step) -> Estimates:
        generator, state = self._problem.generator, self._problem.state
        table = self._table.to(state.device)
        # In two halves, the gap also holds what the run's one step loses of an envelope.
        pieces = (2 if generator.driven else 1) if step.length else 0
        for start in np.linspace(step.start, step.end, pieces, endpoint=False).tolist():
            table = propagate(generator, table, start, step.length / pieces)
        if step.instant:
            table = mapped(table, step.instant.maps(), generator.povms_at(range(generator.size)))
            table /= table.sum()
        self._table = table
        self.saved = {"kind": type(self).__name__, "time": step.end, "table": table}
        table = table_in_frame(generator, table, step.end, to_laboratory=False)
        return self._run.measurements.read(step.end, state, None, table).columns
