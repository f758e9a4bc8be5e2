"""The step of zero length in which channels act. Rotations only move the frame, and need no fit."""

import copy
import math
from collections.abc import Iterable, Iterator
from functools import partial, reduce

import numpy as np
import torch
from torch import Tensor

from lightning_oqs import ranks
from lightning_oqs.errors import RunError
from lightning_oqs.networks.base import Network, of_outcomes
from lightning_oqs.physics.generator.frame import on_means
from lightning_oqs.physics.generator.table import mapped
from lightning_oqs.physics.model.operations import keeps_trace
from lightning_oqs.solvers.base import REPORT_SAMPLES, Batch, Report, Step
from lightning_oqs.solvers.regression.base import LARGEST_RESIDUAL, Loss, RegressionSolver, rows_of
from lightning_oqs.solvers.regression.table import TableProduct

# These were checked with `benchmarks/two_time.py`. A target costs a pass through the network for
# each joint outcome of its sites. So few sites are fitted at once, and the pool is cut to this many
# passes per example.
_MOST_PASSES, _PASSES_PER_EXAMPLE, _BATCH = 81, 4, 144
_LEAST_CHANCE = 1e-6  # The round-off of an impossible result is below this.
_TINY = 1e-12


class OperationFit(RegressionSolver):
    """Fits the network to its own image under the channels, a few sites at a time.

    The reading orders of a mixture are related by symmetries, so only its network is fitted.
    """

    scales_lr = True

    def fits(self, step: Step) -> list[int]:
        return [self.plan.budget.operation_updates] * len(self._groups(step))

    def batches(self) -> Iterator[Batch]:
        self._distance, size = 0.0, ranks.share(_BATCH)
        for group, updates in zip(self._groups(self.step), self.fits(self.step), strict=True):
            self._before = copy.deepcopy(self.state.network).requires_grad_(False)
            self._maps = self._in_frame(group)
            passes = 1 if self.plan.on_table else self._passes(group)
            usual = updates * _BATCH * min(1, _PASSES_PER_EXAMPLE / passes)
            pool = self._examples(self.plan.budget.samples or round(usual))
            count = len(pool["samples"])
            yield from self.minibatches(count, min(size, count), updates, partial(rows_of, pool))
            if group != self._groups(self.step)[-1]:
                self._distance += self._held_out_distance()

    def summed_loss(self, batch: Batch) -> Loss:
        """The cross-entropy of each known conditional, and the joint residual of those before."""
        samples, target, first = batch["samples"], batch["target"], self._first_known
        conditionals = self.state.given(batch["draws"]).network.conditionals(samples)
        ratio = target / conditionals.detach()
        drawn = of_outcomes(conditionals.detach(), samples)[:, :first]
        residual = (drawn.log().sum(1) - batch["prefix"]).expm1().clamp(max=LARGEST_RESIDUAL)
        slope = -ratio
        slope[:, :first] = torch.zeros_like(ratio[:, :first]).scatter_(
            2, samples[:, :first, None].long(), (residual[:, None] / drawn)[..., None]
        )
        value = torch.xlogy(target, ratio)[:, first:].sum() + residual.square().sum() / 2
        return Loss(value, conditionals, slope * batch["weight"][:, None, None])

    @torch.no_grad()
    def report(self) -> Report:
        distance = self._distance + self._held_out_distance() if self.updates else 0.0
        return Report(loss=0.0, misfit=distance / self.state.size**0.5)

    def _groups(self, step: Step) -> list[list[int]]:
        assert step.instant is not None
        channels = step.instant.channels
        if self.plan.on_table:
            return [list(channels)] if channels else []
        whole = [k for k, matrix in channels.items() if keeps_trace(matrix)]
        groups: list[list[int]] = []
        for k in whole:
            if not groups or self._passes([*groups[-1], k]) > _MOST_PASSES:
                groups.append([])
            groups[-1].append(k)
        return groups + [[k] for k in channels if k not in whole]

    def _passes(self, group: Iterable[int]) -> int:
        return math.prod(self.generator.counts[k] for k in group)

    def _in_frame(self, group: list[int]) -> dict[int, np.ndarray]:
        assert self.step.instant is not None
        channels, frame = self.step.instant.channels, self.generator.frame
        if frame is None:
            return {k: channels[k] for k in group}
        rotations = on_means(frame.at(self.step.start))
        own = {k: rotations[k, : len(channels[k]), : len(channels[k])] for k in group}
        return {k: own[k].T @ channels[k] @ own[k] for k in group}

    @property
    def _first_known(self) -> int:
        """The first token with a known conditional. Postselection changes the earlier ones too."""
        token, matrix = next(iter(self._maps.items()))
        return 0 if self.plan.on_table or keeps_trace(matrix) else token

    @torch.no_grad()
    def _examples(self, total: int) -> Batch:
        self.samples_drawn += total
        count, povms = ranks.share(total), self.generator.povms_at(range(self.state.size))
        draws = self.problem.family.draw(count, self.random)
        if self.plan.on_table:
            table = mapped(self._before.table(), self._maps, povms)
            self._check_chance(float(ranks.mean(table.sum())))
            target = TableProduct({tuple(range(self.state.size)): table}, self.generator.counts)
            samples, none = target.sample(count, self.random), table.new_zeros(count)
            pool = {"samples": samples, "draws": draws, "target": target.conditionals(samples)}
            return pool | {"prefix": none, "weight": 1 + none}
        device = self.state.device
        on_outcomes = {
            token: torch.as_tensor(povms[token].on_outcomes(matrix)).to(device, torch.float32)
            for token, matrix in self._maps.items()
        }
        together = max(1, self.state.chunk // self._passes(on_outcomes))
        parts = [
            operated(self._before, on_outcomes, len(own), self.random, own) | {"draws": own}
            for own in draws.split(together)
        ]
        pool = {key: torch.cat([part[key] for part in parts]) for key in parts[0]}
        self._check_chance(float(chance := ranks.mean(pool["weight"].mean())))
        pool["prefix"] = (pool["prefix"] - chance.log()) * bool(self._first_known)
        return pool | {"weight": pool["weight"].clamp(min=0) / chance}

    def _check_chance(self, chance: float) -> None:
        if not chance > _LEAST_CHANCE:
            raise RunError(
                f"system.operations: the result that is selected at time {self.step.start:g} has "
                f"the probability {chance:.1g}; select one that can occur"
            )

    @torch.no_grad()
    def _held_out_distance(self) -> float:
        pool, first = self._examples(REPORT_SAMPLES), self._first_known
        known = of_outcomes(pool["target"], pool["samples"])[:, first:]
        target = known.log().sum(1) + pool["prefix"]
        gaps = (
            self.state.given(pool["draws"]).network.log_conditionals(pool["samples"]).sum(1)
            - target
        )
        distances = gaps.expm1().abs().clamp(max=LARGEST_RESIDUAL) * pool["weight"]
        return float(ranks.mean(distances.mean()))


def operated(
    network: Network,
    maps: dict[int, Tensor],
    count: int,
    random: torch.Generator,
    draws: Tensor | None = None,
) -> Batch:
    """Samples of p' = M p, with the matrix `maps[k]` on the outcome of each token k.

    In a family, `draws` has the member of each of the `count` samples.

    Returns:
        `samples`, which are exact under their `weight`. Its mean is the trace of p'.
        `target`, the conditionals of p' at all tokens after which the maps keep the trace.
        `prefix`, log p' of the outcomes before the first map, if the later ones keep the trace.
    """
    tokens, device = list(maps), network.device
    uniforms = torch.rand((count, network.size + 1), generator=random, device=device)
    choices = torch.tensor(list(np.ndindex(*map(len, maps.values())))).to(device, torch.uint8)
    for_variants = network
    if draws is not None and draws.shape[1]:
        network, for_variants = map(network.given, (draws, draws.repeat(len(choices), 1)))
    samples = network.sample(uniforms[:, 1:])
    variants = samples.repeat(len(choices), 1, 1)
    variants[:, :, tokens] = choices[:, None]
    conditionals = for_variants.conditionals(variants.flatten(0, 1)).unflatten(0, (-1, count))
    factors = of_outcomes(conditionals, variants)
    images = reduce(torch.kron, maps.values()) @ factors.log().sum(2).softmax(0)
    edges = images.clamp(min=_TINY).cumsum(0)
    samples[:, tokens] = choices[(uniforms[:, 0] * edges[-1] > edges[:-1]).sum(0)]

    # p'(a) = Σ_b M[a, b] p(b), over the outcomes b of the mapped sites. So each conditional of p'
    # is a weighted mean of those of the variants b.
    prefix = factors[0, :, : tokens[0]].log().sum(1)
    for number, (token, matrix) in enumerate(maps.items()):
        own = conditionals[:, :, token, : len(matrix)]
        own.copy_(own @ matrix.T)
        factors[:, :, token] *= matrix[samples[:, token].long()][:, choices[:, number].long()].T
    prefix += conditionals[0, :, tokens[0]].sum(1).clamp(min=_TINY).log()
    factors = factors.double() / factors.abs().amax(0).clamp(min=_TINY)
    histories = torch.cat([torch.ones_like(factors[..., :1]), factors[..., :-1]], 2).cumprod(2)
    histories = (histories / histories.abs().amax(0).clamp(min=1e-300)).float()
    target = (histories[..., None] * conditionals).sum(0).clamp(min=_TINY)
    target /= target.sum(2, keepdim=True)
    return {"samples": samples, "target": target, "prefix": prefix, "weight": images.sum(0)}
