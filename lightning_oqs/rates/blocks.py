"""The blocks of L on single spins or on bonds, as they act on the samples of a family."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from lightning_oqs.networks.sparse import attach
from lightning_oqs.physics.generator.blocks import Blocks, Generator, Support


class SampleBlocks(nn.Module):
    """B = B₀ + Σ x B′ on each of some supports, where each sample has its own weights x.

    Args:
        generator: L.
        supports: All of the same number of `spins`.

    Attributes:
        blocks: `[summands, supports, 4^spins, 4^spins]`: B₀, and then each B′.
        drives: `[summands - 1, supports]`, the drive whose weight each B′ has.
    """

    blocks: Tensor
    drives: Tensor

    def __init__(self, generator: Generator, supports: Sequence[Support], spins: int) -> None:
        super().__init__()
        self._supports, self._size = supports, 4**spins
        varied = [own for own in generator.varied if not own.keys().isdisjoint(supports)]
        drives = [[own.get(support, 0) for support in supports] for own in varied]
        attach(self, drives=np.reshape(drives, (len(varied), len(supports))))
        attach(self, torch.float32, blocks=[])

    def load(self, summands: Sequence[Blocks]) -> None:
        shape = 1 + len(self.drives), len(self._supports), self._size, self._size
        blocks = np.zeros(shape, dtype=np.float32)
        for loaded, summand in zip(blocks, summands, strict=False):
            for number, support in enumerate(self._supports):
                if support in summand:
                    loaded[number] = summand[support]
        self.blocks = torch.as_tensor(blocks).to(self.blocks)

    def times(
        self,
        vectors: Tensor,
        weights: Tensor | None,
        linear: Callable[[Tensor], Tensor] = lambda blocks: blocks,
    ) -> Tensor:
        """`linear`(B) @ `vectors[supports, ·, batch]`, for the `weights[drives, batch]`."""
        total = linear(self.blocks[0]) @ vectors
        for blocks, drives in zip(self.blocks[1:], self.drives, strict=True):
            assert weights is not None
            total.addcmul_(linear(blocks) @ vectors, weights[drives, None])
        return total
