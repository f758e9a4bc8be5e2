"""The local rate ℓ(a) = (Lp)(a) / p(a) on samples: Eq. (D3) of docs/derivation.md."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn

from lightning_oqs.networks.base import FastNeighbours
from lightning_oqs.networks.chunks import chunk_sizes
from lightning_oqs.networks.distribution import Distribution
from lightning_oqs.networks.kernel.bridge import LANES
from lightning_oqs.networks.sparse import attach
from lightning_oqs.physics.generator.blocks import Blocks, Generator, Support
from lightning_oqs.rates.changes import conditionals_by_shift, random_from
from lightning_oqs.rates.connections import Connections
from lightning_oqs.rates.sweep import Choice, Sweep

# A token takes about a hundred calls to torch, however few samples a chunk has.
_LEAST_CHUNK = 8 * LANES
_ARRAYS_OF_MOVES = 16
# A precise rate evaluates this many times more changes. Noise in the rates of the held-out samples
# would be mistaken for misfit.
_PRECISE = 2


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
        self.use(*(self.generator.blocks_at(time, duration, k) for k in self.generator.summands))

    def use(self, *summands: Blocks) -> None:
        """Use these blocks in place of L, such as the mean (D38) in a rotating frame."""
        self.connections.load(summands)

    def weights(self, state: Distribution) -> Tensor | None:
        """`[drives, batch]`: those of the members that the state is `given`, if there are any."""
        return None if state.draws is None else self.generator.varying_weights(state.draws)

    def chunk(self, state: Distribution) -> int:
        """How many samples `ratio` can take at once."""
        tokens_per_sample = len(self.connections.moves) * state.orders.numel() + 1
        return max(1, chunk_sizes(state.device).tokens // tokens_per_sample)

    def ratio(self, state: Distribution, samples: Tensor, log_reference: Tensor) -> Tensor:
        """`[batch]`: (Lp)(a) / exp(`log_reference`), which is ℓ(a) if the reference is p."""
        coefficients, _ = self.connections(samples, self.weights(state))
        sites, masks = torch.arange(state.size, device=state.device), self.connections.masks
        neighbours = state.network.outcome_space.after(samples, masks[:, None], sites).flatten(0, 1)
        if state.draws is not None:
            state = state.given(state.draws.repeat(len(coefficients), 1))
        logs = torch.cat([own.log_prob(part) for own, part in state.split(neighbours, state.chunk)])
        return (coefficients * (logs.view_as(coefficients) - log_reference).exp()).sum(0)

    @torch.no_grad()
    def forward(self, state: Distribution, samples: Tensor, is_precise: bool = False) -> Tensor:
        """`[batch]`: the local rate ℓ(a)."""
        parts = state.split(samples, self.chunk(state))
        return torch.cat([self.ratio(own, part, own.log_prob(part)) for own, part in parts])


class SharedLocalEstimator(LocalEstimator):
    """Evaluates (D3) through the product (D4), whose factors many neighbours have in common.

    It needs a network that can evaluate one token without the others.

    Args:
        generator: L.
        variants: How many changed conditionals are evaluated in full, for each token of a sample.
            The default gives exact rates.
        supports: If given, only the terms on these supports are included.

    Attributes:
        move_of: For each entry of L, the number of its move in the `sweep`.
        strengths: For each spin, the root mean square norm of the rows of L that act on it.
    """

    move_of: Tensor
    strengths: Tensor

    def __init__(
        self,
        generator: Generator,
        variants: float = math.inf,
        supports: list[Support] | None = None,
    ) -> None:
        super().__init__(generator, supports)
        self.variants, self.sweep = variants, Sweep(generator.counts, self.connections.moves)
        numbers, entries_of = self.sweep.numbers, self.connections.entries_of
        move_of = {entry: numbers[move] for move, own in entries_of.items() for entry in own}
        attach(self, move_of=[move_of[entry] for entry in range(len(move_of))])
        attach(self, torch.float32, strengths=[])

    def use(self, *summands: Blocks) -> None:
        super().use(*summands)
        squares = np.zeros(self.generator.size)
        for blocks in summands:
            for support, block in blocks.items():
                squares[list(support)] += np.square(block).sum() / len(block)
        self.strengths = torch.as_tensor(squares**0.5).to(self.strengths)

    def chunks(
        self, state: Distribution, samples: Tensor, is_precise: bool = False
    ) -> Iterator[tuple[Distribution, Tensor, Choice]]:
        """Parts of the samples, each with its view and its choice of the changes to evaluate."""
        variants = self._variants_for(is_precise)
        choices = self.sweep.choices(
            fast_neighbours_of(state), self.strengths, variants, random_from(samples)
        )
        parts = state.split(samples, self._chunk(state, len(samples)))
        return ((*part, choice) for part, choice in zip(parts, choices, strict=False))

    def _variants_for(self, is_precise: bool) -> float:
        return self.variants * (_PRECISE if is_precise else 1)

    def _chunk(self, state: Distribution, count: int) -> int:
        """The size of the chunks for `count` samples: nearly equal, and in whole vectors."""
        floats = _ARRAYS_OF_MOVES * len(self.sweep.numbers) * len(state.orders)
        chunks = math.ceil(count / max(_LEAST_CHUNK, samples_per_chunk(state, floats)))
        return math.ceil(count / (chunks * LANES)) * LANES

    @torch.no_grad()
    def forward(self, state: Distribution, samples: Tensor, is_precise: bool = False) -> Tensor:
        """`[batch]`: the local rate ℓ(a)."""
        rates = []
        for own, part, choice in self.chunks(state, samples, is_precise):
            network, ordered = fast_neighbours_of(own), state.in_each_order(part)
            conditionals = conditionals_by_shift(network, ordered)
            ratios = conditionals.new_empty(len(self.sweep.numbers), len(ordered))
            for _ in self.sweep(network, ordered, conditionals, choice, ratios):  # (D4)
                pass
            entries = self.connections(ordered, self.weights(own))[1]
            rate = (entries * ratios[self.move_of]).sum(0)  # (D3)
            if state.is_mixture:
                # Symmetries of L map the orders onto each other, so each evolves on its own.
                logs = state.network.log_conditionals(ordered).sum(1)
                shares = logs.view(len(part), -1).softmax(1)
                rate = (shares * rate.view_as(shares)).sum(1)
            rates.append(rate)
        return torch.cat(rates)


def local_estimator_for(
    generator: Generator, state: Distribution, variants: float = math.inf
) -> LocalEstimator:
    """The fastest estimator of ℓ(a) that the state's network allows."""
    if state.network.fast_neighbours() is None:
        return LocalEstimator(generator)
    return SharedLocalEstimator(generator, variants)


def fast_neighbours_of(state: Distribution) -> FastNeighbours:
    """The state's network, which must be able to evaluate variants."""
    network = state.network.fast_neighbours()
    assert network is not None
    return network


def samples_per_chunk(state: Distribution, floats: int) -> int:
    """How many samples of `floats` numbers each fit in a chunk, in whole vectors of the kernel."""
    return max(1, chunk_sizes(state.device).floats // (floats * LANES)) * LANES
