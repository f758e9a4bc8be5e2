"""The reduced state of a few sites, by summing over their outcomes and sampling the other spins."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lightning_oqs.networks.base import Cache, Network, branch, choose
from lightning_oqs.networks.distribution import Distribution

_LEAST_SAMPLES_IN_BLOCK = 8
_BRANCHES_PER_CHUNK = 4  # A pass computes one token, so it can take more than a chunk's samples.


def reduced_means(
    sites: Sequence[int],
    state: Distribution,
    basis_values: Tensor,
    blocks: int,
    cost: float,
    random: torch.Generator,
) -> np.ndarray:
    """`[blocks, strings]`: the means of all basis strings on k sites, in independent blocks.

    The network does about as much work as for `cost` ordinary samples. Drawing the outcomes of the
    k sites too would add a variance of up to (d + 1)^k to each string.
    """
    found = []
    for places in state.places[:, list(sites)].cpu().numpy():
        tokens = np.sort(places)
        counts = [state.network.outcome_space.counts[token] for token in tokens]
        branches = np.cumprod([1, *counts])
        passes = branches[np.searchsorted(tokens, range(tokens[-1] + 1))].sum()
        affordable = cost * state.size / passes / len(state.orders)
        count = max(_LEAST_SAMPLES_IN_BLOCK, round(min(cost, affordable) / blocks))
        together = max(1, _BRANCHES_PER_CHUNK * state.chunk // int(branches[-2]))
        sums = torch.zeros(blocks, int(branches[-1]), dtype=torch.float64, device=state.device)
        for numbers in torch.arange(blocks * count, device=state.device).split(together):
            shape = len(numbers), state.size
            uniforms = torch.rand(shape, generator=random, device=state.device)
            owners = numbers % blocks == torch.arange(blocks, device=state.device)[:, None]
            network = state.drawn(len(numbers), random).network
            sums += owners.double() @ _marginals(network, tokens.tolist(), uniforms).double()
        strings = (sums / sums.sum(1, keepdim=True)).view(blocks, *counts)
        for token, own in zip(tokens, counts, strict=True):
            strings = torch.tensordot(strings, basis_values[token, :own, :own].double(), ([1], [0]))
        axes = [1 + int((tokens < place).sum()) for place in places]
        found.append(strings.permute(0, *axes).flatten(1))
    return torch.stack(found).mean(0).cpu().numpy()


def _marginals(network: Network, tokens: list[int], uniforms: Tensor) -> Tensor:
    """For each row of `uniforms`, an unbiased estimate of the marginal of `tokens`, flattened.

    At each of these tokens a sample branches into all outcomes, weighted by the conditional.
    At the others it draws one. The branches use common random numbers, so that most of their noise
    cancels in the differences between them.
    """
    samples = torch.zeros(uniforms.shape, dtype=torch.uint8, device=uniforms.device)
    weights = torch.ones(len(samples), device=uniforms.device)
    cache: Cache = {}
    for token, count in enumerate(network.outcome_space.counts[: tokens[-1] + 1]):
        conditional = network.conditionals(samples, token, cache)[:, 0, :count]
        if token not in tokens:
            shared = uniforms[:, token].repeat_interleave(len(samples) // len(uniforms))
            samples[:, token] = choose(conditional, shared)
            continue
        weights = (weights[:, None] * conditional).flatten()
        if token < tokens[-1]:
            samples, cache = branch(samples, token, count, cache)
    return weights.view(len(uniforms), -1)
