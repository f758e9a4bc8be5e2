"""Probabilities of neighbouring outcomes, with each distinct conditional computed once."""

from collections.abc import Sequence

from torch import Tensor, nn

from lightning_oqs.networks.base import FastNeighbours
from lightning_oqs.networks.sparse import attach

# A change of outcomes, a_k ↦ a_k XOR shift, as (k, shift) sorted by k.
Move = tuple[tuple[int, int], ...]


class Neighbours(nn.Module):
    """A plan for p(b) / p(a) over a fixed list of moves a ↦ b.

    A move only reaches the tokens that it changes or that see a change. A *variant* is a token
    together with the changes it sees. Moves that look the same from a token share one variant,
    and a variant gives all four outcomes of its token at once.

    Attributes:
        windows: For each token, the place in its window of each spin that it sees.
        reached: For each move, the tokens that it reaches, in order.
        factors: For each of those, the row of the logarithms that holds its part of p(b) / p(a).
    """

    tokens: Tensor
    changes: Tensor
    unchanged: Tensor

    def __init__(self, seen: list[list[int]], moves: Sequence[Move]) -> None:
        super().__init__()
        self.windows = windows_of(seen)
        watchers = [[k for k, row in enumerate(self.windows) if j in row] for j in range(len(seen))]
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
        self.reached = reached
        self.factors = [
            [4 * self.number(k, move) + dict(move).get(k, 0) for k in tokens]
            for move, tokens in zip(moves, reached, strict=True)
        ]

    def number(self, token: int, move: Move) -> int:
        """The variant that `token` is in after `move`."""
        return self._numbers[self._variant(token, move)]

    def numbers(self, token: int, spin: int) -> list[int]:
        """The variants that `token` is in after each of the four shifts of one spin."""
        return [self.number(token, ((spin, shift),) if shift else ()) for shift in range(4)]

    def forward(self, network: FastNeighbours, samples: Tensor) -> tuple[Tensor, Tensor]:
        """Conditionals `[variants, 4, batch]`, and as rows their logarithms over the sample's."""
        conditionals = network.variants(samples, self.tokens, self.changes)
        logs = conditionals.log()
        logs -= logs[:, :1].index_select(0, self.unchanged)
        return conditionals, logs.flatten(0, 1)

    def _variant(self, token: int, move: Move) -> tuple[int, Move]:
        window = self.windows[token]
        return token, tuple((window[j], shift) for j, shift in move if j in window)


def windows_of(seen: list[list[int]]) -> list[dict[int, int]]:
    """For each token, the place in its window of each spin that it sees."""
    return [{j: w for w, j in enumerate(row) if j < len(seen)} for row in seen]
