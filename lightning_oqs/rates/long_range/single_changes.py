"""How a change of one outcome alters every later conditional: Eq. (D9) of docs/derivation.md."""

from typing import NamedTuple

from torch import Tensor

from lightning_oqs.networks.base import FastNeighbours
from lightning_oqs.networks.outcomes import reordered
from lightning_oqs.rates.changes import conditionals_by_shift, single_changes


class SingleChanges(NamedTuple):
    """The probabilities of a chunk of samples, under each change i→c of one outcome.

    Every array but `samples` has the batch as a further, last axis.

    Attributes:
        samples: `[batch, n]`, as drawn.
        outcomes: `[k]`, the same outcomes aₖ.
        by_shift: `[k, shift]`, the conditionals as the network gives them.
        exact: `[rows, ·, shift]`, the same after the shifts 1, 2, … of one spin, evaluated in full.
        exact_rows: `[k, i]` without a batch, the row of `exact` for that token and spin, if any.
        estimates: `[i, k, shift of i, shift of k]`, the estimates (D47) of all of them.
        conditionals: `[k, x]`, qₖ(x).
        changed: `[i, k, x, c]`, qₖ(x; i→c). It equals qₖ(x) unless i < k.
        factors: `[i, k, c]`, sₖ(i→c) = qₖ(aₖ; i→c) / qₖ(aₖ).
        prefix_ratios: `[i, k, c]`, Wₖ(i→c) = p(a₁…aₖ₋₁; i→c) / p(a₁…aₖ₋₁), or zero unless i < k.
        full_ratios: `[i, c]`, U(i→c) = p(a; i→c) / p(a).
    """

    samples: Tensor
    outcomes: Tensor
    by_shift: Tensor
    exact: Tensor
    exact_rows: Tensor
    estimates: Tensor
    conditionals: Tensor
    changed: Tensor
    factors: Tensor
    prefix_ratios: Tensor
    full_ratios: Tensor


def evaluate_singles(
    network: FastNeighbours, samples: Tensor, weights: Tensor, is_full: Tensor, floor: Tensor
) -> SingleChanges:
    """Estimate each conditional for each other outcome of each earlier spin.

    Args:
        network: The network.
        samples: `[batch, n]`.
        weights: `[2, k, i]`, those of the responses and of the remainders in (D47).
        is_full: `[k, i]`, which changes to evaluate in full, as a remainder or a cross term needs.
        floor: `[k, shift, 1]`. Smaller conditionals are raised to this, since the product of two
            changes divides by their square.
    """
    size, outcomes = samples.shape[1], samples.T.long().contiguous()
    by_shift = conditionals_by_shift(network, samples)
    pairs = (is_full | (weights[0] > 0)).nonzero().T
    tokens, spins = pairs
    in_full = is_full[tokens, spins].nonzero()[:, 0]
    steps, exact = single_changes(
        network, samples, by_shift, pairs, weights[:, tokens, spins], in_full
    )
    exact = exact.add_(by_shift[tokens[in_full], None]).clamp_(min=floor[tokens[in_full], None])
    exact_rows = is_full.flatten().cumsum(0).view(size, size) - 1
    estimates = by_shift[:, None].repeat(size, 1, by_shift.shape[1], 1, 1)
    estimates[spins, tokens, 1:] = steps.add_(by_shift[tokens, None])
    estimates.clamp_(min=floor[:, None])
    by_shift.clamp_(min=floor)
    index = network.outcome_space.in_outcome_order(outcomes)
    conditionals = by_shift.gather(1, index)
    changed = reordered(estimates, index[:, None], index).transpose(2, 3).contiguous()
    of_drawn = estimates[:, :, :, 0].gather(2, index[:, None].expand(-1, size, -1, -1))
    factors = of_drawn / by_shift[:, :1]
    ratios = factors.cumprod(1).mul_((conditionals / by_shift[:, :1])[:, None])  # Wₖ₊₁, for k ≥ i
    is_later = ratios.new_ones(size, size).triu(1)
    prefix_ratios = (ratios / factors).mul_(is_later[:, :, None, None])
    arrays = conditionals, changed, factors, prefix_ratios, ratios[:, -1]
    return SingleChanges(samples, outcomes, by_shift, exact, exact_rows, estimates, *arrays)
