"""Connected correlations of pairs of spins, in memory that does not grow with the pairs."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from lightning_oqs.networks.sparse import attach
from lightning_oqs.physics.observables import Pairs

_PAIRS_AT_ONCE = 4096


class Correlations(nn.Module):
    """Both spins of a pair are centred before they are multiplied, so a product state reads 0.

    Args:
        correlations: What to measure.
        places: `[orders][n]`, the position of each site in each of the network's reading orders.
    """

    ends: Tensor
    site_rows: Tensor

    def __init__(self, correlations: Sequence[Pairs], places: Sequence[Sequence[int]]) -> None:
        super().__init__()
        self._counts = [len(pairs.sites) for pairs in correlations]
        ends = [4 * pairs.sites + pairs.letters for pairs in correlations]
        # Row 4k + w belongs to σ_w at site or position k.
        site_rows = np.add.outer(4 * np.array(places), np.arange(4)).reshape(len(places), -1)
        attach(self, ends=np.concatenate([np.zeros((0, 2), dtype=int), *ends]), site_rows=site_rows)

    def exact(self, words: Tensor) -> Tensor:
        """From the means of all 4ⁿ Pauli words."""
        rows = self.site_rows[0, self.ends]
        index = rows % 4 << 2 * (self.site_rows.shape[1] // 4 - 1 - rows // 4)
        connected = words[index.sum(1)] - words[index].prod(1)
        return torch.stack([part.mean() for part in connected.split(self._counts)])

    def forward(self, rows: Tensor) -> Tensor:
        """`[correlations, batch]`, from the rows of drawn spins and then of conditional means."""
        drawn, conditional = rows.chunk(2)
        means = conditional.mean(1)[self.site_rows].mean(0)
        batch = rows.shape[1]
        found = rows.new_zeros(len(self._counts), batch)
        for site_rows in self.site_rows:
            centres = torch.empty_like(means).scatter_(0, site_rows, means)[:, None]
            early, late = drawn - centres, conditional - centres
            ordered = site_rows[self.ends].sort(1).values
            for total, pairs in zip(found, ordered.split(self._counts), strict=True):
                for part in pairs.split(_PAIRS_AT_ONCE):
                    total += (early[part[:, 0]] * late[part[:, 1]]).sum(0) / len(pairs)
        # Centring on the batch's own means takes one sample's worth from a covariance.
        return found * batch / max(batch - 1, 1) / len(self.site_rows)
