"""Steps for systems small enough to tabulate, and the fit of an entangled initial state."""

import torch
from torch import Tensor

from lightning_oqs.ansatz.network import choose
from lightning_oqs.ansatz.state import outcome_index
from lightning_oqs.estimators.costs import trapezoid_cost
from lightning_oqs.physics.generator import Support
from lightning_oqs.physics.table import TableOperator, propagate
from lightning_oqs.training import ranks
from lightning_oqs.training.solvers.base import Loss, Report, Step, StepSolver

_UPDATES_PER_SPIN = 12
_BATCH_TOKENS = 1920
# With fewer updates the optimiser's momentum overshoots, and a curve keeps that error.
_LEAST_IN_DYNAMICS = 48


class TableProduct:
    """A product of tabulated distributions, seen one conditional at a time."""

    def __init__(self, tables: dict[Support, Tensor]) -> None:
        self._tokens: dict[int, tuple[Tensor, Tensor]] = {}
        for support, table in tables.items():
            marginal = table.clamp(min=1e-30)
            for k in reversed(range(len(support))):
                joint = marginal.view(-1, 4)
                marginal = joint.sum(1)
                before = torch.tensor(support[:k], dtype=torch.long, device=table.device)
                self._tokens[support[k]] = before, joint / marginal[:, None]

    def conditional(self, samples: Tensor, token: int) -> Tensor:
        """`[batch, 4]`."""
        before, table = self._tokens[token]
        return table[outcome_index(samples[:, before])]

    def conditionals(self, samples: Tensor) -> Tensor:
        """`[batch, n, 4]`."""
        return torch.stack([self.conditional(samples, k) for k in range(samples.shape[1])], 1)

    def sample(self, count: int, random: torch.Generator) -> Tensor:
        samples = torch.zeros(count, len(self._tokens), dtype=torch.uint8, device=random.device)
        for token in range(samples.shape[1]):
            uniforms = torch.rand(count, generator=random, device=random.device)
            samples[:, token] = choose(self.conditional(samples, token), uniforms)
        return samples


class TableFit(StepSolver):
    """Fits the network to a known product of tables, by cross-entropy token by token."""

    target: TableProduct

    def begin(self, step: Step, random: torch.Generator) -> None:
        super().begin(step, random)
        settings, scale = self.config.solver, self.config.accuracy**0.5
        usual = _UPDATES_PER_SPIN * min(max(self.state.size, 5), 10)
        least = _LEAST_IN_DYNAMICS if self.config.task == "dynamics" else 0
        self.updates = max(4, round(max(usual * step.effort, least) * scale))
        if step.stage != "start":
            self.updates = settings.iterations or self.updates
        batch = 24 * max(2, round(min(_BATCH_TOKENS / self.state.size, 240) * scale / 24))
        self.samples = settings.samples or batch * self.updates
        self.batch = ranks.share(max(min(batch, self.samples), self.samples // self.updates))

    def draw(self) -> Tensor:
        return self.target.sample(ranks.share(self.samples), self.random)

    def update(self, samples: Tensor) -> None:
        targets = self.target.conditionals(samples)
        self.regress(
            len(samples), self.batch, self.updates, lambda k: (samples[k], targets[k]), self._loss
        )

    def _loss(self, samples: Tensor, target: Tensor) -> Loss:
        if self.state.is_mixture:
            # A mixture has no conditionals of its own, so whole outcomes are compared.
            log_p = self.state.log_prob(samples)
            residual = (log_p.detach() - _log_prob(target, samples)).expm1().clamp(max=3)
            return Loss.of_residual(log_p, residual)
        conditionals = self.state.network.conditionals(samples)
        ratio = target / conditionals.detach()
        return Loss(torch.xlogy(target, ratio).sum(), conditionals, -ratio)


class InitialFit(TableFit):
    """The start of a run. A product of single spins is already exact, and needs no updates."""

    def begin(self, step: Step, random: torch.Generator) -> None:
        super().begin(step, random)
        self.entangled = any(len(support) > 1 for support in self.problem.start)
        self.target = TableProduct(
            {
                support: torch.as_tensor(table, dtype=torch.float32, device=self.device)
                for support, table in self.problem.start.items()
            }
        )

    def draw(self) -> Tensor:
        return super().draw() if self.entangled else self.state.sample(1, self.random)

    def update(self, samples: Tensor) -> None:
        if self.entangled:
            super().update(samples)

    @torch.no_grad()
    def report(self) -> Report:
        if not self.entangled:
            return Report(loss=0.0, misfit=0.0)
        samples = self.target.sample(ranks.share(1000), self.random)
        logs = self.state.log_prob(samples) - _log_prob(self.target.conditionals(samples), samples)
        distance = ranks.mean(logs.expm1().abs().mean()).item()
        return Report(loss=0.0, misfit=distance / self.state.size**0.5)


class TableSolver(TableFit):
    """The target is exp(hL) applied to the frozen network's table, with no error from h."""

    _tabulated_at: float | None = None

    @torch.no_grad()
    def begin(self, step: Step, random: torch.Generator) -> None:
        super().begin(step, random)
        known = self.table if step.start == self._tabulated_at else None
        self.before = self.frozen.table() if known is None else known
        self.after = propagate(self.problem.generator, self.before, step.start, step.length)
        self.target = TableProduct({tuple(range(self.state.size)): self.after})

    @torch.no_grad()
    def report(self) -> Report:
        generator, table = self.problem.generator, self.state.table()
        self.table, self._tabulated_at = table, self.step.end
        early, late = (
            TableOperator(generator, generator.weights(time), self.step.length, table)
            for time in self.step.inside
        )
        loss = trapezoid_cost(table, late(table), self.before, early(self.before)).sum()
        distances = [
            (p - self.after).abs().sum() / self.state.size**0.5 for p in (table, self.before)
        ]
        return Report(*ranks.mean(torch.stack([loss, *distances])).tolist())


def _log_prob(conditionals: Tensor, samples: Tensor) -> Tensor:
    return conditionals.gather(2, samples[..., None].long()).log().sum((1, 2))
