"""The paper's searches for a steady state. A step is a slice of the search, given by its `span`."""

from torch import Tensor

from lightning_oqs.solvers.base import Step
from lightning_oqs.solvers.paper.l1 import L1Solver, Terms
from lightning_oqs.solvers.paper.time_step import LEARNING_RATE


class VariationalSolver(L1Solver):
    """Minimises Eq. 5, the L1 norm of Lp."""

    def updates_for(self, step: Step) -> int:
        assert self.plan.search
        first, last = (round(part * self.plan.search.iterations) for part in step.span)
        return last - first

    def learning_rate(self, step: Step, update: int) -> float:
        if self.plan.solver == "paper":
            return self.plan.budget.learning_rate or LEARNING_RATE
        first, last = step.span
        return self.decaying_rate(first + update / self.updates_for(step) * (last - first))


class InterpolatedSolver(VariationalSolver):
    """Minimises the supplement's C₁ = λ · Eq. 4 + (1 - λ) |Lp|, while λ rises from 0 to 1."""

    def cost(self, now: Terms, frozen: Terms | None) -> Tensor:
        mixing = self.step.span[1]
        variational = now.change.abs() / (self._decay_rate * self._duration)
        return mixing * super().cost(now, frozen) + (1 - mixing) * variational


class FixedPointSolver(VariationalSolver):
    """Minimises the supplement's C₂ = λ |Lp| - (1 - λ) p sign(Lp)."""

    def cost(self, now: Terms, frozen: Terms | None) -> Tensor:
        assert self.plan.search
        mixing = self.plan.search.mixing
        return mixing * now.change.abs() - (1 - mixing) * now.p * now.change.detach().sign()
