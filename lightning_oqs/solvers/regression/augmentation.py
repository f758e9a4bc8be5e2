"""Turns samples into others that the symmetries of a system make equally likely."""

import numpy as np
import torch
from torch import Tensor, nn

from lightning_oqs.equation import Equation
from lightning_oqs.networks.outcomes import Outcomes
from lightning_oqs.networks.sparse import attach


class SymmetryAugmentation(nn.Module):
    """Permutes the spins of a sample and shifts its outcomes. `len` counts the symmetries.

    In a family, the draws of the sites and bonds move with the spins, and some may be reversed.
    """

    permutations: Tensor
    of_variables: Tensor
    signs: Tensor
    flips: Tensor

    def __init__(self, equation: Equation, move_sites: bool) -> None:
        super().__init__()
        permutations, flips = equation.symmetries.elements(move_sites)
        of_variables = signs = np.zeros((len(flips), 0))
        if equation.model.family.variables:
            of_variables = np.array(list(map(equation.is_symmetry.of_variables, permutations)))
            signs = np.array(list(map(equation.is_symmetry.reversal, permutations, flips.tolist())))
        attach(self, permutations=permutations, of_variables=of_variables, signs=signs)
        attach(self, torch.uint8, flips=flips)
        self._outcomes = Outcomes(equation.generator.dimensions)

    def __len__(self) -> int:
        return len(self.flips)

    def forward(self, samples: Tensor, draws: Tensor, which: Tensor) -> tuple[Tensor, ...]:
        """The samples and their draws under the symmetries `which`, and the flip of each."""
        flips = self.flips[which]
        sites = self.permutations[which]
        images = self._outcomes.after(samples.gather(1, sites), flips[:, None], sites)
        return images, draws.gather(1, self.of_variables[which]) * self.signs[which], flips

    def relabelled(self, values: Tensor, flips: Tensor) -> Tensor:
        """`[batch, n, x]` for images with these `flips`, if it has a value for each outcome x."""
        if values.shape[2] == 1 or self._outcomes.is_mixed:  # Mixed sites have no flips.
            return values
        return values.gather(2, self._outcomes.shift_to[0, flips.long(), None].expand_as(values))
