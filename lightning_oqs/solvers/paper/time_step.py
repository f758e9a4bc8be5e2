"""The paper's time step, with the settings of the authors' public code."""

from collections.abc import Iterable

import torch
from torch import Tensor

from lightning_oqs.solvers.base import Step
from lightning_oqs.solvers.paper.l1 import L1Solver

LEARNING_RATE = 1e-2
_UPDATES, _HALVED_AFTER = 120, 2 / 3


class PaperSolver(L1Solver):
    """Minimises Eq. 4, with a fresh Adam for each step."""

    povm = "tetrahedral"

    @classmethod
    def optimizer_for(cls, parameters: Iterable[Tensor]) -> torch.optim.Optimizer:
        return torch.optim.Adam(parameters, LEARNING_RATE, betas=(0.9, 0.98), eps=1e-9)

    def updates_for(self, step: Step) -> int:
        return self.plan.budget.updates or _UPDATES

    def begin(self, step: Step, random: torch.Generator) -> None:
        super().begin(step, random)
        self.optimizer.state.clear()

    def learning_rate(self, step: Step, update: int) -> float:
        rate = self.plan.budget.learning_rate or LEARNING_RATE
        return rate / 2 if update / self.updates_for(step) >= _HALVED_AFTER else rate
