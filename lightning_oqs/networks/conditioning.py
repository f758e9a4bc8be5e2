"""The parameters of a family of systems, as an input of each token."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

_INITIAL_SCALE = 0.4  # The standard deviation of the initial weights.


class Inputs(NamedTuple):
    """Which variables each token depends on. Checkpoints store this with the weights.

    An input is Chebyshev's polynomial T_d(z) of one variable z.

    Attributes:
        variables: `[n, inputs]`, the number of z.
        degrees: `[n, inputs]`, d.
        slots: `[n, inputs]`, the row of weights that the input uses. Inputs in the same relative
            position share one.
        priors: `[slots]`, a factor on each row, which sets how fast it learns.
    """

    variables: Tensor
    degrees: Tensor
    slots: Tensor
    priors: Tensor


class ParameterEmbedding(nn.Module):
    """e_k = Σ prior · weight · T_d(z), summed over the inputs of token k."""

    variables: Tensor
    degrees: Tensor
    slots: Tensor
    priors: Tensor

    def __init__(self, inputs: Inputs, width: int) -> None:
        super().__init__()
        for name, tensor in inputs._asdict().items():
            self.register_buffer(name, tensor.clone())
        self._highest = int(inputs.degrees.max())
        self.weight = nn.Parameter(_INITIAL_SCALE * torch.randn(len(inputs.priors), width))

    @property
    def inputs(self) -> Inputs:
        return Inputs._make(getattr(self, name) for name in Inputs._fields)

    def forward(self, draws: Tensor) -> Tensor:
        """`[n, width, members]`, from `[members, variables]`."""
        z = draws.T.to(self.weight)
        polynomials = [torch.ones_like(z), z]
        for _ in range(self._highest - 1):
            polynomials.append(2 * z * polynomials[-1] - polynomials[-2])
        features = functional.embedding(
            self.degrees * len(z) + self.variables, torch.cat(polynomials)
        )
        return functional.embedding(self.slots, self.priors[:, None] * self.weight).mT @ features
