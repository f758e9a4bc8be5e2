"""The rows of L at a batch of samples a: their neighbours b, and the entries L[a, b].

These are the coefficients in Eq. (D3) of docs/derivation.md.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor, nn

from lightning_oqs.networks.sparse import SparseSum, attach
from lightning_oqs.physics.generator.blocks import Blocks, Generator, Support
from lightning_oqs.weyl import shift_table

# The step from a sample to a neighbour: aₖ ↦ aₖ + shift for each (k, shift), sorted by k.
Move = tuple[tuple[int, int], ...]


def by_shift(block: np.ndarray, counts: tuple[int, ...]) -> np.ndarray:
    """`[s, a]`: block[a, a + s], so that a row holds the entries of one move."""
    return block.take(_places_by_shift(counts))


@cache
def _places_by_shift(counts: tuple[int, ...]) -> np.ndarray:
    sums = np.zeros((1, 1), dtype=int)
    for count in counts:
        sums = count * sums[:, None, :, None] + shift_table(math.isqrt(count))[:, None]
        sums = sums.reshape(count * len(sums), -1)
    return sums + len(sums) * np.arange(len(sums))


class Connections(nn.Module):
    """Lists the moves a ↦ b that L makes, and looks up their coefficients for each sample.

    An *entry* is the number L_S[a_S, b_S] for one support S and one move. Blocks that overlap can
    make the same move, and L[a, b] is then the sum of their entries. A move of several spins is
    left out if its entries vanish in every term, unless a frame can rotate the blocks. Each summand
    of L has entries of its own.

    Args:
        generator: L.
        supports: If given, only the terms on these supports are included.

    Attributes:
        moves: The distinct moves. The empty one, the diagonal of L, is not among them.
        entries_of: For each move, and for the empty one, the numbers of its entries.
        last_spins: For each entry, the last spin of its support.
        masks: `[1 + moves, n]`, the shifts that each move adds to a sample, after zeros for b = a.
        values: All loaded blocks, arranged by `by_shift`, in one vector.
        support_of: For each entry, the number of its support.
        offsets: For each entry, where its values begin in `values`. They are indexed by a_S.
        drives: For each entry after those of the first summand, the drive whose weight it has.
        digits: The place values that turn the outcomes a_S into that index.
    """

    masks: Tensor
    support_of: Tensor
    offsets: Tensor
    drives: Tensor
    digits: Tensor
    values: Tensor

    def __init__(self, generator: Generator, supports: list[Support] | None) -> None:
        super().__init__()
        supports = generator.supports if supports is None else supports
        self._terms = [(0, number, support) for number, support in enumerate(supports)]
        for summand, own in enumerate(generator.varied, 1):
            self._terms += [(summand, k, s) for k, s in enumerate(supports) if s in own]
        pairs = zip(generator.drives, generator.parts, strict=True)
        fixed = [part for drive, part in pairs if not drive.variation]
        self.entries_of: dict[Move, list[int]] = {(): []}
        support_of: list[int] = []
        offsets: list[int] = []
        drives: list[int] = []
        start = 0
        for summand, number, support in self._terms:
            varied = [generator.varied[summand - 1][support]] if summand else []
            used = np.zeros(math.prod(counts := generator.counts_at(support)), dtype=bool)
            for part in [generator.parts[drive] for drive in varied] or fixed:
                if support in part:
                    sizes = np.abs(by_shift(part[support], counts)).max(1)
                    used |= sizes > 1e-12 * sizes.max()
            for code, shifts in enumerate(np.ndindex(counts)):
                move = tuple((k, shift) for k, shift in zip(support, shifts, strict=True) if shift)
                if used[code] or len(move) <= 1 or generator.frame:
                    self.entries_of.setdefault(move, []).append(len(offsets))
                    support_of.append(number)
                    offsets.append(start + code * len(used))
                    drives += varied
            start += len(used) ** 2
        self.moves = [move for move in self.entries_of if move]
        self.last_spins = [supports[number][-1] for number in support_of]
        self._sum_entries = SparseSum(list(self.entries_of.values()))
        self._codes = SparseSum(supports)
        masks = np.zeros((len(self.entries_of), generator.size))
        for mask, move in zip(masks, self.entries_of, strict=True):
            mask[[k for k, _ in move]] = [shift for _, shift in move]
        self._counts = {support: generator.counts_at(support) for support in supports}
        digits = [math.prod(self._counts[s][k + 1 :]) for s in supports for k in range(len(s))]
        attach(self, support_of=support_of, offsets=offsets, drives=drives)
        attach(self, torch.uint8, masks=masks)
        attach(self, torch.float32, digits=digits, values=[])

    def load(self, summands: Sequence[Blocks]) -> None:
        """Use these blocks of L in the calls that follow."""
        blocks = (by_shift(summands[k][s], self._counts[s]).ravel() for k, _, s in self._terms)
        flat = np.concatenate([np.zeros(0), *blocks])
        self.values = torch.as_tensor(flat, dtype=torch.float32, device=self.masks.device)

    def forward(self, samples: Tensor, weights: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """L[a, b] as `[1 + moves, batch]`, with L[a, a] first. Then the `[entries, batch]`.

        In a family, `weights[drives, batch]` are those of the samples' members.
        """
        codes = self._codes(samples.T.float().contiguous(), self.digits).long()
        entries = self.values[codes.index_select(0, self.support_of) + self.offsets[:, None]]
        if len(self.drives):
            assert weights is not None
            entries[-len(self.drives) :] *= weights[self.drives]
        return self._sum_entries(entries), entries
