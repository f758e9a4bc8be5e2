"""Turns samples into others that the symmetries of a system make equally likely."""

import torch
from torch import Tensor, nn

from lightning_oqs.equation import Equation
from lightning_oqs.networks.sparse import attach


class SymmetryAugmentation(nn.Module):
    """Permutes the spins of a sample and XORs its outcomes. `len` counts the symmetries.

    In a family, the draws of the sites and bonds move with the spins.
    """

    permutations: Tensor
    of_variables: Tensor
    flips: Tensor

    def __init__(self, equation: Equation, move_sites: bool) -> None:
        super().__init__()
        permutations, flips = equation.symmetries.elements(move_sites)
        of_variables = list(map(equation.is_symmetry.of_variables, permutations))
        attach(self, permutations=permutations, of_variables=of_variables)
        attach(self, torch.uint8, flips=flips)

    def __len__(self) -> int:
        return len(self.flips)

    def forward(self, samples: Tensor, draws: Tensor, which: Tensor) -> tuple[Tensor, ...]:
        """The samples and their draws under the symmetries `which`, and the XOR of each."""
        flips = self.flips[which]
        images = samples.gather(1, self.permutations[which]) ^ flips[:, None]
        return images, draws.gather(1, self.of_variables[which]), flips
