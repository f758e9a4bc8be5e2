"""Steps for systems small enough to tabulate, and the fit of an entangled initial state."""

from collections.abc import Iterator
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from lightning_oqs import ranks
from lightning_oqs.networks.base import choose, of_outcomes
from lightning_oqs.networks.distribution import Distribution, outcome_index
from lightning_oqs.networks.outcomes import PADDING
from lightning_oqs.physics.generator.blocks import Support
from lightning_oqs.physics.generator.table import propagate, table_change, table_in_frame
from lightning_oqs.solvers.base import REPORT_SAMPLES, Batch, Report, Step
from lightning_oqs.solvers.l1_cost import trapezoid_cost
from lightning_oqs.solvers.regression.base import LARGEST_RESIDUAL, Loss, RegressionSolver, rows_of


class TableProduct:
    """A product of tabulated distributions, as the conditionals of one token after another."""

    def __init__(self, tables: dict[Support, Tensor], counts: list[int]) -> None:
        self._tokens: dict[int, tuple[list[int], Tensor]] = {}
        self._counts = counts
        for support, table in tables.items():
            marginal = table.clamp(min=1e-30)
            for k in reversed(range(len(support))):
                joint = marginal.view(-1, counts[support[k]])
                marginal = joint.sum(1)
                self._tokens[support[k]] = list(support[:k]), joint / marginal[:, None]

    def conditional(self, samples: Tensor, token: int) -> Tensor:
        """`[batch, outcome]`."""
        before, table = self._tokens[token]
        return table[outcome_index(samples[:, before], [self._counts[k] for k in before])]

    def conditionals(self, samples: Tensor) -> Tensor:
        """`[batch, n, outcome]`, with the padding of a network."""
        each = [self.conditional(samples, k).T for k in range(samples.shape[1])]
        return pad_sequence(each, padding_value=PADDING).permute(2, 1, 0)

    def sample(self, count: int, random: torch.Generator) -> Tensor:
        samples = torch.zeros(count, len(self._tokens), dtype=torch.uint8, device=random.device)
        for token in range(samples.shape[1]):
            uniforms = torch.rand(count, generator=random, device=random.device)
            samples[:, token] = choose(self.conditional(samples, token), uniforms)
        return samples


class TableFit(RegressionSolver):
    """Fits the network to a known product of tables, by cross-entropy token by token."""

    target: TableProduct

    def fits(self, step: Step) -> list[int]:
        return [self.plan.budget.updates or self.plan.budget.table_fit(step.effort)]

    def batches(self) -> Iterator[Batch]:
        usual = self.plan.budget.table_batch
        total = self.samples_drawn = self.plan.budget.samples or usual * self.updates
        samples = self.target.sample(ranks.share(total), self.random)
        targets = self.target.conditionals(samples)
        draws = self.problem.family.draw(len(samples), self.random)
        yield from self.minibatches(
            len(samples),
            ranks.share(max(min(usual, total), total // self.updates)),
            self.updates,
            partial(rows_of, {"samples": samples, "draws": draws, "target": targets}),
        )

    def summed_loss(self, batch: Batch) -> Loss:
        samples, target = batch["samples"], batch["target"]
        if self.state.is_mixture:
            # A mixture has no conditionals of its own, so whole outcomes are compared.
            log_p = self._rounded.log_prob(samples)
            residual = (log_p.detach() - _log_prob(target, samples)).expm1()
            return Loss.of_residual(log_p, residual.clamp(max=LARGEST_RESIDUAL))
        conditionals = self._rounded.given(batch["draws"]).network.conditionals(samples)
        ratio = target / conditionals.detach()
        return Loss(torch.xlogy(target, ratio).sum(), conditionals, -ratio)

    @cached_property
    def _rounded(self) -> Distribution:
        """Only the updates use 16-bit products. The table starts the next step, so it is exact."""
        return self.state.rounded()


class InitialFit(TableFit):
    """The start of a run. A product of single spins is already exact, and needs no updates."""

    def fits(self, step: Step) -> list[int]:
        is_exact = not self.problem.equation.starts_entangled
        return [] if is_exact else [self.plan.budget.table_fit(step.effort)]

    def begin(self, step: Step, random: torch.Generator) -> None:
        super().begin(step, random)
        self.target = TableProduct(
            {
                support: torch.as_tensor(table, dtype=torch.float32, device=self.state.device)
                for support, table in self.problem.equation.start.items()
            },
            self.generator.counts,
        )

    @torch.no_grad()
    def report(self) -> Report:
        if not self.updates:
            return Report(loss=0.0, misfit=0.0)
        samples = self.target.sample(ranks.share(REPORT_SAMPLES), self.random)
        state = self.state.given(self.problem.family.draw(len(samples), self.random))
        logs = state.log_prob(samples) - _log_prob(self.target.conditionals(samples), samples)
        distance = ranks.mean(logs.expm1().abs().mean()).item()
        return Report(loss=0.0, misfit=distance / self.state.size**0.5)


class TableSolver(TableFit):
    """The target is exp(hL) applied to the frozen network's table, with no error from h."""

    exact_in_time = True
    step_limit = 12.0
    _tabulated_at: float | None = None

    @torch.no_grad()
    def begin(self, step: Step, random: torch.Generator) -> None:
        super().begin(step, random)
        # After an operation no step counts as the previous one.
        known = self.table if step.previous and step.start == self._tabulated_at else None
        self.before = self.frozen.table() if known is None else known
        generator = self.generator
        table = table_in_frame(generator, self.before, step.start, to_laboratory=True)
        table = propagate(generator, table, step.start, step.length)
        self.after = table_in_frame(generator, table, step.end, to_laboratory=False)
        self.target = TableProduct({tuple(range(self.state.size)): self.after}, generator.counts)

    @torch.no_grad()
    def report(self) -> Report:
        generator, table = self.generator, self.state.table()
        self.table, self._tabulated_at = table, self.step.end
        early, late = (
            table_change(generator, p, time, self.step.length)
            for p, time in zip((self.before, table), self.step.inside, strict=True)
        )
        loss = trapezoid_cost(table, late, self.before, early).sum()
        misfit, change = ((p - self.after).abs().sum() for p in (table, self.before))
        root = self.state.size**0.5
        return Report(*ranks.mean(torch.stack([loss, misfit / root, change / root])).tolist())


def _log_prob(conditionals: Tensor, samples: Tensor) -> Tensor:
    return of_outcomes(conditionals, samples).log().sum(1)
