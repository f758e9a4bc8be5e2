"""Lp / p on samples: the rate at which the equation changes log p."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from lightning_oqs.ansatz.bags import Bags, keep
from lightning_oqs.ansatz.native import LANES
from lightning_oqs.ansatz.neighbours import Neighbours
from lightning_oqs.ansatz.network import CHUNK_TOKENS
from lightning_oqs.ansatz.state import StringState
from lightning_oqs.ansatz.transformer import LatticeTransformer
from lightning_oqs.estimators.moves import Moves, by_shift
from lightning_oqs.physics.generator import Generator, Support
from lightning_oqs.physics.lattice import graph_distances

_CHUNK_FLOATS = 2**22


class PlainFlow(nn.Module):
    """Evaluates the state on every neighbour in full. Serves any network, and is differentiable.

    Times are measured in units of the `duration` given to `load`, which keeps float32 in range.

    Attributes:
        groups: For each token, the column of the result that holds its part of log p.
    """

    def __init__(self, generator: Generator) -> None:
        super().__init__()
        self.generator = generator
        self.moves = Moves(generator)
        self.groups = [0] * generator.size
        self._diagonal = Bags([self.moves.diagonal_entries])

    def load(self, time: float, duration: float) -> list[np.ndarray]:
        """Use duration · L(time) from now on."""
        blocks = list(self.generator.blocks(duration * self.generator.weights(time)).values())
        self.moves.load(blocks)
        return blocks

    def chunk(self, state: StringState) -> int:
        """How many samples `ratio` can take at once."""
        return max(1, CHUNK_TOKENS // (self.moves.masks.numel() * len(state.strings) + 1))

    def ratio(self, state: StringState, samples: Tensor, log_reference: Tensor) -> Tensor:
        """`[batch]`: (Lp)(a) / reference(a)."""
        coefficients, entries = self.moves(samples)
        coefficients = torch.cat([self._diagonal(entries), coefficients])
        outcomes = torch.cat([samples[None], samples ^ self.moves.masks[:, None]])
        logs = torch.cat(
            [state.log_prob(part) for part in outcomes.flatten(0, 1).split(state.chunk)]
        )
        return (coefficients * (logs.view_as(coefficients) - log_reference).exp()).sum(0)

    def log_parts(self, state: StringState, samples: Tensor) -> Tensor:
        """`[batch, groups]`: log p, split by group."""
        return state.log_prob(samples)[:, None]

    @torch.no_grad()
    def forward(self, state: StringState, samples: Tensor) -> Tensor:
        """`[batch, groups]`: the rate of change of `log_parts`. It sums to Lp / p."""
        parts = samples.split(self.chunk(state))
        return torch.cat([self.ratio(state, part, state.log_prob(part)) for part in parts])[:, None]


class FastFlow(PlainFlow):
    """Shares the work that neighbours have in common, and splits Lp / p over groups of tokens.

    The marginal of the first k spins obeys its own equation, so the rate of one conditional is
    the difference of two such rates. That makes one sample worth a target for each token. It is
    exact while the only term that crosses from k to later spins is the bond (k, k + 1); tokens
    around any other term stay together in a group.
    """

    stage_moves: Tensor
    signs: Tensor
    membership: Tensor
    cuts: Tensor
    cut_variants: Tensor
    cut_tables: Tensor

    def __init__(self, generator: Generator, state: StringState, split: bool) -> None:
        super().__init__(generator)
        assert isinstance(state.network, LatticeTransformer)
        seen = state.network.seen.tolist()
        if split and not state.is_mixture:
            self.groups = token_groups(seen, generator.supports)
        self.neighbours = Neighbours(seen, self.moves.moves, self.groups)
        self._cuts = [s for s in generator.supports if self.groups[s[0]] != self.groups[s[-1]]]
        transfers = [(self.groups[i], self.groups[j]) for i, j in self._cuts]
        members: list[list[tuple[int, int]]] = [[] for _ in set(self.groups)]
        for row, (gains, loses) in enumerate([s[1:] for s in self.neighbours.stages] + transfers):
            members[gains].append((row, 1))
            if loses is not None:
                members[loses].append((row, -1))
        self._collect = Bags([[row for row, _ in group] for group in members])
        diagonals: list[list[int]] = [[] for _ in members]
        for entry, support in zip(self.moves.diagonal_entries, generator.supports, strict=True):
            diagonals[self.groups[support[0]]].append(entry)
        self._diagonals = Bags(diagonals)
        number = self.neighbours.number
        cut_variants = [
            [number(i, ()), number(j, ()), *(number(j, ((i, shift),)) for shift in (1, 2, 3))]
            for i, j in self._cuts
        ]
        keep(self, stage_moves=[stage[0] for stage in self.neighbours.stages])
        keep(self, cuts=self._cuts, cut_variants=cut_variants)
        keep(self, torch.float32, signs=[sign for group in members for _, sign in group])
        keep(self, torch.float32, membership=np.eye(len(members))[self.groups], cut_tables=[])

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

    def log_parts(self, state: StringState, samples: Tensor) -> Tensor:
        if state.is_mixture:
            return super().log_parts(state, samples)
        return state.network.log_conditionals(samples) @ self.membership

    @torch.no_grad()
    def forward(self, state: StringState, samples: Tensor) -> Tensor:
        network = state.network
        assert isinstance(network, LatticeTransformer)
        per_sample = len(self.neighbours.tokens) * (4 if network.compiled else network.width)
        lanes = max(1, _CHUNK_FLOATS // (per_sample * len(state.strings) * LANES)) * LANES
        rates = []
        for part in samples.split(lanes):
            along = state.along_strings(part)
            rate = self._rates(network, along)
            if state.is_mixture:
                # L commutes with the strings' symmetries, so each component flows on its own.
                shares = network.log_conditionals(along).sum(1).view(len(part), -1).softmax(1)
                rate = (shares * rate.view_as(shares)).sum(1, keepdim=True)
            rates.append(rate)
        return torch.cat(rates)

    def _rates(self, network: LatticeTransformer, samples: Tensor) -> Tensor:
        coefficients, entries = self.moves(samples)
        conditionals, ratios = self.neighbours(network, samples)
        rows = ratios.mul_(coefficients.index_select(0, self.stage_moves))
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
    """Number the groups of `FastFlow`. If one would hold most tokens, it holds them all."""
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


def flow_for(generator: Generator, state: StringState, split: bool = True) -> PlainFlow:
    """The fastest way to Lp / p that the state's network allows."""
    fast = isinstance(state.network, LatticeTransformer) and not state.network.attention
    return FastFlow(generator, state, split) if fast else PlainFlow(generator)
