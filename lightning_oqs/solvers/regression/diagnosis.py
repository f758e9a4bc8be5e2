"""What a fit's residuals say about its samples: whether they are too few, and where they lack."""

import torch
from torch import Tensor
from torch.nn import functional

from lightning_oqs import ranks
from lightning_oqs.physics.model.family import PARTS_OF_RANGE, Family


def overfitting(before: Tensor, after: Tensor, count: int) -> float:
    """(⟨r - βr₀⟩ of the validation samples - the same of the fitted ones) / ⟨r⟩ of the fitted ones.

    This is Eq. (D50) of docs/derivation.md. The first `count` samples are the validation samples.
    `before` and `after` hold each sample's residual r₀ at the start of the fit, and r at its end.
    Some samples are simply harder than others, which r₀ shows before the fit has seen any of them.
    So r₀ is a control variate.
    """
    centred = before[count:] - before[count:].mean()
    slope = (centred * after[count:]).sum() / centred.square().sum().clamp(min=1e-30)
    adjusted = after - slope * before
    gap = adjusted[:count].mean() - adjusted[count:].mean()
    gap, usual = ranks.mean(torch.stack([gap, after[count:].mean()])).tolist()
    return gap / (usual + 1e-30)


def relative_misfits(family: Family, draws: Tensor, misfits: Tensor) -> list[list[float]]:
    """For each part of the range of each scanned parameter, its mean misfit over that of all.

    Each part is given one more sample of the usual misfit, since it may have none of its own.
    """
    if not family.scanned:
        return []
    is_in = functional.one_hot(family.parts_of(draws), PARTS_OF_RANGE).permute(1, 2, 0).to(misfits)
    sums, counts = ranks.count() * ranks.mean(torch.stack([is_in @ misfits, is_in.sum(2)]))
    usual = sums[0].sum() / counts[0].sum() + 1e-30
    return ((sums / usual + 1) / (counts + 1)).tolist()
