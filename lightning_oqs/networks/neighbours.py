"""The ratios p(b) / p(a) for the neighbours b of a sample a: Eq. (D4) of docs/derivation.md."""

from collections.abc import Container, Sequence

from torch import Tensor, nn

from lightning_oqs.networks.base import FastNeighbours
from lightning_oqs.networks.sparse import attach

# The step from a sample to a neighbour: aₖ ↦ aₖ XOR shift for each (k, shift), sorted by k.
Move = tuple[tuple[int, int], ...]


class Neighbours(nn.Module):
    """Evaluates the factors of (D4) for a fixed list of moves a ↦ b, each distinct one only once.

    A move *reaches* the tokens that it changes and those that see a change. The factors of all
    other tokens are 1. A *variant* is a token together with the changes that it sees. Moves that
    look the same from a token share one variant, and one evaluation of a variant gives the
    probabilities of all four outcomes of its token.

    Args:
        seen: `[n, window]`, the spins in each token's attention window, padded with n.
        moves: The moves.

    Attributes:
        windows: For each token, the place in its window of each spin that it sees.
        reached: For each move, the tokens that it reaches, in order.
        factors: For each move and each of those tokens, the row of `forward`'s logarithms that
            holds the token's factor in (D4).
        tokens: `[variants]`, the token of each variant.
        changes: `[variants, ·, 2]`, its changes as (place in the window, shift), padded with zeros.
        unchanged: `[n]`, the variant of each token that has no change, and so holds qₖ.
    """

    tokens: Tensor
    changes: Tensor
    unchanged: Tensor

    def __init__(self, seen: Tensor, moves: Sequence[Move]) -> None:
        super().__init__()
        self.windows = [{j: w for w, j in enumerate(row) if j < len(seen)} for row in seen.tolist()]
        seen_by = [[k for k, row in enumerate(self.windows) if j in row] for j in range(len(seen))]
        self.reached = [sorted({k for j, _ in move for k in (j, *seen_by[j])}) for move in moves]
        reaches = list(zip(moves, self.reached, strict=True))
        variants = {self._variant(k, move) for move, tokens in reaches for k in tokens}
        ordered = sorted(variants | {(k, ()) for k in range(len(seen))})
        self._numbers = {variant: number for number, variant in enumerate(ordered)}
        most = max(1, *(len(changes) for _, changes in ordered))
        attach(
            self,
            tokens=[k for k, _ in ordered],
            changes=[changes + ((0, 0),) * (most - len(changes)) for _, changes in ordered],
            unchanged=[self.number(k, ()) for k in range(len(seen))],
        )
        self.factors = [
            [4 * self.number(k, move) + dict(move).get(k, 0) for k in tokens]
            for move, tokens in reaches
        ]

    def number(self, token: int, move: Move) -> int:
        """The variant that `token` is in after `move`."""
        return self._numbers[self._variant(token, move)]

    def numbers(self, token: int, spin: int) -> list[int]:
        """The variants that `token` is in after each of the four shifts of one spin."""
        return [self.number(token, ((spin, shift),) if shift else ()) for shift in range(4)]

    def forward(self, network: FastNeighbours, samples: Tensor) -> tuple[Tensor, Tensor]:
        """Evaluate every variant on the samples.

        Returns:
            The conditionals of the variants, `[variants, 4, batch]`, where entry s belongs to the
            token's drawn outcome XOR s. Then the logarithms of the factors of (D4), as
            `[4 · variants, batch]`: ln of those conditionals over the sample's own qₖ(aₖ).
        """
        variants = network.variants(samples, self.tokens, self.changes)
        logs = variants.log()
        logs -= logs[:, :1].index_select(0, self.unchanged[self.tokens])
        return variants, logs.flatten(0, 1)

    def _variant(self, token: int, move: Move) -> tuple[int, Move]:
        window = self.windows[token]
        return token, tuple((window[j], shift) for j, shift in move if j in window)


def tokens_between(bond: Sequence[int], windows: Sequence[Container[int]]) -> list[int]:
    """The tokens between the ends of a bond that see its first spin, or are seen by its last."""
    first, last = bond[0], bond[-1]
    return [k for k in range(first + 1, last) if first in windows[k] or k in windows[last]]
