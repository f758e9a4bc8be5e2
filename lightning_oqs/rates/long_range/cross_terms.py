"""Corrects the product approximation on randomly chosen pairs and tokens, without bias.

This is Eqs. (D28) to (D30) of docs/derivation.md. The cross term is the amount by which a
conditional after two changes differs from the product (D23). It adds to the flux at its own token,
and it alters the ratio of marginals at every later one.
"""

import torch
from torch import Tensor

from lightning_oqs.networks.base import FastNeighbours
from lightning_oqs.rates.long_range.single_changes import SingleChanges


def cross_terms(
    network: FastNeighbours, singles: SingleChanges, matrix: Tensor, chosen: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """The corrections (D29) to the flux, as `[k, shift, batch]`, and (D30) to ℓ, as `[batch]`.

    Axes of the length `shifts` list the outcomes c ≠ aᵢ and z ≠ aⱼ, by shift.

    Args:
        network: The network.
        singles: The probabilities under each single change.
        matrix: K of (D24).
        chosen: `[3, chosen]`, the tokens k in ascending order, and their spins i < j.
        weights: `[chosen]`, 1/π for each of these.
    """
    (size, batch), flux = singles.outcomes.shape, torch.zeros_like(singles.conditionals)
    if not len(weights):
        return flux, flux[0, 0]
    (k, i, j), count = chosen, network.outcome_space.most
    shifts = count - 1
    cross = _exact_minus_product(network, singles, chosen).mul_(weights[:, None, None, None, None])
    codes, pair = (i * size + j).unique(return_inverse=True)
    first, second = codes // size, codes % size

    # `products[pair, k]` is the product of the χₘ(aₘ) of (D28) over m < k, and k goes up to n.
    estimates, q = singles.estimates[:, :, 1:], singles.by_shift
    products = flux.new_ones(len(codes), size + 1, shifts, shifts, batch)
    drawn = estimates[i, k, :, None, 0] * (estimates[j, k, None, :, 0] / q[k, None, :1])
    products[pair, k + 1] += cross[:, :, :, 0] / drawn
    products = products.cumprod(1)

    others = network.outcome_space.in_shift_order(singles.outcomes)[:, 1:]
    rows, columns = (count * spin[:, None, None] + others[spin] for spin in (first, second))
    entries = (rows[:, :, None] * count * size + columns[:, None]).flatten(0, 2).T
    of_pairs = matrix.flatten(1).gather(1, entries).T.reshape(-1, shifts, shifts, batch)
    ratios = singles.full_ratios.gather(1, others)
    rate = of_pairs * ratios[first, :, None] * ratios[second, None] * (products[:, -1] - 1)  # (D30)

    # The two parts of (D29): at the chosen tokens, and at all that follow one of them.
    prefix_ratios = singles.prefix_ratios.gather(2, others[:, None].expand(-1, size, -1, -1))
    own = (
        of_pairs[pair]
        * products[pair, k]
        * prefix_ratios[i, k, :, None]
        * prefix_ratios[j, k, None]
    )
    flux.index_add_(0, k, cross.mul_(own[:, :, :, None]).sum((1, 2)))
    earliest = torch.full_like(codes, size).scatter_reduce_(0, pair, k, "amin")
    pair, k = (torch.arange(size, device=k.device) > earliest[:, None]).nonzero().T
    weighted = (estimates * prefix_ratios[:, :, :, None]).flatten(0, 1)
    later = products[pair, k].sub_(1).mul_(of_pairs[pair])[:, :, :, None]
    after_i, after_j = (weighted.index_select(0, spin[pair] * size + k) for spin in (first, second))
    terms = later[:, :, 0] * after_j[:, None, 0]
    for z in range(1, shifts):
        terms.addcmul_(later[:, :, z], after_j[:, None, z])
    following = torch.zeros_like(flux).index_add_(0, k, terms.mul_(after_i).sum(1))
    return flux + following / q, rate.sum((0, 1, 2))


def _exact_minus_product(network: FastNeighbours, singles: SingleChanges, chosen: Tensor) -> Tensor:
    """`[chosen, ·, ·, shift, batch]`: qₖ(x; i→c, j→z) minus (D23), both evaluated in full."""
    (k, i, j), count = chosen, network.outcome_space.most - 1
    shifts = torch.cartesian_prod(*[torch.arange(1, count + 1, device=k.device)] * 2)
    changes = torch.stack(torch.broadcast_tensors(chosen[1:].T[:, None], shifts), 3).flatten(0, 1)
    both = network.variants(singles.samples, k.repeat_interleave(count**2), changes)
    after_i, after_j = (singles.exact[singles.exact_rows[k, spin]] for spin in (i, j))
    after_j /= singles.by_shift[k, None]
    both = both.unflatten(0, (-1, count, count))
    return both.addcmul_(after_i[:, :, None], after_j[:, None], value=-1)
