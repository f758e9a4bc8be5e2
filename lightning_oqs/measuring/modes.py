"""The moments of a mode on a batch of samples, at a cost that is linear in the number of sites.

Let T_k(x) be the matrix of the site at token k, with the numbers x in place of its letters. The
symbols d, c and m are those of `batch.py`. Then Π T_k(d_k) is an unbiased estimate, but a noisy
one. It equals the telescoping sum

    Π_k T_k(m_k) + Σ_k Π_(j>k) T_j(m_j) · T_k(d_k - m_k) · Π_(i<k) T_i(d_i).

Nothing in a term depends on the outcomes after its token k, so c_k may stand for its d_k. In a
product state c_k = m_k, and no sampling noise is left.
"""

import numpy as np
import torch
from torch import Tensor

from lightning_oqs.measuring.batch import SampleBatch
from lightning_oqs.physics.observables.modes import Mode


def mode_means(mode: Mode, batch: SampleBatch, centres: Tensor) -> np.ndarray:
    """`[moments, batch]`. `centres` are the m, as `SampleBatch.all_pairs` takes them."""
    matrices, found = torch.as_tensor(mode.matrices, device=centres.device), []
    for places in batch.places.tolist():
        product = total = torch.as_tensor(mode.empty).to(matrices)[:, None].expand(-1, batch.size)
        for token, site in sorted((places[site], site) for site in mode.sites):
            own, centre = matrices[site], centres[:, token].double()
            images, at_centre = own @ product, torch.tensordot(centre, own, 1)
            shifts = batch.conditional[token] - centre[:, None]
            total = at_centre @ total + (images * shifts[:, None]).sum(0)
            product = (images * batch.drawn[token, :, None]).sum(0)
        found.append(total)
    return torch.stack(found).mean(0).cpu().numpy()
