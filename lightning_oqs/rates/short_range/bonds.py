"""The flux from the bonds that end at, begin at or pass each token: Eqs. (D12) to (D14)."""

import math
from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor, nn

from lightning_oqs.networks.base import FastNeighbours
from lightning_oqs.networks.outcomes import one_hot, reordered
from lightning_oqs.networks.sparse import SparseSum, attach, members_of
from lightning_oqs.physics.generator.blocks import Generator, Support
from lightning_oqs.rates.blocks import SampleBlocks
from lightning_oqs.rates.short_range.passing_bonds import PassingBonds


class Bonds(nn.Module):
    """Bonds (i, j) whose first sites have one number of outcomes, and whose second ones too.

    Args:
        generator: L.
        kept: For each (k, i), the number of qₖ(x; i→c) among those that the estimator keeps.
        bonds: Their sites.

    Attributes:
        ends: `[2, bond]`, the spins i and j.
        kept_at_end: `[bond]`, the number of qⱼ(z; i→c).
        blocks: The loaded Lᵢⱼ.
        passing: Those that pass at least one token, in groups of equal length.
        floats: The size of the largest arrays for one sample.
    """

    ends: Tensor
    kept_at_end: Tensor

    def __init__(
        self, generator: Generator, kept: dict[tuple[int, int], int], bonds: Sequence[Support]
    ) -> None:
        super().__init__()
        self._shape = generator.counts_at(bonds[0])
        self.blocks = SampleBlocks(generator, bonds, self._shape)
        lengths = sorted({j - i - 1 for i, j in bonds} - {0})
        groups = [PassingBonds(generator.counts, kept, bonds, length) for length in lengths]
        self.passing = cast(list[PassingBonds], nn.ModuleList(groups))
        tokens = len({(k, i) for i, j in bonds for k in range(i + 1, j + 1)})
        slopes = [math.prod(group.axes[2:]) for group in groups]
        self.floats = tokens * max([4 * math.prod(self._shape), *slopes]) + 1
        self._sum_at_i, self._sum_at_j = (
            SparseSum(members_of(sites, generator.size)) for sites in zip(*bonds, strict=True)
        )
        attach(self, ends=[*zip(*bonds, strict=True)], kept_at_end=[kept[j, i] for i, j in bonds])

    def forward(
        self,
        network: FastNeighbours,
        weights: Tensor | None,
        samples: Tensor,
        kept: Tensor,
        conditionals: Tensor,
        credited: float,
    ) -> Tensor:
        """`[k, x, batch]`: their flux. The arguments are those of `PassingBonds.forward`.

        Each end of a bond needs a joint distribution `[bond, c, z, batch]` of its two spins. That
        for token j, in (D12), is qᵢ(aᵢ) Wⱼ(i→c) qⱼ(z; i→c). That for token i is the bracket of
        (D22). Both are qᵢ(c) qⱼ(z; i→c) if the bond passes no token.
        """
        (count_i, count_j), drawn = self._shape, samples.T.long()[self.ends]
        index_i, index_j = network.outcome_space.in_outcome_order(drawn, self.ends)
        q_i = conditionals[self.ends[0], :count_i]
        q_j = kept[self.kept_at_end, :count_i, :count_j]
        q_j = reordered(q_j, index_i[:, :count_i], index_j[:, :count_j])
        joint_for_j = q_i[:, :, None] * q_j
        joint_for_i, flux = joint_for_j.clone(), torch.zeros_like(conditionals)
        if self.passing:
            scaled = one_hot(drawn[0], count_i) / q_i
            rows = self.blocks.times(scaled, weights, lambda blocks: self._traced(blocks).mT)
        for group in self.passing:
            which = group.numbers
            joint_for_j[which], joint_for_i[which], passing = group(
                network, samples, kept, conditionals, q_j[which], rows[which], credited
            )
            flux[:, : passing.shape[1]] += passing  # (D14)
        ending = self.blocks.times(joint_for_j.flatten(1, 2), weights).unflatten(1, self._shape)
        ending = ending.gather(1, drawn[0, :, None, None].expand(-1, 1, count_j, -1))[:, 0]
        ending = ending / q_i.gather(1, drawn[0, :, None])  # (D12)
        beginning = self.blocks.times(joint_for_i.flatten(1, 2), weights, self._traced)  # (D13)
        flux[:, :count_i] += self._sum_at_i(beginning.flatten(1)).unflatten(1, (count_i, -1))
        flux[:, :count_j] += self._sum_at_j(ending.flatten(1)).unflatten(1, (count_j, -1))
        return flux

    def _traced(self, blocks: Tensor) -> Tensor:
        """`[bond, a, (c, z)]`: Bᵢⱼ of (D5)."""
        return blocks.unflatten(1, self._shape).sum(2)
