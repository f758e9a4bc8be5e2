"""The means of all spins and all pairs of spins, as one matrix product over the samples."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from lightning_oqs.networks.base import draw
from lightning_oqs.networks.distribution import Distribution
from lightning_oqs.physics.observables.derived import OfPairs

_PILOT_SAMPLES = 256


def spin_rows(
    state: Distribution, pauli_values: Tensor, count: int, random: torch.Generator
) -> tuple[Tensor, Tensor]:
    """`[count, n]` outcomes, and `[2, n, 4, count]`: their Pauli values and conditional means."""
    uniforms = torch.rand((count, state.size), generator=random, device=state.device)
    drawn, conditionals = draw(state.network, uniforms)
    means = torch.stack([conditional.T for conditional in conditionals])
    onehot = drawn.T[:, None] == torch.arange(4, device=state.device)[:, None]
    return drawn, pauli_values.mT @ torch.stack([onehot.float(), means])


def pair_means(
    functions: Sequence[OfPairs],
    state: Distribution,
    pauli_values: Tensor,
    blocks: int,
    count: int,
    random: torch.Generator,
) -> list[np.ndarray]:
    """For each function, its means in each of these many independent blocks of samples.

    The later spin of a pair enters by its conditional mean, less a centre that other samples gave.
    So the estimate has no bias, and none of the noise that a product state would show.
    """
    centres = spin_rows(state, pauli_values, _PILOT_SAMPLES, random)[1][1].mean(2).T
    places = state.places
    is_before = torch.ones(state.size, state.size, device=state.device).triu(1)[:, None]
    pieces = -(-count // (blocks * state.chunk))
    size, found = -(-count // (blocks * pieces)), [[0.0] * blocks for _ in functions]
    for piece, rows in enumerate(_pieces(state, pauli_values, blocks * pieces, size, random)):
        drawn, conditional = rows.transpose(1, 2)
        one = conditional.double().mean(2)
        by_site = one[:, places].mean(1).cpu().numpy()
        for function, sums in zip(functions, found, strict=True):
            used = function.letters
            late = conditional[used] - centres[used, :, None]
            two = torch.tensordot(drawn[used], late, ([2], [2])).double() / size
            two = (two + one[used, :, None, None] * centres[used]) * is_before
            two = two + two.permute(2, 3, 0, 1)
            two = torch.stack([two[:, at][..., at] for at in places]).mean(0)
            sums[piece % blocks] += function.means(by_site, two.cpu().numpy()) / pieces
    return [np.array(sums) for sums in found]


def _pieces(
    state: Distribution, pauli_values: Tensor, count: int, size: int, random: torch.Generator
) -> Iterator[Tensor]:
    """`count` batches of `size` samples, drawn as many at once as fit."""
    together = max(1, state.chunk // size)
    for first in range(0, count, together):
        drawn = size * min(together, count - first)
        yield from spin_rows(state, pauli_values, drawn, random)[1].split(size, -1)
