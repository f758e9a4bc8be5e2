"""The equations of motion of all pairs of spins at once, evaluated on samples.

Let s_i(a) be the value of a Pauli operator of spin i on the outcomes a. Its time derivative, or
velocity, is the mean of v_i(b) = Σ_a s_i(a) L(a, b), and for a connected correlation

    d/dt (⟨s_i s_j⟩ - ⟨s_i⟩⟨s_j⟩) = Cov(v_i, s_j) + Cov(s_i, v_j) + ⟨g_ij⟩,
    g_ij(b) = Σ_a (s_i(a) - s_i(b)) (s_j(a) - s_j(b)) L(a, b).

All covariances are one matrix product, and only blocks of L that act on both spins add to g_ij.
"""

import itertools
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_oqs.measuring.batch import SampleBatch
from lightning_oqs.networks.chunks import chunk_sizes
from lightning_oqs.physics.generator.blocks import Support
from lightning_oqs.physics.observables.derived import OfPairs
from lightning_oqs.physics.observables.quantities import Quantity

_GROUPS = 8  # The scatter between this many groups of samples gives the standard errors.


class _Tables(NamedTuple):
    """The blocks of L on k spins. The last axis of `velocities` and `joint` is their outcome b.

    Attributes:
        supports: `[blocks, k]`.
        velocities: `[blocks, k, 3, 4^k]`, each block's part of v_i for X, Y and Z.
        joint: `[blocks, k, 3, k, 3, 4^k]`, its part of g_ij.
    """

    supports: Tensor
    velocities: Tensor
    joint: Tensor


def is_of_pairs(quantity: Quantity) -> bool:
    """Whether `PairVelocities` can give its velocity."""
    function = quantity.column and quantity.column.function
    return bool(quantity.pairs) or (isinstance(function, OfPairs) and function.is_smooth)


class PairVelocities:
    """d/dt of correlations, structure factors and moments. Call `add` for each batch of samples.

    Args:
        quantities: For each of them, `is_of_pairs` must hold.
        blocks: Those of L, in the network's frame.
        pauli_values: `[n, outcome, letter]`, in the laboratory frame.
        count: How many samples there will be in all.

    Attributes:
        found: The velocities of the quantities, from each of several equal groups of samples.
    """

    def __init__(
        self,
        quantities: Sequence[Quantity],
        blocks: dict[Support, np.ndarray],
        pauli_values: Tensor,
        count: int,
    ) -> None:
        self._quantities, self._count = quantities, count
        sizes = dict.fromkeys(map(len, blocks))
        self._tables = [_tables(size, blocks, pauli_values) for size in sizes]
        self.found: list[np.ndarray] = []

    def add(self, batch: SampleBatch) -> None:
        for group in batch.split(-(-_GROUPS * batch.size // self._count)):
            by_token = batch.means, *self._velocities(group.outcomes.long(), group.drawn[:, 1:])
            by_site = (batch.by_site(values).double().cpu().numpy() for values in by_token)
            self.found.append(self._of_quantities(*by_site))

    def _of_quantities(self, one: np.ndarray, d_one: np.ndarray, d_two: np.ndarray) -> np.ndarray:
        derivative = cache(lambda function: _derivative(function, one, d_one, d_two))
        found = []
        for quantity in self._quantities:
            if column := quantity.column:
                found.append(derivative(column.function)[column.number])
            elif pairs := quantity.pairs:
                (v, w), (i, j) = pairs.letters, pairs.sites.T
                found.append(d_two[v, i, w, j].mean())
        return np.array(found)

    def _velocities(self, outcomes: Tensor, spins: Tensor) -> tuple[Tensor, Tensor]:
        """d⟨σ_i⟩/dt as `[4, n]`, and d/dt of the connected correlations as `[4, n, 4, n]`."""
        size, _, batch = spins.shape
        velocities, joint = torch.zeros_like(spins), spins.new_zeros(size, size, 3, 3)
        for tables in self._tables:
            sites = tables.supports.shape[1]
            together = max(1, chunk_sizes(spins.device).floats // (sites * batch))
            for supports, single, double in zip(*(t.split(together) for t in tables), strict=True):
                index = outcomes[supports[:, 0]]
                for column in supports.T[1:]:
                    index = 4 * index + outcomes[column]
                found = single.flatten(1, 2).gather(2, index[:, None].expand(-1, 3 * sites, -1))
                velocities.index_add_(0, supports.flatten(), found.view(-1, 3, batch))
                if sites > 1:
                    counts = spins.new_zeros(len(index), single.shape[-1])
                    counts.scatter_add_(1, index, spins.new_ones(()).expand_as(index))
                    means = torch.einsum("bivjwo,bo->bijvw", double, counts / batch)
                    joint.index_put_((supports[..., None], supports[:, None]), means, True)
        centred = spins - spins.mean(2, keepdim=True)
        covariance = torch.einsum("ivb,jwb->viwj", velocities, centred) / max(batch - 1, 1)
        connected = covariance + covariance.permute(2, 3, 0, 1) + joint.permute(2, 0, 3, 1)
        pad = torch.nn.functional.pad  # The velocity of the identity is 0.
        return pad(velocities.mean(2).T, (0, 0, 1, 0)), pad(connected, (0, 0, 1, 0, 0, 0, 1, 0))


def _derivative(f: OfPairs, one: np.ndarray, d_one: np.ndarray, d_two: np.ndarray) -> np.ndarray:
    """df/dt, from ⟨σ_i⟩ and the time derivatives of ⟨σ_i⟩ and of the connected correlations.

    A central difference is exact, since f is linear in ⟨σ_i σ_j⟩ and at most quadratic in ⟨σ_i⟩.
    """
    used = f.letters
    product = np.multiply.outer(d_one[used], one[used])
    two = d_two[used][:, :, used] + product + product.transpose(2, 3, 0, 1)
    two *= 1 - np.eye(one.shape[1])[:, None]
    ahead = f.values(f.means(one + d_one, two))
    behind = f.values(f.means(one - d_one, -two))
    return (ahead - behind) / 2


def _tables(spins: int, blocks: dict[Support, np.ndarray], pauli_values: Tensor) -> _Tables:
    """The tables of the blocks that act on this number of spins."""
    supports, device = [s for s in blocks if len(s) == spins], pauli_values.device
    sites = torch.tensor(supports, device=device)
    matrices = torch.as_tensor(np.stack([blocks[s] for s in supports])).to(pauli_values)
    outcomes = torch.tensor(list(itertools.product(range(4), repeat=spins)), device=device)
    values = pauli_values[sites[..., None], outcomes.T, 1:].mT.flatten(1, 2)
    velocities = values @ matrices
    products = (values[:, :, None] * values[:, None]) @ matrices[:, None]
    cross = velocities[:, :, None] * values[:, None]
    joint = products - cross - cross.transpose(1, 2)
    return _Tables(
        sites, velocities.unflatten(1, (spins, 3)), joint.view(len(sites), spins, 3, spins, 3, -1)
    )
