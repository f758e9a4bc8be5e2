"""Lp / p on samples: the rate at which the equation changes log p."""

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
    """Evaluates the state on every neighbour in full. Serves any network, and is differentiable.

    Times are measured in units of the `duration` given to `load`, which keeps float32 in range.
    """

    def __init__(self, generator: Generator, supports: list[Support] | None = None) -> None:
        """With `supports`, only the terms on those."""
        super().__init__()
        self.generator = generator
        self.connections = Connections(
            generator, generator.supports if supports is None else supports
        )
        self._diagonal = SparseSum([self.connections.diagonal_entries])

    def load(self, time: float, duration: float) -> None:
        """Use duration · L(time) from now on."""
        self.use(self.generator.blocks_at(time, duration))

    def use(self, blocks: Blocks) -> None:
        self.connections.load(blocks)

    def chunk(self, state: Distribution) -> int:
        """How many samples `ratio` can take at once."""
        tokens_per_sample = self.connections.masks.numel() * len(state.orders) + 1
        return max(1, chunk_sizes(state.device).tokens // tokens_per_sample)

    def ratio(self, state: Distribution, samples: Tensor, log_reference: Tensor) -> Tensor:
        """`[batch]`: (Lp)(a) / reference(a)."""
        coefficients, entries = self.connections(samples)
        coefficients = torch.cat([self._diagonal(entries), coefficients])
        outcomes = torch.cat([samples[None], samples ^ self.connections.masks[:, None]])
        logs = torch.cat(
            [state.log_prob(part) for part in outcomes.flatten(0, 1).split(state.chunk)]
        )
        return (coefficients * (logs.view_as(coefficients) - log_reference).exp()).sum(0)

    @torch.no_grad()
    def forward(self, state: Distribution, samples: Tensor) -> Tensor:
        """`[batch]`: Lp / p."""
        parts = samples.split(self.chunk(state))
        return torch.cat([self.ratio(state, part, state.log_prob(part)) for part in parts])


class SharedLocalEstimator(LocalEstimator):
    """Shares the work that neighbours have in common."""

    def __init__(
        self, generator: Generator, state: Distribution, supports: list[Support] | None = None
    ) -> None:
        super().__init__(generator, supports)
        self.neighbours = Neighbours(self.fast(state).seen.tolist(), self.connections.moves)
        self._log_ratios = SparseSum(self.neighbours.factors)

    @staticmethod
    def fast(state: Distribution) -> FastNeighbours:
        network = state.network.fast_neighbours()
        assert network is not None
        return network

    def shared_chunk(self, state: Distribution) -> int:
        """How many samples' variants to hold at once."""
        per_variant = self.fast(state).floats_per_variant * len(state.orders)
        floats = len(self.neighbours.tokens) * per_variant
        return max(1, chunk_sizes(state.device).floats // (floats * LANES)) * LANES

    @torch.no_grad()
    def forward(self, state: Distribution, samples: Tensor) -> Tensor:
        rates = []
        for part in samples.split(self.shared_chunk(state)):
            ordered = state.in_each_order(part)
            coefficients, entries = self.connections(ordered)
            ratios = self._log_ratios(self.neighbours(self.fast(state), ordered)[1]).exp_()
            rate = ratios.mul_(coefficients).sum(0) + self._diagonal(entries)[0]
            if state.is_mixture:
                # Symmetries of L map the orders onto each other, so each evolves on its own.
                logs = state.network.log_conditionals(ordered).sum(1)
                shares = logs.view(len(part), -1).softmax(1)
                rate = (shares * rate.view_as(shares)).sum(1)
            rates.append(rate)
        return torch.cat(rates)


def local_estimator_for(generator: Generator, state: Distribution) -> LocalEstimator:
    """The fastest way to Lp / p that the state's network allows."""
    if state.network.fast_neighbours() is None:
        return LocalEstimator(generator)
    return SharedLocalEstimator(generator, state)
