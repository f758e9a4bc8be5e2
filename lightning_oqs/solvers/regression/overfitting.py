"""How much better a fit matches its own samples than others: Eq. (D50) of docs/derivation.md."""

import torch
from torch import Tensor

from lightning_oqs import ranks


def overfitting(before: Tensor, after: Tensor, unseen: int) -> float:
    """The mean residual of the first `unseen` samples over that of the fitted ones, minus 1.

    `before` and `after` hold each sample's residual at the start and at the end of the fit. Some
    samples are simply harder than others. The first residual shows that, and is known before the
    fit has seen any of them. So it serves as a control variate.
    """
    centred = before[unseen:] - before[unseen:].mean()
    slope = (centred * after[unseen:]).sum() / centred.square().sum().clamp(min=1e-30)
    adjusted = after - slope * before
    gap = adjusted[:unseen].mean() - adjusted[unseen:].mean()
    gap, usual = ranks.mean(torch.stack([gap, after[unseen:].mean()])).tolist()
    return gap / (usual + 1e-30)
