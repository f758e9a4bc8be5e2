"""Descent on the paper's L1 costs, with the gradient taken through every neighbour."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from lightning_oqs.ansatz.state import outcome_index
from lightning_oqs.estimators import costs
from lightning_oqs.estimators.flow import flow_for
from lightning_oqs.physics.table import TableOperator
from lightning_oqs.training import ranks
from lightning_oqs.training.problem import Problem
from lightning_oqs.training.solvers.base import LEARNING_RATE, Networks, Report, Step, StepSolver

PAPER_ADAM: dict[str, Any] = {"lr": 1e-2, "betas": (0.9, 0.98), "eps": 1e-9}
_PAPER_SAMPLES = 12_000
_PAPER_ITERATIONS = 120
_SAMPLES = 240
_SAMPLES_ON_TABLE = 4000


class L1Solver(StepSolver):
    """One update for each fresh batch from the network in training.

    Evolution minimises Eq. 4, and the other stages Eq. 5, C₁ or C₂, in which L is measured in
    units of the mean rate of the jumps.
    """

    def __init__(
        self, problem: Problem, networks: Networks, optimizer: torch.optim.Optimizer
    ) -> None:
        super().__init__(problem, networks, optimizer)
        self.flow = flow_for(problem.generator, self.state, split=False).to(self.device)
        self.faithful = self.config.solver.method == "paper"
        default = _SAMPLES_ON_TABLE if self.config.on_table else _SAMPLES
        default = _PAPER_SAMPLES if self.faithful else default
        self.samples = self.config.solver.samples or max(16, round(default * self.config.accuracy))

    def begin(self, step: Step, random: torch.Generator) -> None:
        super().begin(step, random)
        self.rate = self.problem.generator.decay_rate(step.start)
        self.duration = step.length or 1 / self.rate
        if step.stage == "evolution":
            self.batches = self.config.solver.iterations or _PAPER_ITERATIONS
            self.optimizer.state.clear()
        else:
            first, last = (round(part * self.config.steady.iterations) for part in step.progress)
            self.batches = last - first
        if self.config.on_table and step.length:
            with torch.no_grad():
                table = self.frozen.table()
                self._frozen_tables = table, self._operator(step.inside[0], table)(table)

    def draw(self) -> Tensor:
        return self.state.sample(ranks.share(self.samples), self.random)

    def update(self, samples: Tensor) -> None:
        total = torch.zeros((), device=self.device)
        for terms in self._terms(samples):
            self.cost(*terms).sum().div(len(samples)).backward()
            total += self._loss(*terms).detach().sum() / len(samples)
        self.descend(self._learning_rate(), total)

    @torch.no_grad()
    def report(self) -> Report:
        samples = self.draw()
        total = sum(self._loss(*terms).sum() for terms in self._terms(samples))
        loss = ranks.mean(torch.as_tensor(total) / len(samples)).item()
        misfit = loss / self.state.size**0.5
        return Report(loss if self.step.length else loss * self.rate, misfit)

    def cost(self, p: Tensor, change: Tensor, *frozen: Tensor) -> Tensor:
        """The stage's cost for each sample."""
        match self.step.stage:
            case "interpolated":
                variational = costs.variational_cost(change) / (self.rate * self.duration)
                trapezoid = costs.trapezoid_cost(p, change, *frozen)
                return costs.interpolated_cost(trapezoid, variational, self.step.progress[1])
            case "fixed_point":
                return costs.fixed_point_cost(p, change, self.config.steady.mixing)
        return self._loss(p, change, *frozen)

    def _loss(self, p: Tensor, change: Tensor, *frozen: Tensor) -> Tensor:
        return (
            costs.trapezoid_cost(p, change, *frozen) if frozen else costs.variational_cost(change)
        )

    def _terms(self, samples: Tensor) -> Iterator[list[Tensor]]:
        """For chunks of samples: p, hLp and, in a time step, the same of the frozen network."""
        if self.config.on_table:
            table, index = self.state.table(), outcome_index(samples)
            tables = [table, self._operator(self.step.inside[1], table)(table)]
            tables += self._frozen_tables if self.step.length else []
            yield [t.index_select(0, index) / table.detach()[index] for t in tables]
            return
        frozen_rates = []
        if self.step.length:
            self.flow.load(self.step.inside[0], self.duration)
            frozen_rates = self.flow(self.frozen, samples).sum(1).split(self.flow.chunk(self.state))
        self.flow.load(self.step.inside[1], self.duration)
        for k, part in enumerate(samples.split(self.flow.chunk(self.state))):
            log_p = self.state.log_prob(part)
            drawn = log_p.detach()
            terms = [(log_p - drawn).exp(), self.flow.ratio(self.state, part, drawn)]
            if frozen_rates:
                frozen = (self.frozen.log_prob(part) - drawn).exp()
                terms += [frozen, frozen * frozen_rates[k]]
            yield terms

    def _operator(self, time: float, like: Tensor) -> TableOperator:
        generator = self.problem.generator
        return TableOperator(generator, generator.weights(time), self.duration, like)

    def _learning_rate(self) -> float:
        done = len(self.trace) / self.batches
        given = self.config.solver.learning_rate
        if self.faithful:
            halved = self.step.stage == "evolution" and done >= 2 / 3
            return (given or self.optimizer.defaults["lr"]) / (2 if halved else 1)
        first, last = self.step.progress
        return (given or LEARNING_RATE) * min(1, 2 * (1 - first - done * (last - first)))
