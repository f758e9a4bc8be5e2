"""Probabilities of neighbouring outcomes, with each distinct conditional computed once."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor, nn

from lightning_oqs.networks.base import FastNeighbours
from lightning_oqs.networks.sparse import SparseSum, attach

# A change of outcomes, a_k ↦ a_k XOR shift, as (k, shift) sorted by k.
Move = tuple[tuple[int, int], ...]


class PrefixRatio(NamedTuple):
    """p(b) / p(a) for the tokens up to the end of a run of them that lie in one group.

    A move has such a ratio for each run among the tokens that it reaches.
    """

    move: int
    group: int
    next_group: int | None


class Neighbours(nn.Module):
    """A plan for p(b) / p(a) over a fixed list of moves a ↦ b.

    A move only reaches the tokens that it changes or that see a change. A *variant* is a token
    together with the changes it sees. Moves that look the same from a token share one variant,
    and a variant gives all four outcomes of its token at once.

    Attributes:
        ratios: What each row of the result stands for.
    """

    tokens: Tensor
    changes: Tensor
    unchanged: Tensor

    def __init__(self, seen: list[list[int]], moves: Sequence[Move], groups: Sequence[int]) -> None:
        super().__init__()
        self._window = [{j: w for w, j in enumerate(row) if j < len(seen)} for row in seen]
        watchers = [[k for k, row in enumerate(self._window) if j in row] for j in range(len(seen))]
        reached = [sorted({k for j, _ in move for k in (j, *watchers[j])}) for move in moves]
        variants = {
            self._variant(k, move) for move, ks in zip(moves, reached, strict=True) for k in ks
        }
        ordered = sorted(variants | {(k, ()) for k in range(len(seen))})
        self._numbers = {variant: number for number, variant in enumerate(ordered)}
        most = max(1, *(len(changes) for _, changes in ordered))
        attach(
            self,
            tokens=[k for k, _ in ordered],
            changes=[changes + ((0, 0),) * (most - len(changes)) for _, changes in ordered],
            unchanged=[self.number(k, ()) for k, _ in ordered],
        )
        self.ratios: list[PrefixRatio] = []
        factors = []
        for m, (move, tokens) in enumerate(zip(moves, reached, strict=True)):
            entries = [4 * self.number(k, move) + dict(move).get(k, 0) for k in tokens]
            for end, (here, after) in enumerate(
                itertools.pairwise([*(groups[k] for k in tokens), None])
            ):
                if here is not None and here != after:
                    self.ratios.append(PrefixRatio(m, here, after))
                    factors.append(entries[: end + 1])
        self._factors = SparseSum(factors)

    def number(self, token: int, move: Move) -> int:
        """The variant that `token` is in after `move`."""
        return self._numbers[self._variant(token, move)]

    def forward(self, network: FastNeighbours, samples: Tensor) -> tuple[Tensor, Tensor]:
        """The variants' conditionals `[variants, 4, batch]` and the ratios `[ratios, batch]`."""
        conditionals = network.variants(samples, self.tokens, self.changes)
        logs = conditionals.log()
        logs -= logs[:, :1].index_select(0, self.unchanged)
        return conditionals, self._factors(logs.flatten(0, 1)).exp_()

    def _variant(self, token: int, move: Move) -> tuple[int, Move]:
        window = self._window[token]
        return token, tuple((window[j], shift) for j, shift in move if j in window)
