"""Descent on the paper's L1 costs, with the gradient taken through every neighbour."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_oqs import ranks
from lightning_oqs.networks.distribution import outcome_index
from lightning_oqs.physics.generator.table import table_change
from lightning_oqs.problem import Problem
from lightning_oqs.solvers import l1_cost as costs
from lightning_oqs.solvers.base import Batch, Networks, Report, Step, StepSolver
from lightning_oqs.solvers.gradients import chunks_of, sum_over_chunks, with_value


@dataclass(frozen=True)
class PaperRecipe:
    """The settings of the public code of Luo et al."""

    samples: int = 12_000
    iterations: int = 120
    learning_rate: float = 1e-2
    halved_after: float = 2 / 3
    betas: tuple[float, float] = (0.9, 0.98)
    eps: float = 1e-9


PAPER = PaperRecipe()
# With our optimiser, at `accuracy: 1`. On the table a sample costs next to nothing.
_SAMPLES = 240
_SAMPLES_ON_TABLE = 4000
_LEAST_SAMPLES = 16


class Terms(NamedTuple):
    """p and hLp at some samples, each divided by the probability with which it was drawn."""

    p: Tensor
    change: Tensor


class L1Solver(StepSolver):
    """One update for each fresh batch from the network in training.

    A step of no length measures L in units of the mean rate of the jumps.
    """

    def __init__(
        self, problem: Problem, networks: Networks, optimizer: torch.optim.Optimizer
    ) -> None:
        super().__init__(problem, networks, optimizer)
        self._papers_recipe = self.config.solver.method == "paper"
        default = _SAMPLES_ON_TABLE if self.config.on_table else _SAMPLES
        default = PAPER.samples if self._papers_recipe else default
        scaled = max(_LEAST_SAMPLES, round(default * self.config.accuracy))
        self._samples = self.config.solver.samples or scaled

    def cost(self, now: Terms, frozen: Terms | None) -> Tensor:
        """What is minimised, for each sample. `frozen` is None in a step of no length."""
        return _reported_cost(now, frozen)

    def begin(self, step: Step, random: torch.Generator) -> None:
        super().begin(step, random)
        self._decay_rate = self.problem.generator.decay_rate(step.start)
        self._duration = step.length or 1 / self._decay_rate
        for group in self.optimizer.param_groups:
            group["thrifty"] = False
        if self.config.on_table and step.length:
            with torch.no_grad():
                table = self.frozen.table()
                self._frozen_table = Terms(table, self._change(table, step.inside[0]))

    def draw(self) -> Batch:
        return self.batch_of(self.sample(self.state, self._samples))

    def batch_of(self, samples: Tensor) -> Batch:
        batch = {"samples": samples}
        if not self.config.on_table:
            if self.step.length:
                batch["frozen_change"] = self.change(self.frozen, samples, self.step.inside[0])
            self.estimator.load(self.step.inside[1], self._duration)
        return batch

    def loss(self, batch: Batch) -> Tensor:
        count = len(batch["samples"])

        def of_chunk(chunk: Batch) -> Tensor:
            terms = self.terms(chunk)
            return with_value(self.cost(*terms).sum(), _reported_cost(*terms).sum()) / count

        return sum_over_chunks(of_chunk, self._chunks(batch), self.state)

    @torch.no_grad()
    def report(self) -> Report:
        batch = self.draw()
        found = [_reported_cost(*self.terms(chunk)) for chunk in self._chunks(batch)]
        loss = ranks.mean(torch.cat(found).mean()).item()
        misfit = loss / self.state.size**0.5
        return Report(loss if self.step.length else loss * self._decay_rate, misfit)

    def terms(self, batch: Batch) -> tuple[Terms, Terms | None]:
        """Those of the network in training and, in a time step, those of the frozen one."""
        samples = batch["samples"]
        if self.config.on_table:
            table, index = self.state.table(), outcome_index(samples)

            def at_samples(whole: Terms) -> Terms:
                return Terms(*(t.index_select(0, index) / table.detach()[index] for t in whole))

            now = at_samples(Terms(table, self._change(table, self.step.inside[1])))
            return now, at_samples(self._frozen_table) if self.step.length else None
        log_p = self.state.log_prob(samples)
        drawn = log_p.detach()
        now = Terms((log_p - drawn).exp(), self.estimator.ratio(self.state, samples, drawn))
        if not self.step.length:
            return now, None
        frozen = (self.frozen.log_prob(samples) - drawn).exp()
        return now, Terms(frozen, frozen * batch["frozen_change"])

    def _chunks(self, batch: Batch) -> list[Batch]:
        return (
            [batch] if self.config.on_table else chunks_of(batch, self.estimator.chunk(self.state))
        )

    def _change(self, table: Tensor, time: float) -> Tensor:
        return table_change(self.problem.generator, table, time, self._duration)


class PaperSolver(L1Solver):
    """The paper's time step: Eq. 4, with a fresh Adam for each step."""

    povm = "tetrahedral"

    @classmethod
    def optimizer_for(cls, parameters: Iterable[Tensor]) -> torch.optim.Optimizer:
        return torch.optim.Adam(parameters, PAPER.learning_rate, PAPER.betas, PAPER.eps)

    def updates_for(self, step: Step) -> int:
        return self.config.solver.iterations or PAPER.iterations

    def begin(self, step: Step, random: torch.Generator) -> None:
        super().begin(step, random)
        self.optimizer.state.clear()

    def learning_rate(self, step: Step, update: int) -> float:
        rate = self.config.solver.learning_rate or PAPER.learning_rate
        return rate / 2 if update / self.updates_for(step) >= PAPER.halved_after else rate


class VariationalSolver(L1Solver):
    """A slice of a search for the least of Eq. 5, the L1 norm of Lp."""

    def updates_for(self, step: Step) -> int:
        first, last = (round(part * self.config.steady.iterations) for part in step.span)
        return last - first

    def learning_rate(self, step: Step, update: int) -> float:
        if self._papers_recipe:
            return self.config.solver.learning_rate or PAPER.learning_rate
        first, last = step.span
        return self.decaying_rate(first + update / self.updates_for(step) * (last - first))


class InterpolatedSolver(VariationalSolver):
    """The supplement's C₁, which passes from Eq. 5 to Eq. 4 over the search."""

    def cost(self, now: Terms, frozen: Terms | None) -> Tensor:
        variational = costs.variational_cost(now.change) / (self._decay_rate * self._duration)
        return costs.interpolated_cost(_reported_cost(now, frozen), variational, self.step.span[1])


class FixedPointSolver(VariationalSolver):
    """The supplement's C₂."""

    def cost(self, now: Terms, frozen: Terms | None) -> Tensor:
        return costs.fixed_point_cost(*now, self.config.steady.mixing)


def _reported_cost(now: Terms, frozen: Terms | None) -> Tensor:
    """Eq. 4 in a time step, and otherwise Eq. 5."""
    if frozen is None:
        return costs.variational_cost(now.change)
    return costs.trapezoid_cost(*now, *frozen)
