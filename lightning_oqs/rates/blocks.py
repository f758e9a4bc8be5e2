"""The blocks of L on single spins or on bonds, as they act on the samples of a family."""

import math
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
        supports: All of the same length.
        shape: The outcomes of each of their sites. The blocks of smaller sites are padded with 0.

    Attributes:
        blocks: `[summands, supports, outcomes, outcomes]`: B₀, and then each B′.
        drives: `[summands - 1, supports]`, the drive whose weight each B′ has.
    """

    blocks: Tensor
    drives: Tensor

    def __init__(
        self, generator: Generator, supports: Sequence[Support], shape: tuple[int, ...]
    ) -> None:
        super().__init__()
        self._supports, self._shape = supports, shape
        self._counts = [*map(generator.counts_at, supports)]
        varied = [own for own in generator.varied if not own.keys().isdisjoint(supports)]
        drives = [[own.get(support, 0) for support in supports] for own in varied]
        attach(self, drives=np.reshape(drives, (len(varied), len(supports))))
        attach(self, torch.float32, blocks=[])

    def load(self, summands: Sequence[Blocks]) -> None:
        outer, size = (1 + len(self.drives), len(self._supports)), math.prod(self._shape)
        blocks = np.zeros((*outer, *self._shape * 2), dtype=np.float32)
        for loaded, summand in zip(blocks, summands, strict=False):
            for block, support, counts in zip(loaded, self._supports, self._counts, strict=True):
                if support in summand:
                    block[*map(slice, counts * 2)] = summand[support].reshape(counts * 2)
        self.blocks = torch.as_tensor(blocks).view(*outer, size, size).to(self.blocks)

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
