"""Lp / p on samples: the rate at which the equation changes log p."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from lightning_oqs.estimators.connections import Connections, by_shift
from lightning_oqs.networks.base import FastNeighbours
from lightning_oqs.networks.chunks import chunk_sizes
from lightning_oqs.networks.distribution import Distribution
from lightning_oqs.networks.kernel.bridge import LANES
from lightning_oqs.networks.neighbours import Neighbours
from lightning_oqs.networks.sparse import SparseSum, attach
from lightning_oqs.physics.generator import Generator, Support
from lightning_oqs.physics.lattice import graph_distances


class LocalEstimator(nn.Module):
    """Evaluates the state on every neighbour in full. Serves any network, and is differentiable.

    Times are measured in units of the `duration` given to `load`, which keeps float32 in range.

    Attributes:
        groups: For each token, the column of the result that holds its part of log p.
    """

    def __init__(self, generator: Generator) -> None:
        super().__init__()
        self.generator = generator
        self.connections = Connections(generator)
        self.groups = [0] * generator.size
        self._diagonal = SparseSum([self.connections.diagonal_entries])

    def load(self, time: float, duration: float) -> list[np.ndarray]:
        """Use duration · L(time) from now on."""
        blocks = list(self.generator.blocks(duration * self.generator.weights(time)).values())
        self.connections.load(blocks)
        return blocks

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

    def log_parts(self, state: Distribution, samples: Tensor) -> Tensor:
        """`[batch, groups]`: log p, split by group."""
        return state.log_prob(samples)[:, None]

    @torch.no_grad()
    def forward(self, state: Distribution, samples: Tensor) -> Tensor:
        """`[batch, groups]`: the rate of change of `log_parts`. It sums to Lp / p."""
        parts = samples.split(self.chunk(state))
        return torch.cat([self.ratio(state, part, state.log_prob(part)) for part in parts])[:, None]


class SharedLocalEstimator(LocalEstimator):
    """Shares the work that neighbours have in common, and splits Lp / p over groups of tokens.

    The marginal of the first k spins obeys its own equation, so the rate of one conditional is
    the difference of two such rates. That makes one sample worth a target for each token. It is
    exact while the only term that crosses from k to later spins is the bond (k, k + 1); tokens
    around any other term stay together in a group.
    """

    ratio_moves: Tensor
    signs: Tensor
    membership: Tensor
    cuts: Tensor
    cut_variants: Tensor
    cut_tables: Tensor

    def __init__(self, generator: Generator, state: Distribution, split: bool) -> None:
        super().__init__(generator)
        seen = _fast(state).seen.tolist()
        if split and not state.is_mixture:
            self.groups = token_groups(seen, generator.supports)
        self.neighbours = Neighbours(seen, self.connections.moves, self.groups)
        self._cuts = [s for s in generator.supports if self.groups[s[0]] != self.groups[s[-1]]]
        transfers = [(self.groups[i], self.groups[j]) for i, j in self._cuts]
        flows = [(ratio.group, ratio.next_group) for ratio in self.neighbours.ratios]
        members: list[list[tuple[int, int]]] = [[] for _ in set(self.groups)]
        for row, (gains, loses) in enumerate(flows + transfers):
            members[gains].append((row, 1))
            if loses is not None:
                members[loses].append((row, -1))
        self._collect = SparseSum([[row for row, _ in group] for group in members])
        diagonals: list[list[int]] = [[] for _ in members]
        for entry, support in zip(
            self.connections.diagonal_entries, generator.supports, strict=True
        ):
            diagonals[self.groups[support[0]]].append(entry)
        self._diagonals = SparseSum(diagonals)
        number = self.neighbours.number
        cut_variants = [
            [number(i, ()), number(j, ()), *(number(j, ((i, shift),)) for shift in (1, 2, 3))]
            for i, j in self._cuts
        ]
        attach(self, ratio_moves=[ratio.move for ratio in self.neighbours.ratios])
        attach(self, cuts=self._cuts, cut_variants=cut_variants)
        attach(self, torch.float32, signs=[sign for group in members for _, sign in group])
        attach(self, torch.float32, membership=np.eye(len(members))[self.groups], cut_tables=[])

    def load(self, time: float, duration: float) -> list[np.ndarray]:
        blocks = super().load(time, duration)
        by_support = dict(zip(self.generator.supports, blocks, strict=True))
        tables = []
        for cut in self._cuts:
            block = by_support[cut]
            summed = block.reshape(4, 4, 16).sum(1).repeat(4, 0)  # over the later spin's outcome
            drawn = by_shift(block)
            drawn[1:4] = 0  # Moves of the later spin alone never counted for the earlier one.
            tables.append([by_shift(summed), drawn])
        self.cut_tables = torch.as_tensor(np.array(tables)).to(self.signs)
        return blocks

    def log_parts(self, state: Distribution, samples: Tensor) -> Tensor:
        if state.is_mixture:
            return super().log_parts(state, samples)
        return state.network.log_conditionals(samples) @ self.membership

    @torch.no_grad()
    def forward(self, state: Distribution, samples: Tensor) -> Tensor:
        network = _fast(state)
        floats = len(self.neighbours.tokens) * network.floats_per_variant * len(state.orders)
        chunk = max(1, chunk_sizes(state.device).floats // (floats * LANES)) * LANES
        rates = []
        for part in samples.split(chunk):
            ordered = state.in_each_order(part)
            rate = self._rates(network, ordered)
            if state.is_mixture:
                # Symmetries of L map the orders onto each other, so each evolves on its own.
                logs = state.network.log_conditionals(ordered).sum(1)
                shares = logs.view(len(part), -1).softmax(1)
                rate = (shares * rate.view_as(shares)).sum(1, keepdim=True)
            rates.append(rate)
        return torch.cat(rates)

    def _rates(self, network: FastNeighbours, samples: Tensor) -> Tensor:
        coefficients, entries = self.connections(samples)
        conditionals, ratios = self.neighbours(network, samples)
        rows = ratios.mul_(coefficients.index_select(0, self.ratio_moves))
        if self._cuts:
            rows = torch.cat([rows, self._transfers(conditionals, samples)])
        return (self._collect(rows, self.signs) + self._diagonals(entries)).T

    def _transfers(self, conditionals: Tensor, samples: Tensor) -> Tensor:
        """`[cuts, batch]`: what token k gains from k + 1 when their bond is summed over a_(k+1)."""
        first, second = samples.T.long()[self.cuts.T]
        codes = (4 * first + second)[:, None, None].expand(-1, 2, 16, -1)
        summed, drawn = self.cut_tables.gather(3, codes).unflatten(2, (4, 4)).unbind(1)
        own, later = conditionals[self.cut_variants[:, 0]], conditionals[self.cut_variants[:, 1:]]
        return (own / own[:, :1] * (summed * later - drawn).sum(2)).sum(1)


def token_groups(seen: list[list[int]], supports: Sequence[Support]) -> list[int]:
    """Number the groups of tokens. If one would hold most tokens, it holds them all."""
    size = len(seen)
    sees = np.zeros((size, size + 1), dtype=bool)
    sees[np.arange(size)[:, None], seen] = True
    near = sees[:, :size] | sees[:, :size].T
    links: list[Support] = []
    for support in supports:
        if support[-1] - support[0] > 1:
            around = np.flatnonzero(near[list(support)].any(0)).tolist()
            links += [(support[0], k) for k in (*support, *around) if k > support[0]]
    leaders = np.isfinite(graph_distances(size, links)).argmax(1)
    _, groups, sizes = np.unique(leaders, return_inverse=True, return_counts=True)
    return [0] * size if 2 * sizes.max() > size else groups.tolist()


def local_estimator_for(
    generator: Generator, state: Distribution, split: bool = True
) -> LocalEstimator:
    """The fastest way to Lp / p that the state's network allows."""
    if state.network.fast_neighbours() is None:
        return LocalEstimator(generator)
    return SharedLocalEstimator(generator, state, split)


def _fast(state: Distribution) -> FastNeighbours:
    network = state.network.fast_neighbours()
    assert network is not None
    return network
