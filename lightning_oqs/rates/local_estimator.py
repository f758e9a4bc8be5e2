"""The local rate ℓ(a) = (Lp)(a) / p(a) on samples: Eq. (D3) of docs/derivation.md."""

import torch
from torch import Tensor, nn

from lightning_oqs.networks.base import FastNeighbours
from lightning_oqs.networks.chunks import chunk_sizes
from lightning_oqs.networks.distribution import Distribution
from lightning_oqs.networks.kernel.bridge import LANES
from lightning_oqs.networks.neighbours import Neighbours
from lightning_oqs.networks.sparse import SparseSum
from lightning_oqs.physics.generator.blocks import Blocks, Generator, Support
from lightning_oqs.rates.connections import Connections


class LocalEstimator(nn.Module):
    """Evaluates (D3) with a full pass of the network for each neighbour.

    It serves any network, and `ratio` is differentiable. Every estimator returns its rates times
    the `duration` given to `load`, usually the time step h, which keeps float32 in range.
    """

    def __init__(self, generator: Generator, supports: list[Support] | None = None) -> None:
        """If `supports` are given, only the terms on them are included."""
        super().__init__()
        self.generator = generator
        self.connections = Connections(generator, supports)

    def load(self, time: float, duration: float) -> None:
        """Use duration · L(time) in the calls that follow."""
        self.use(self.generator.blocks_at(time, duration))

    def use(self, blocks: Blocks) -> None:
        """Use these blocks in place of L, such as the mean (D38) in a rotating frame."""
        self.connections.load(blocks)

    def chunk(self, state: Distribution) -> int:
        """How many samples `ratio` can take at once."""
        tokens_per_sample = len(self.connections.moves) * state.orders.numel() + 1
        return max(1, chunk_sizes(state.device).tokens // tokens_per_sample)

    def ratio(self, state: Distribution, samples: Tensor, log_reference: Tensor) -> Tensor:
        """`[batch]`: (Lp)(a) / exp(`log_reference`), which is ℓ(a) if the reference is p."""
        coefficients, _ = self.connections(samples)
        neighbours = (samples ^ self.connections.masks[:, None]).flatten(0, 1)
        logs = torch.cat([state.log_prob(part) for part in neighbours.split(state.chunk)])
        return (coefficients * (logs.view_as(coefficients) - log_reference).exp()).sum(0)

    @torch.no_grad()
    def forward(self, state: Distribution, samples: Tensor) -> Tensor:
        """`[batch]`: the local rate ℓ(a)."""
        parts = samples.split(self.chunk(state))
        return torch.cat([self.ratio(state, part, state.log_prob(part)) for part in parts])


class SharedLocalEstimator(LocalEstimator):
    """Evaluates (D3) through the product (D4), whose factors many neighbours have in common.

    It needs a network in which each token depends only on the outcomes in its attention window.
    """

    def __init__(
        self, generator: Generator, state: Distribution, supports: list[Support] | None = None
    ) -> None:
        super().__init__(generator, supports)
        self.neighbours = Neighbours(fast_neighbours_of(state).seen, self.connections.moves)
        self._log_ratios = SparseSum(self.neighbours.factors)

    def shared_chunk(self, state: Distribution) -> int:
        """For how many samples the variants are held at once."""
        per_variant = fast_neighbours_of(state).floats_per_variant * len(state.orders)
        return samples_per_chunk(state, len(self.neighbours.tokens) * per_variant)

    @torch.no_grad()
    def forward(self, state: Distribution, samples: Tensor) -> Tensor:
        """`[batch]`: the local rate ℓ(a)."""
        network, rates = fast_neighbours_of(state), []
        for part in samples.split(self.shared_chunk(state)):
            ordered = state.in_each_order(part)
            coefficients, _ = self.connections(ordered)
            ratios = self._log_ratios(self.neighbours(network, ordered)[1]).exp_()  # (D4)
            rate = ratios.mul_(coefficients[1:]).sum(0) + coefficients[0]  # (D3)
            if state.is_mixture:
                # Symmetries of L map the orders onto each other, so each evolves on its own.
                logs = state.network.log_conditionals(ordered).sum(1)
                shares = logs.view(len(part), -1).softmax(1)
                rate = (shares * rate.view_as(shares)).sum(1)
            rates.append(rate)
        return torch.cat(rates)


def local_estimator_for(generator: Generator, state: Distribution) -> LocalEstimator:
    """The fastest estimator of ℓ(a), without approximation, that the state's network allows."""
    if state.network.fast_neighbours() is None:
        return LocalEstimator(generator)
    return SharedLocalEstimator(generator, state)


def fast_neighbours_of(state: Distribution) -> FastNeighbours:
    """The state's network, which must be able to evaluate variants."""
    network = state.network.fast_neighbours()
    assert network is not None
    return network


def samples_per_chunk(state: Distribution, floats: int) -> int:
    """How many samples of `floats` numbers each fit in a chunk, in whole vectors of the kernel."""
    return max(1, chunk_sizes(state.device).floats // (floats * LANES)) * LANES
