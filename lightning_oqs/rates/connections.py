"""The rows of L at a batch of samples: their neighbours b and the entries L[a, b]."""

import itertools

import numpy as np
import torch
from torch import Tensor, nn

from lightning_oqs.networks.neighbours import Move
from lightning_oqs.networks.sparse import SparseSum, attach
from lightning_oqs.physics.generator.blocks import Blocks, Generator, Support


def by_shift(block: np.ndarray) -> np.ndarray:
    """`[s, a]`: block[a, a XOR s]."""
    codes = np.arange(len(block))
    return block[codes, codes ^ codes[:, None]]


class Connections(nn.Module):
    """Every way in which L changes outcomes. Blocks that overlap share their common moves.

    Attributes:
        moves: The distinct moves. The empty one, the diagonal of L, is not among them.
        sources: For each move, the entries that add up to its coefficient, with their supports.
        masks: `[moves, n]`, what each move XORs onto a sample.
    """

    masks: Tensor
    support_of: Tensor
    offsets: Tensor
    digits: Tensor
    values: Tensor

    def __init__(self, generator: Generator, supports: list[Support]) -> None:
        super().__init__()
        self._supports = supports
        members: dict[Move, list[int]] = {}
        entries: list[tuple[int, int]] = []
        self.diagonal_entries = []
        offset = 0
        for number, support in enumerate(supports):
            blocks = [part[support] for part in generator.parts if support in part]
            sizes = [np.abs(by_shift(block)).max(1) for block in blocks]
            used = np.any([size > 1e-12 * size.max() for size in sizes], 0)
            for code, shifts in enumerate(itertools.product(range(4), repeat=len(support))):
                move = tuple((k, shift) for k, shift in zip(support, shifts, strict=True) if shift)
                if not move:
                    self.diagonal_entries.append(len(entries))
                elif used[code] or len(move) == 1 or generator.frame:
                    members.setdefault(move, []).append(len(entries))
                else:
                    continue
                entries.append((number, offset + code * len(used)))
            offset += len(used) ** 2
        self.moves = list(members)
        self.sources = [
            [(entry, supports[entries[entry][0]]) for entry in own] for own in members.values()
        ]
        self._sum_entries = SparseSum(list(members.values()))
        self._codes = SparseSum(supports)
        masks = np.zeros((len(members), generator.size))
        for mask, move in zip(masks, self.moves, strict=True):
            mask[[k for k, _ in move]] = [shift for _, shift in move]
        attach(self, torch.uint8, masks=masks)
        attach(
            self, support_of=[number for number, _ in entries], offsets=[at for _, at in entries]
        )
        digits = [4.0**k for support in supports for k in reversed(range(len(support)))]
        attach(self, torch.float32, digits=digits, values=[])

    def load(self, blocks: Blocks) -> None:
        """Take the blocks of L at some time."""
        flat = np.concatenate([np.zeros(0), *(by_shift(blocks[s]).ravel() for s in self._supports)])
        self.values = torch.as_tensor(flat, dtype=torch.float32, device=self.masks.device)

    def forward(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        """L[a, b] as `[moves, batch]`, and the entries `[·, batch]` that hold each diagonal."""
        codes = self._codes(samples.T.float().contiguous(), self.digits).long()
        entries = self.values[codes.index_select(0, self.support_of) + self.offsets[:, None]]
        return self._sum_entries(entries), entries
