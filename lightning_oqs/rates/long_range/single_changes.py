"""What a change of one outcome does to every later conditional."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_oqs.networks.base import FastNeighbours
from lightning_oqs.networks.sparse import attach
from lightning_oqs.rates.outcomes import by_outcome, shifts_of


class Changed(NamedTuple):
    """Samples in which the outcome of spin i is changed to c. The batch is the last axis.

    Attributes:
        samples: `[batch, n]`, as drawn.
        outcomes: `[n]`, the same.
        variants: `[variant, shift]`, as the network gives them.
        own: `[k, x]`, the probability of the outcome x at token k, with no change.
        conditionals: `[i, k, x, c]`, the same after the change.
        steps: `[i, k, c]`, the factor by which that alters the probability of token k's outcome.
        before: `[i, k, c]`, the product of the factors before token k. Zero unless i < k.
        whole: `[i, c]`, the product of them all.
    """

    samples: Tensor
    outcomes: Tensor
    variants: Tensor
    own: Tensor
    conditionals: Tensor
    steps: Tensor
    before: Tensor
    whole: Tensor


class SingleChanges(nn.Module):
    """Evaluates each token once for each other outcome of each spin in its window.

    Attributes:
        places: `[i, k]`, the place of spin i in the window of token k, or -1.
        numbers: `[i, k, shift]`, the variant that token k is in after that shift of spin i.
    """

    places: Tensor
    numbers: Tensor
    tokens: Tensor
    changes: Tensor
    is_later: Tensor

    def __init__(self, seen: Tensor, floor: float) -> None:
        """Conditionals are raised to `floor`: a product of two changes divides by their square."""
        super().__init__()
        self.floor = floor
        size, seen = len(seen), seen.cpu()
        tokens, slots = torch.nonzero(seen < size, as_tuple=True)
        places = torch.full((size, size), -1)
        places[seen[tokens, slots], tokens] = slots
        counts = 1 + 3 * (seen < size).sum(1)
        starts, shifts = counts.cumsum(0) - counts, torch.arange(4)
        within = (3 * places[:, :, None] + shifts) * (places[:, :, None] >= 0) * (shifts > 0)
        tokens = torch.arange(size).repeat_interleave(counts)
        ranks = torch.arange(len(tokens)) - starts[tokens] - 1
        changes = torch.stack([ranks // 3, ranks % 3 + 1], 1) * (ranks >= 0)[:, None]
        attach(self, places=places, numbers=starts[:, None] + within, tokens=tokens)
        attach(self, changes=changes[:, None])
        attach(self, torch.float32, is_later=torch.ones(size, size).triu(1)[:, :, None, None])

    def forward(self, network: FastNeighbours, samples: Tensor) -> Changed:
        size, outcomes = samples.shape[1], samples.T.long().contiguous()
        variants = network.variants(samples, self.tokens, self.changes).clamp_(min=self.floor)
        rows = by_outcome(variants, outcomes[self.tokens])
        own = rows[self.numbers[0, :, 0]]
        by_shift = (
            rows.index_select(0, self.numbers.flatten()).view(size, size, 4, 4, -1).transpose(2, 3)
        )
        conditionals = by_shift.gather(3, shifts_of(outcomes)[:, None, None].expand_as(by_shift))
        drawn = own.gather(1, outcomes[:, None])
        steps = conditionals.gather(2, outcomes[:, None, None].expand(size, -1, 1, 4, -1))[:, :, 0]
        steps /= drawn
        products = steps.cumprod(1).mul_((own / drawn)[:, None])
        before = (products / steps).mul_(self.is_later)
        return Changed(
            samples, outcomes, variants, own, conditionals, steps, before, products[:, -1]
        )
