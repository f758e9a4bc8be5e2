"""Finds the solver of a run's time steps by its name."""

from lightning_oqs.plugins import find_class
from lightning_oqs.solvers.base import StepSolver
from lightning_oqs.solvers.paper.time_step import PaperSolver
from lightning_oqs.solvers.regression.sampled import SampledSolver
from lightning_oqs.solvers.regression.table import TableSolver


def solver_class(name: str, *, on_table: bool, may_import: bool) -> type[StepSolver]:
    built_in: dict[str, type[StepSolver]] = {
        "regression": TableSolver if on_table else SampledSolver,
        "paper": PaperSolver,
    }
    return find_class("solver.method", name, StepSolver, built_in, may_import=may_import)
