"""How much better a fit matches its own samples than others: Eq. (D50) of docs/derivation.md."""

import torch
from torch import Tensor

from lightning_oqs import ranks


def overfitting(before: Tensor, after: Tensor, count: int) -> float:
    """(⟨r - βr₀⟩ of the validation samples - the same of the fitted ones) / ⟨r⟩ of the fitted ones.

    The first `count` samples are the validation samples. `before` and `after` hold each sample's
    residual r₀ at the start of the fit, and r at its end. Some samples are simply harder than
    others, which r₀ shows before the fit has seen any of them. So r₀ is a control variate.
    """
    centred = before[count:] - before[count:].mean()
    slope = (centred * after[count:]).sum() / centred.square().sum().clamp(min=1e-30)
    adjusted = after - slope * before
    gap = adjusted[:count].mean() - adjusted[count:].mean()
    gap, usual = ranks.mean(torch.stack([gap, after[count:].mean()])).tolist()
    return gap / (usual + 1e-30)
