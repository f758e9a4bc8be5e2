"""Descent on the paper's L1 costs, with the gradient taken through every neighbour."""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_oqs import ranks
from lightning_oqs.networks.distribution import outcome_index
from lightning_oqs.physics.generator.table import table_change
from lightning_oqs.solvers.base import Batch, Report, Step, StepSolver
from lightning_oqs.solvers.gradients import chunks_of, sum_over_chunks, with_value
from lightning_oqs.solvers.l1_cost import trapezoid_cost
from lightning_oqs.solvers.soap import FREQUENT, Soap


class Terms(NamedTuple):
    """p and hLp at some samples, each divided by the probability with which it was drawn."""

    p: Tensor
    change: Tensor


class L1Solver(StepSolver):
    """One update for each fresh batch from the network in training.

    In a step of zero length, L is measured in units of the mean jump rate γ.
    """

    def cost(self, now: Terms, frozen: Terms | None) -> Tensor:
        """What is minimised, for each sample. `frozen` is None in a step of zero length."""
        return _reported_cost(now, frozen)

    def begin(self, step: Step, random: torch.Generator) -> None:
        super().begin(step, random)
        self._decay_rate = self.generator.decay_rate(step.start)
        self._duration = step.length or 1 / self._decay_rate
        # A gradient through all neighbours costs far more than the optimiser's own work.
        self.step_options = {"intervals": FREQUENT} if isinstance(self.optimizer, Soap) else {}
        if self.plan.on_table and step.length:
            with torch.no_grad():
                table = self.frozen.table()
                self._frozen_table = Terms(table, self._change(table, step.inside[0]))

    def draw(self) -> Batch:
        return self.batch_of(self.sample(self.state, self.plan.budget.l1_samples))

    def batch_of(self, samples: Tensor) -> Batch:
        batch = {"samples": samples}
        if not self.plan.on_table:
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
        """The `Terms` of the network in training and, in a time step, of the frozen one."""
        samples = batch["samples"]
        if self.plan.on_table:
            table, index = self.state.table(), outcome_index(samples, self.generator.counts)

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
        return [batch] if self.plan.on_table else chunks_of(batch, self.estimator.chunk(self.state))

    def _change(self, table: Tensor, time: float) -> Tensor:
        return table_change(self.generator, table, time, self._duration)


def _reported_cost(now: Terms, frozen: Terms | None) -> Tensor:
    """Eq. 4 in a time step, and otherwise Eq. 5, which is |Lp|."""
    if frozen is None:
        return now.change.abs()
    return trapezoid_cost(*now, *frozen)
