"""Fits a copy of a network to the results of a projective measurement, in a few stages.

Each stage applies a matrix Mᵢ to the outcome of every token i; see `physics/sites/readout.py`. If
only one earlier token i were mapped, the conditional qₖ of the token k would change by exactly

    Δᵢₖ = Σ_y wᵢₖ(y) [qₖ(· | aᵢ → y) - qₖ],    wᵢₖ(y) ∝ Mᵢ(aᵢ, y) p(a₁ … aₖ₋₁ | aᵢ → y),

where the weights w sum to 1. The target is Mₖ (qₖ + Σᵢ Δᵢₖ). It is exact in a product state, and
otherwise errs at the second order in the length of a stage.
"""

import copy
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lightning_oqs.networks.base import of_outcomes
from lightning_oqs.networks.distribution import Distribution
from lightning_oqs.physics.sites.basis import padded
from lightning_oqs.physics.sites.readout import SiteReadout
from lightning_oqs.solvers.base import Batch
from lightning_oqs.solvers.regression.base import rows_of, stable_lr_scale
from lightning_oqs.solvers.soap import Soap


@dataclass(frozen=True)
class ReadoutRules:
    """They were checked with `benchmarks/detectors.py`.

    Attributes:
        stages: With exact fits, six leave a total variation of about 0.005 on seven spins.
        tokens: The samples of a stage hold this many outcomes, and they number at least `least`.
        least_ratio: A floor on the sum of the weights w before they are normalised. That sum is
            the factor by which a sample becomes more likely, so it is 0 for one that cannot occur.
        least_target: The errors of a nearly pure state make some targets negative. Cutting those
            at 0 would bias the mean, while large ones would make the fit diverge.
    """

    stages: int = 6
    tokens: int = 60_000
    least: int = 480
    updates: int = 240
    batch: int = 144
    learning_rate: float = 6e-3
    least_ratio: float = 0.2
    least_target: float = -0.02


RULES = ReadoutRules(**eval(os.environ.get("RO", "{}")))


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
    for stage in range(RULES.stages):
        span = stage / RULES.stages, (stage + 1) / RULES.stages
        maps = torch.tensor(np.array([padded(one.between(*span), most) for one in readouts]))
        parts = prior(count, random).split(max(1, fitted.chunk // most))
        examples = [_examples(fitted, maps.float(), draws, random) for draws in parts]
        pool = {key: torch.cat([part[key] for part in examples]) for key in examples[0]}
        peak = RULES.learning_rate * stable_lr_scale(network)
        for update in range(RULES.updates):
            optimizer.param_groups[0]["lr"] = peak * min(1, 2 * (1 - update / RULES.updates))
            batch = rows_of(pool, (update * RULES.batch + torch.arange(RULES.batch)) % count)
            optimizer.zero_grad()
            with torch.enable_grad():
                conditionals = fitted.given(batch["draws"]).network.conditionals(batch["samples"])
                (-(batch["target"] * conditionals.log()).sum() / RULES.batch).backward()
            optimizer.step()
    return Distribution(network.requires_grad_(False), state.order[state.orders]).over(prior)


@torch.no_grad()
def _examples(state: Distribution, maps: Tensor, draws: Tensor, random: torch.Generator) -> Batch:
    samples = state.given(draws).sample(len(draws), random)
    target = mapped_conditionals(state, maps, samples, draws).clamp(min=RULES.least_target)
    return {"samples": samples, "draws": draws, "target": target / target.sum(2, keepdim=True)}


def mapped_conditionals(
    state: Distribution, maps: Tensor, samples: Tensor, draws: Tensor
) -> Tensor:
    """`[batch, n, outcome]`: the target, for the matrices `maps[token]`."""
    network = state.given(draws).network
    own = network.conditionals(samples)
    changed, logs = own.clone(), of_outcomes(own, samples).log()
    for i, count in enumerate(network.outcome_space.counts[:-1]):
        others = (samples[:, i, None] + torch.arange(1, count)) % count
        variants = samples[:, None].repeat(1, count - 1, 1)
        variants[:, :, i] = others
        later = network.conditionals(variants.flatten(0, 1)).unflatten(0, others.shape)[:, :, i:]
        gains = of_outcomes(later, variants[:, :, i:]).log() - logs[:, None, i:]
        row = maps[i, samples[:, i].long()]
        weights = row.gather(1, others)[..., None] * gains[..., :-1].cumsum(2).exp()
        total = weights.sum(1, keepdim=True) + row.gather(1, samples[:, i, None].long())[..., None]
        weights /= total.clamp(min=RULES.least_ratio)
        changed[:, i + 1 :] += (weights[..., None] * (later[:, :, 1:] - own[:, None, i + 1 :])).sum(
            1
        )
    return torch.einsum("kxy,bky->bkx", maps, changed)
