"""The outcomes of the sites, and the two ways in which an axis can list them.

A site of d levels has d² outcomes. They form a group under the addition of `weyl.shift_table`,
which is XOR for a spin ½. An axis is *by outcome* if its entry x belongs to the outcome x. It is
*by shift* if its entry s belongs to the outcome a + s, where a is the outcome that was drawn. The
network evaluates neighbours by shift, so that one list of changes serves all samples. The blocks of
L are by outcome.

Such an axis is as long as the largest site needs. The further entries of a smaller site are
*padding*. They come last in either order, have the probability `PADDING`, and are never drawn. A
shift that a site lacks leaves its outcome as it is.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from lightning_oqs.networks.sparse import attach
from lightning_oqs.weyl import shift_table

PADDING = 1e-12  # It is not 0, so that ratios and logarithms of probabilities stay finite.


class Outcomes(nn.Module):
    """The outcomes of sites with these `dimensions`.

    In the methods, `sites` has the shape of `outcomes` without its last axis, the batch, or
    broadcasts to that. By default the first axis of `outcomes` runs over all sites.

    Attributes:
        counts: The number of outcomes of each site. `lengths` is the same as a tensor.
        most: The largest count, which is the length of an axis.
        is_mixed: Whether any site has padding.
        exists: `[n, most]`, false for padding.
        shifted: `[n, a, s]`, the outcome that an axis by shift has at s.
        shift_to: `[n, a, x]`, the s at which it has the outcome x.
    """

    lengths: Tensor
    exists: Tensor
    shifted: Tensor
    shift_to: Tensor

    def __init__(self, dimensions: Sequence[int]) -> None:
        super().__init__()
        self.counts = [d * d for d in dimensions]
        self.most, self.is_mixed = max(self.counts), len(set(self.counts)) > 1
        shifted = np.tile(np.arange(self.most), (len(dimensions), self.most, 1))
        for table, d in zip(shifted, dimensions, strict=True):
            table[: d * d, : d * d] = shift_table(d)
        attach(self, lengths=self.counts, shifted=shifted, shift_to=shifted.argsort(2))
        attach(self, torch.bool, exists=np.arange(self.most) < np.c_[self.counts])

    def after(self, outcomes: Tensor, shifts: Tensor, sites: Tensor) -> Tensor:
        """a + s, for three tensors that broadcast together."""
        if self.most == 4:
            return outcomes ^ shifts
        shifts = shifts * (shifts < self.lengths[sites])
        return self.shifted[sites, outcomes.long(), shifts.long()].to(outcomes.dtype)

    def in_shift_order(self, outcomes: Tensor, sites: Tensor | None = None) -> Tensor:
        """`[·, s, batch]`: the index that gathers an axis by shift from one by outcome."""
        return self._rows(self.shifted, outcomes, sites)

    def in_outcome_order(self, outcomes: Tensor, sites: Tensor | None = None) -> Tensor:
        """`[·, x, batch]`: the index that gathers an axis by outcome from one by shift."""
        return self._rows(self.shift_to, outcomes, sites)

    def by_outcome(self, by_shift: Tensor, outcomes: Tensor, sites: Tensor | None = None) -> Tensor:
        """Reorder `[·, s, batch]`, for the drawn `outcomes[·, batch]`."""
        return by_shift.gather(-2, self.in_outcome_order(outcomes, sites))

    def _rows(self, table: Tensor, outcomes: Tensor, sites: Tensor | None) -> Tensor:
        if self.most == 4:  # Each shift is then its own inverse, and XOR is faster than a table.
            return outcomes.unsqueeze(-2) ^ torch.arange(4, device=outcomes.device)[:, None]
        if sites is None:
            sites = torch.arange(len(table), device=table.device)
        rows = self.most * sites[..., None] + outcomes
        return nn.functional.embedding(rows, table.flatten(0, 1)).mT.contiguous()


def reordered(values: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Gather two axes of `[·, a, b, batch]` at once, each with an index `[·, ·, batch]`."""
    index = values.shape[-2] * first.unsqueeze(-2) + second.unsqueeze(-3)
    return values.flatten(-3, -2).gather(-2, index.flatten(-3, -2)).view_as(index)


def one_hot(outcomes: Tensor, count: int) -> Tensor:
    """`[·, x, batch]`: δ(x, a) for x < `count`, and the drawn outcomes a."""
    return (outcomes.unsqueeze(-2) == torch.arange(count, device=outcomes.device)[:, None]).float()
