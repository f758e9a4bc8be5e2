"""Fits a copy of a network to the results of a projective measurement, in a few stages.

Each stage applies a matrix Mᵢ to the outcome of every token i; see `physics/sites/readout.py`. If
only one earlier token i were mapped, the conditional qₖ of the token k would change by exactly

    Δᵢₖ = Σ_y wᵢₖ(y) [qₖ(· | aᵢ → y) - qₖ],    wᵢₖ(y) ∝ Mᵢ(aᵢ, y) p(a₁ … aₖ₋₁ | aᵢ → y),

where the weights w sum to 1. Let U(q; s → s′) = Mₖ (qₖ + Σᵢ Δᵢₖ). It is exact in a product state,
and otherwise lacks the terms in which two earlier tokens change together. These grow as the square
of a stage's length, so the network q⁻ of the stage before gives them, as in the rule of Adams and
Bashforth. For stages from s⁻ to s and on to s′, whose lengths have the ratio r = (s′ - s)/(s - s⁻),

    target = U(q; s → s′) + (r/2) {Mₖ Σᵢ Δᵢₖ(q) - [U(q⁻; s⁻ → s′) - Mₖ U(q⁻; s⁻ → s)]}.

All stages together multiply the mean of a product of k outcomes by up to λᵏ, where λ ≈ 2 for a
spin ½. In a true state such a mean starts out below λ⁻ᵏ, but an error of the network does not, and
would grow until, for example, even and odd counts alternate. Weight decay keeps the conditionals
smooth, and so removes these errors while they are small.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lightning_oqs.networks.base import Network, of_outcomes
from lightning_oqs.networks.distribution import Distribution
from lightning_oqs.networks.lattice import LatticeTransformer
from lightning_oqs.physics.sites.basis import padded
from lightning_oqs.physics.sites.readout import SiteReadout
from lightning_oqs.solvers.base import part_of_peak_rate
from lightning_oqs.solvers.regression.base import stable_lr_scale
from lightning_oqs.solvers.soap import Soap


@dataclass(frozen=True)
class ReadoutRules:
    """They were checked with `benchmarks/detectors.py`.

    Attributes:
        lengths: Of the stages, relative to each other. The first stage has no correction from
            an earlier one, so it is short.
        tokens: For n sites a stage draws max(`tokens` / n, `least`) samples.
        weight_decay: The decay is this times min(Σ ln λ / `full_decay_at`, 1), summed over the
            sites. So 24 spins get all of it, and fewer get less.
        least_ratio: A floor on the sum of the weights w before they are normalised. That sum is
            the factor by which a sample becomes more likely, so it is 0 for one that cannot occur.
        least_target: The errors of a nearly pure state make some targets negative. Cutting those
            at 0 would bias the mean, while large ones would make the fit diverge.
    """

    lengths: tuple[float, ...] = (1, 2, 2, 2, 2, 2, 2, 2)
    tokens: int = 48_000
    least: int = 480
    updates: int = 200
    batch: int = 144
    learning_rate: float = 8e-3
    weight_decay: float = 2.0
    full_decay_at: float = 16.0
    least_ratio: float = 0.2
    least_target: float = -0.02


RULES = ReadoutRules()


def fit_readout(
    state: Distribution, readouts: Sequence[SiteReadout], random: torch.Generator
) -> Distribution:
    """The distribution whose outcomes stand for the `results` of each token's readout.

    In a family it holds the members of the state's `prior`. The reading orders of a mixture are
    related by symmetries, so only its network is fitted.
    """
    network = copy.deepcopy(state.network).requires_grad_(True)
    fitted, prior = Distribution(network.rounded(), state.order[None]), state.prior
    assert prior is not None
    optimizer, most = Soap(network.parameters(), RULES.learning_rate), network.outcome_space.most
    count = RULES.batch * math.ceil(max(RULES.tokens / state.size, RULES.least) / RULES.batch)
    growth = sum(math.log(one.amplification) for one in readouts)
    decay = RULES.weight_decay * min(growth / RULES.full_decay_at, 1)
    ends, earlier = np.r_[0, np.cumsum(RULES.lengths) / sum(RULES.lengths)], None
    for stage in range(1, len(ends)):
        rule = Stage(readouts, ends[max(stage - 2, 0) : stage + 1].tolist())
        examples = []
        for draws in prior(count, random).split(max(1, fitted.chunk // most)):
            samples = fitted.given(draws).sample(len(draws), random)
            target = rule.target(fitted.given(draws), earlier and earlier.given(draws), samples)
            examples.append((samples, draws, target))
        earlier = copy.deepcopy(fitted)
        _fit(fitted, optimizer, decay, *map(torch.cat, zip(*examples, strict=True)))
    return Distribution(network.requires_grad_(False), state.order[state.orders]).over(prior)


class Stage:
    """The stage between the last two `ends`. If one came before it, there are three."""

    def __init__(self, readouts: Sequence[SiteReadout], ends: Sequence[float]) -> None:
        most = max(len(one.results) for one in readouts)

        def maps(start: float, end: float) -> Tensor:
            each = [padded(one.between(start, end), most) for one in readouts]
            return torch.tensor(np.array(each), dtype=torch.float32)

        *before, start, end = ends
        self._maps = maps(start, end)
        self._from_earlier = [maps(first, last) for first in before for last in (start, end)]
        self._ratio = (end - start) / (start - before[0]) if before else 0.0

    @torch.no_grad()
    def target(self, state: Distribution, earlier: Distribution | None, samples: Tensor) -> Tensor:
        """`[batch, n, outcome]`, from the networks q and q⁻."""
        own, (change,) = _changes(state.network, [self._maps], samples)
        change = _mapped(self._maps, change)
        if earlier is not None:
            _, (short, long) = _changes(earlier.network, self._from_earlier, samples)
            change += self._ratio / 2 * (change - _mapped(self._from_earlier[1], long - short))
        target = (_mapped(self._maps, own) + change).clamp(min=RULES.least_target)
        return target / target.sum(2, keepdim=True)


def _changes(network: Network, maps: list[Tensor], samples: Tensor) -> tuple[Tensor, list[Tensor]]:
    """The conditionals q, and Σᵢ Δᵢₖ for each of the `maps`, as `[batch, n, outcome]`."""
    own = network.conditionals(samples)
    changes, drawn = [torch.zeros_like(own) for _ in maps], of_outcomes(own, samples)
    for i, count in enumerate(network.outcome_space.counts[:-1]):
        others = (samples[:, i, None] + torch.arange(1, count)) % count
        variants = samples[:, None].repeat(1, count - 1, 1)
        variants[:, :, i] = others
        later = network.conditionals_from(variants.flatten(0, 1), i).unflatten(0, others.shape)
        ratios = (of_outcomes(later, variants[:, :, i:]) / drawn[:, None, i:])[..., :-1].cumprod(2)
        differences = later[:, :, 1:] - own[:, None, i + 1 :]
        for matrices, change in zip(maps, changes, strict=True):
            row = matrices[i, samples[:, i].long()]
            weights = row.gather(1, others)[..., None] * ratios
            total = weights.sum(1) + row.gather(1, samples[:, i, None].long())
            weights /= total.clamp(min=RULES.least_ratio)[:, None]
            change[:, i + 1 :] += (weights[..., None] * differences).sum(1)
    return own, changes


def _mapped(maps: Tensor, conditionals: Tensor) -> Tensor:
    return torch.einsum("kxy,bky->bkx", maps, conditionals)


@torch.enable_grad()
def _fit(
    state: Distribution,
    optimizer: Soap,
    decay: float,
    samples: Tensor,
    draws: Tensor,
    targets: Tensor,
) -> None:
    """Minimise the cross-entropy, with a learning rate that falls as in a time step."""
    peak = RULES.learning_rate * stable_lr_scale(state.network)
    for update in range(RULES.updates):
        optimizer.param_groups[0]["lr"] = rate = peak * part_of_peak_rate(update / RULES.updates)
        rows = (update * RULES.batch + torch.arange(RULES.batch)) % len(samples)
        conditionals = state.given(draws[rows]).network.conditionals(samples[rows])
        optimizer.zero_grad()
        (-(targets[rows] * conditionals.log()).sum() / RULES.batch).backward()
        optimizer.step()
        if isinstance(state.network, LatticeTransformer):
            state.network.mixers.detach().mul_(1 - rate * decay)
