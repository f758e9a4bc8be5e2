"""Turns samples into others that the symmetries of a system make equally likely."""

import torch
from torch import Tensor, nn

from lightning_oqs.networks.sparse import attach
from lightning_oqs.physics.generator.symmetry import Symmetries


class SymmetryAugmentation(nn.Module):
    """Permutes the spins of a sample and XORs its outcomes. `len` counts the symmetries."""

    permutations: Tensor
    flips: Tensor

    def __init__(self, symmetries: Symmetries, move_sites: bool) -> None:
        super().__init__()
        permutations, flips = symmetries.elements(move_sites)
        attach(self, permutations=permutations)
        attach(self, torch.uint8, flips=flips)

    def __len__(self) -> int:
        return len(self.flips)

    def forward(self, samples: Tensor, which: Tensor) -> tuple[Tensor, Tensor]:
        """Each sample under the symmetry of its number in `which`, and the XOR of that symmetry."""
        flips = self.flips[which]
        return samples.gather(1, self.permutations[which]) ^ flips[:, None], flips
