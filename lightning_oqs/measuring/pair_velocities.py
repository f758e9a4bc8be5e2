"""The equations of motion of all pairs of spins at once, evaluated on samples.

Let s_i(a) be the value of a letter of site i on the outcomes a. Its time derivative, or
velocity, is the mean of v_i(b) = Σ_a s_i(a) L(a, b), and for a connected correlation

    d/dt (⟨s_i s_j⟩ - ⟨s_i⟩⟨s_j⟩) = Cov(v_i, s_j) + Cov(s_i, v_j) + ⟨g_ij⟩,
    g_ij(b) = Σ_a (s_i(a) - s_i(b)) (s_j(a) - s_j(b)) L(a, b).

All covariances are one matrix product, and only blocks of L that act on both spins add to g_ij.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_oqs.measuring.batch import SampleBatch
from lightning_oqs.networks.chunks import chunk_sizes
from lightning_oqs.physics.generator.blocks import Blocks
from lightning_oqs.physics.observables.derived import OfPairs
from lightning_oqs.physics.observables.quantities import Quantity

_GROUPS = 8  # The scatter between this many groups of samples gives the standard errors.


class _Tables(NamedTuple):
    """The blocks of L on k sites with the same `counts`. The last axis is their outcome b.

    Attributes:
        supports: `[blocks, k]`.
        velocities: `[blocks, k, letter, b]`, each block's part of v_i for all letters but I.
        joint: `[blocks, k, letter, k, letter, b]`, its part of g_ij for the letters in use.
    """

    counts: tuple[int, ...]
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
        counts: The number of outcomes at each token.
        basis_values: `[n, outcome, letter]`, in the laboratory frame.
        count: How many samples there will be in all.

    Attributes:
        found: The velocities of the quantities, from each of several equal groups of samples.
    """

    def __init__(
        self,
        quantities: Sequence[Quantity],
        blocks: Blocks,
        counts: Sequence[int],
        basis_values: Tensor,
        count: int,
    ) -> None:
        self._quantities, self._count = quantities, count
        parts: Any = [q.pairs or (q.column and q.column.function) for q in quantities]
        self._letters = sorted({letter for part in parts for letter in part.letters} - {0})
        groups: dict[tuple[int, ...], Blocks] = defaultdict(dict)
        for support, block in blocks.items():
            groups[tuple(counts[k] for k in support)][support] = block
        self._tables = [_tables(*group, basis_values, self._letters) for group in groups.items()]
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
                found.append(pairs.of(d_two[pairs.letters][:, :, pairs.letters]))
        return np.array(found)

    def _velocities(self, outcomes: Tensor, spins: Tensor) -> tuple[Tensor, Tensor]:
        """d⟨σ_i⟩/dt as `[letter, n]`, and that of the covariances as `[letter, n, letter, n]`.

        The second is 0 for the letters that no quantity uses.
        """
        (size, letters, batch), used = spins.shape, outcomes.new_tensor(self._letters)
        velocities, joint = torch.zeros_like(spins), spins.new_zeros(size, size, *[len(used)] * 2)
        for counts, *tables in self._tables:
            sites = len(counts)
            together = max(1, 3 * chunk_sizes(spins.device).floats // (letters * sites * batch))
            for supports, single, double in zip(*(t.split(together) for t in tables), strict=True):
                index = outcomes[supports[:, 0]]
                for column, count in zip(supports.T[1:], counts[1:], strict=True):
                    index = count * index + outcomes[column]
                rows = index[:, None].expand(-1, letters * sites, -1)
                found = single.flatten(1, 2).gather(2, rows)
                velocities.index_add_(0, supports.flatten(), found.view(-1, letters, batch))
                if sites > 1:
                    tally = spins.new_zeros(len(index), single.shape[-1])
                    tally.scatter_add_(1, index, spins.new_ones(()).expand_as(index))
                    means = torch.einsum("bivjwo,bo->bijvw", double, tally / batch)
                    joint.index_put_((supports[..., None], supports[:, None]), means, True)
        centred = spins[:, used - 1] - spins[:, used - 1].mean(2, keepdim=True)
        covariance = torch.einsum("ivb,jwb->vwij", velocities[:, used - 1], centred)
        covariance /= max(batch - 1, 1)
        connected = spins.new_zeros(1 + letters, 1 + letters, size, size)
        connected[used[:, None], used] = (
            covariance + covariance.permute(1, 0, 3, 2) + joint.permute(2, 3, 0, 1)
        )
        means = torch.nn.functional.pad(velocities.mean(2).T, (0, 0, 1, 0))  # That of I is 0.
        return means, connected.transpose(1, 2)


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


def _tables(
    counts: tuple[int, ...], blocks: Blocks, basis_values: Tensor, letters: list[int]
) -> _Tables:
    sites = torch.tensor(list(blocks), device=basis_values.device)
    matrices = torch.as_tensor(np.stack([*blocks.values()])).to(basis_values)
    outcomes = sites.new_tensor(list(np.ndindex(counts)))
    values = basis_values[sites[..., None], outcomes.T, 1:].mT
    velocities = (values.flatten(1, 2) @ matrices).view(values.shape)
    values, used = (
        x[:, :, sites.new_tensor(letters) - 1].flatten(1, 2) for x in (values, velocities)
    )
    products = (values[:, :, None] * values[:, None]).flatten(1, 2) @ matrices
    cross = used[:, :, None] * values[:, None]
    joint = products.view_as(cross) - cross - cross.transpose(1, 2)
    return _Tables(
        counts, sites, velocities, joint.view(len(sites), *(len(counts), len(letters)) * 2, -1)
    )
