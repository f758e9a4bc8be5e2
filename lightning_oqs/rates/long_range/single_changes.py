"""How a change of one outcome alters every later conditional: Eq. (D9) of docs/derivation.md."""

from typing import NamedTuple

from torch import Tensor, nn

from lightning_oqs.networks.base import FastNeighbours
from lightning_oqs.networks.neighbours import Neighbours
from lightning_oqs.networks.sparse import attach
from lightning_oqs.rates.outcomes import by_outcome, shifts_of


class SingleChanges(NamedTuple):
    """The probabilities of a chunk of samples, under each change i→c of one outcome.

    Every array but `samples` has the batch as a further, last axis.

    Attributes:
        samples: `[batch, n]`, as drawn.
        outcomes: `[k]`, the same outcomes aₖ.
        variants: `[variant, shift]`, the conditionals as the network gives them.
        conditionals: `[k, x]`, qₖ(x).
        changed: `[i, k, x, c]`, qₖ(x; i→c). It equals qₖ(x) unless token k sees spin i.
        factors: `[i, k, c]`, sₖ(i→c) = qₖ(aₖ; i→c) / qₖ(aₖ).
        prefix_ratios: `[i, k, c]`, Wₖ(i→c) = p(a₁…aₖ₋₁; i→c) / p(a₁…aₖ₋₁), or zero unless i < k.
        full_ratios: `[i, c]`, U(i→c) = p(a; i→c) / p(a).
    """

    samples: Tensor
    outcomes: Tensor
    variants: Tensor
    conditionals: Tensor
    changed: Tensor
    factors: Tensor
    prefix_ratios: Tensor
    full_ratios: Tensor


class SingleChangeEvaluator(nn.Module):
    """Evaluates each token once for each other outcome of each spin in its attention window.

    Args:
        seen: `[n, window]`, the spins in each token's window, padded with n.
        floor: Smaller conditionals are raised to this, since the product of two changes divides by
            their square.

    Attributes:
        places: `[i, k]`, the place of spin i in the window of token k, or -1.
        numbers: `[i, k, shift]`, the variant that token k is in after that shift of spin i.
    """

    places: Tensor
    numbers: Tensor

    def __init__(self, seen: Tensor, floor: float) -> None:
        super().__init__()
        self.floor, spins = floor, range(len(seen))
        self.neighbours = Neighbours(seen, [((i, shift),) for i in spins for shift in (1, 2, 3)])
        attach(self, places=[[w.get(i, -1) for w in self.neighbours.windows] for i in spins])
        attach(self, numbers=[[self.neighbours.numbers(k, i) for k in spins] for i in spins])

    def forward(self, network: FastNeighbours, samples: Tensor) -> SingleChanges:
        size, outcomes = samples.shape[1], samples.T.long().contiguous()
        tokens, changes = self.neighbours.tokens, self.neighbours.changes
        variants = network.variants(samples, tokens, changes).clamp_(min=self.floor)
        rows = by_outcome(variants, outcomes[tokens])
        conditionals = rows[self.neighbours.unchanged]
        by_shift = rows.index_select(0, self.numbers.flatten()).view(size, size, 4, 4, -1)
        by_shift = by_shift.transpose(2, 3)
        changed = by_shift.gather(3, shifts_of(outcomes)[:, None, None].expand_as(by_shift))
        of_drawn = conditionals.gather(1, outcomes[:, None])
        factors = changed.gather(2, outcomes[:, None, None].expand(size, -1, 1, 4, -1))[:, :, 0]
        factors /= of_drawn
        ratios = factors.cumprod(1).mul_((conditionals / of_drawn)[:, None])  # Wₖ₊₁, for k ≥ i
        is_later = ratios.new_ones(size, size).triu(1)
        prefix_ratios = (ratios / factors).mul_(is_later[:, :, None, None])
        full_ratios = ratios[:, -1]
        return SingleChanges(
            samples, outcomes, variants, conditionals, changed, factors, prefix_ratios, full_ratios
        )
