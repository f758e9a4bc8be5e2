"""Connected correlations of pairs of spins, in memory that does not grow with the pairs."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from lightning_oqs.networks.sparse import attach
from lightning_oqs.physics.observables.quantities import Pairs

_PAIRS_AT_ONCE = 256
# The later spin of a pair is cleared of the draws of this many spins before it: the most that fit.
_SPANS = (0, 2, 8, 32)


class Correlations(nn.Module):
    """Both spins of a pair are centred before they are multiplied, so a product state reads 0.

    The later spin enters by its conditional mean. That follows the draws just before it, whose
    surprises have no correlation with any earlier spin. Their linear part is taken off as noise.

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
        size, batch = len(drawn) // 4, rows.shape[1]
        spans = [span for span in _SPANS if span < size - 1] or [0]
        cleared = _cleared(conditional, drawn - conditional, spans)
        found = rows.new_zeros(len(self._counts), batch)
        for site_rows in self.site_rows:
            centres = torch.empty_like(means).scatter_(0, site_rows, means)[:, None]
            early, late = drawn - centres, (cleared - centres).flatten(0, 1)
            ordered = site_rows[self.ends].sort(1).values
            gaps = ordered[:, 1] // 4 - ordered[:, 0] // 4
            for span in spans[1:]:
                ordered[:, 1] += 4 * size * (gaps > span)
            for total, pairs in zip(found, ordered.split(self._counts), strict=True):
                for part in pairs.split(_PAIRS_AT_ONCE):
                    total += (early[part[:, 0]] * late[part[:, 1]]).sum(0) / len(pairs)
        # Centring on the batch's own means takes one sample's worth from a covariance.
        return found * batch / max(batch - 1, 1) / len(self.site_rows)


def _cleared(conditional: Tensor, innovations: Tensor, spans: Sequence[int]) -> Tensor:
    """`[spans, rows, batch]`: the conditional means, less their regression on recent surprises.

    Each half of the batch uses the slopes of the other, so that the fit brings no bias.
    """
    position = torch.arange(len(conditional), device=conditional.device) // 4
    gaps, halves = position[:, None] - position, []
    centred = conditional - conditional.mean(1, keepdim=True)
    split = [rows.tensor_split(2, 1) for rows in (conditional, innovations, centred)]
    for own, other in ((0, 1), (1, 0)):
        noise, count = split[1][other], split[1][other].shape[1]
        # The row of the identity has no surprise.
        variances = noise.square().sum(1) + 4 * spans[-1] + 1e-3 * count + 1
        slopes = split[2][other] @ noise.T / variances * (gaps > 0)
        fitted = [(slopes * (gaps <= span)) @ split[1][own] for span in spans[1:]]
        halves.append(torch.stack([split[0][own], *(split[0][own] - part for part in fitted)]))
    return torch.cat(halves, 2)
