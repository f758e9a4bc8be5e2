"""The parameters of a family of systems, as an input of each token."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

# The standard deviations of the initial W, and of V times the root of the number of sines.
_LINEAR_SCALE, _SINE_SCALE = 0.4, 0.3


class Inputs(NamedTuple):
    """Which variables each token depends on. Checkpoints store this with the weights.

    An input is Chebyshev's polynomial T_d(z) of one variable z.

    Attributes:
        variables: `[n, inputs]`, the number of z.
        degrees: `[n, inputs]`, d.
        slots: `[n, inputs]`, the row of weights that the input uses. Inputs in the same relative
            position share one.
        priors: `[slots]`, a factor on each row, which sets how fast it learns.
        phases: `[sines]`, the fixed φ of `ParameterEmbedding`.
    """

    variables: Tensor
    degrees: Tensor
    slots: Tensor
    priors: Tensor
    phases: Tensor


class ParameterEmbedding(nn.Module):
    """e = W u + V sin(U u + φ), for the vector u of a token's inputs times their priors.

    A random field makes the phase of a coherence grow as a sum of draws times the time. The sines
    can follow that, where the blocks of the network would need polynomials of high degree.

    Attributes:
        weight: Wᵀ, with a row for each slot.
        frequencies: Uᵀ in the same way, or None if there are no sines.
        output: V, or None.
    """

    variables: Tensor
    degrees: Tensor
    slots: Tensor
    priors: Tensor
    phases: Tensor
    frequencies: nn.Parameter | None
    output: nn.Parameter | None

    def __init__(self, inputs: Inputs, width: int) -> None:
        super().__init__()
        for name, tensor in inputs._asdict().items():
            self.register_buffer(name, tensor.clone())
        self._highest = int(inputs.degrees.max())
        slots, sines = len(inputs.priors), len(inputs.phases)
        self.weight = nn.Parameter(_LINEAR_SCALE * torch.randn(slots, width))
        self.frequencies = self.output = None
        if sines:
            self.frequencies = nn.Parameter(torch.randn(slots, sines))
            self.output = nn.Parameter(_SINE_SCALE / math.sqrt(sines) * torch.randn(width, sines))

    @property
    def inputs(self) -> Inputs:
        return Inputs._make(getattr(self, name) for name in Inputs._fields)

    @torch.no_grad()
    def start_from(self, other: "ParameterEmbedding | None") -> None:
        """Give what `other` gives, which may be narrower, and 0 in all further channels."""
        self.weight.zero_()
        if self.output is not None:
            self.output.zero_()
        for name, weight in other.named_parameters() if other else ():
            self.get_parameter(name)[tuple(map(slice, weight.shape))] = weight

    def forward(self, draws: Tensor) -> Tensor:
        """`[n, width, members]`, from `[members, variables]`."""
        z = draws.T.to(self.weight)
        polynomials = [torch.ones_like(z), z]
        for _ in range(self._highest - 1):
            polynomials.append(2 * z * polynomials[-1] - polynomials[-2])
        u = functional.embedding(self.degrees * len(z) + self.variables, torch.cat(polynomials))
        linear = self._of_tokens(self.weight) @ u
        if self.frequencies is None or self.output is None:
            return linear
        sines = torch.baddbmm(self.phases[:, None], self._of_tokens(self.frequencies), u).sin()
        return torch.baddbmm(linear, self.output.expand(len(u), -1, -1), sines)

    def _of_tokens(self, by_slot: Tensor) -> Tensor:
        """`[n, ·, inputs]`: each token's matrix, which includes the priors."""
        return functional.embedding(self.slots, self.priors[:, None] * by_slot).mT
