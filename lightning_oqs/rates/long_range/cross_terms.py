"""What changing two outcomes does beyond the product of the two single changes."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_oqs.networks.distribution import Distribution
from lightning_oqs.networks.sparse import attach
from lightning_oqs.rates.local_estimator import SharedLocalEstimator
from lightning_oqs.rates.long_range.single_changes import Changed, SingleChanges
from lightning_oqs.rates.outcomes import shifts_of


@dataclass(frozen=True)
class Budget:
    """How many pairs are evaluated for one chunk of samples."""

    # A pair with this part of all couplings of one of its spins is always taken, as a bond is.
    dominant: float = 0.09
    # Of the others: on average over the tokens, the pairs of which it sees both spins.
    pairs_per_token: float = 8.0
    # A pair below this part of the strongest is taken only at times, even if there is room.
    strong: float = 0.5
    # Times as many for the few samples that judge a step, where noise would pass for misfit.
    thorough: float = 5.0


BUDGET = Budget()
_FLOATS_PER_TOKEN = 3 * 3 * 4  # the changes of two spins, and the outcomes of the token


class Choice(NamedTuple):
    """Some of the pairs, and the chance with which each was taken."""

    numbers: Tensor
    chances: Tensor


class Corrections(NamedTuple):
    """To the flux `[k, shift, batch]` of each token, and to Lp / p."""

    flux: Tensor
    total: Tensor


class CrossTerms(nn.Module):
    """Takes each pair with a chance in proportion to its strength, and divides by that chance.

    Only a token that sees both spins has a cross term. It also changes the weight of later tokens.

    Attributes:
        floats: The size of its largest array, for one sample.
    """

    pairs: Tensor
    costs: Tensor
    chances: Tensor

    def __init__(self, singles: SingleChanges) -> None:
        super().__init__()
        self.singles = singles
        sees = (singles.places >= 0).float()
        shared = (sees @ sees.T).triu(1)
        attach(self, pairs=shared.nonzero())
        attach(self, torch.float32, costs=shared[shared > 0], chances=[])
        self._budget = BUDGET.pairs_per_token * len(sees)
        self.floats = 0

    def weigh(self, pair_blocks: Tensor) -> None:
        """Set the chances for these blocks of L."""
        every = pair_blocks.flatten(2).norm(dim=2)
        (first, second), totals = self.pairs.T, (every + every.T).sum(1)
        strengths = every[first, second]
        self.chances = strengths.expand(2, -1)
        if len(strengths) and strengths.max() > 0:
            always = strengths > BUDGET.dominant * totals[first].minimum(totals[second])
            others = strengths * ~always / (BUDGET.strong * strengths.max())
            chances = [self._within(others, k) + always for k in (1, BUDGET.thorough)]
            self.chances = torch.stack(chances)
        self.floats = round(_FLOATS_PER_TOKEN * float(self.chances[1] @ self.costs))

    def _within(self, strengths: Tensor, factor: float) -> Tensor:
        scales = factor * 0.9 ** torch.arange(128, device=strengths.device)
        costs = (scales[:, None] * strengths).clamp(max=1) @ self.costs
        return (scales[(costs[:-1] > factor * self._budget).sum()] * strengths).clamp(max=1)

    def choices(self, random: torch.Generator, thorough: bool) -> Iterator[Choice]:
        """The pairs for one chunk after another. Each pair recurs at even intervals."""
        chances = self.chances[int(thorough)]
        phases = torch.rand(len(chances), generator=random, device=random.device)
        for chunk in itertools.count():
            numbers = torch.nonzero((phases + chunk * chances).frac() < chances)[:, 0]
            yield Choice(numbers, chances[numbers])

    def forward(
        self, state: Distribution, changed: Changed, matrix: Tensor, choice: Choice
    ) -> Corrections:
        """`matrix` is that of `PairEstimator`. Axes of length 3 are the shifts of the two spins."""
        size, batch = changed.outcomes.shape
        flux, chosen = torch.zeros_like(changed.own), choice.numbers
        if not len(chosen):
            return Corrections(flux, flux[0, 0])
        first, second = self.pairs[chosen].T
        sees = self.singles.places >= 0
        is_later = torch.arange(size, device=sees.device) > second[:, None]
        # A row for each pair and each later token that sees either of its spins.
        pair, token = torch.nonzero((sees[first] | sees[second]) & is_later, as_tuple=True)
        i, j = first[pair], second[pair]
        numbers, variants = self.singles.numbers, changed.variants
        by_first, by_second = (variants[numbers[spin, token, 1:]] for spin in (i, j))
        product = by_first[:, :, None] * (by_second / variants[numbers[0, token, :1]])[:, None]
        true = self._true(state, changed.samples, product, i, j, token)

        logs = (true[:, :, :, 0] / product[:, :, :, 0]).log_()
        totals = logs.new_zeros(len(chosen), 3, 3, batch).index_add_(0, pair, logs)
        earlier = logs.cumsum(0).sub_(logs).sub_((totals.cumsum(0) - totals)[pair])

        others = shifts_of(changed.outcomes)[:, 1:]
        rows, columns = (4 * spin[:, None, None] + others[spin] for spin in (first, second))
        entries = (rows[:, :, None] * 4 * size + columns[:, None]).flatten(0, 2).T
        weights = matrix.flatten(1).gather(1, entries).T.reshape(-1, 3, 3, batch)
        weights = weights / choice.chances[:, None, None, None]

        whole = changed.whole.gather(1, others)
        total = weights * whole[first, :, None] * whole[second, None] * totals.expm1()
        left, right = (changed.before[spin, token].gather(1, others[spin]) for spin in (i, j))
        weights = weights[pair].mul_(left[:, :, None]).mul_(right[:, None])
        gaps = true.mul_(earlier.exp_()[:, :, :, None]).sub_(product).mul_(weights[:, :, :, None])
        return Corrections(flux.index_add_(0, token, gaps.sum((1, 2))), total.sum((0, 1, 2)))

    def _true(
        self,
        state: Distribution,
        samples: Tensor,
        product: Tensor,
        i: Tensor,
        j: Tensor,
        token: Tensor,
    ) -> Tensor:
        """The conditionals after both changes. Where a token sees only one, that is `product`."""
        places = self.singles.places[torch.stack([i, j], 1), token[:, None]]
        rows = torch.nonzero((places >= 0).all(1))[:, 0]
        rows = rows[token[rows].argsort(stable=True)]
        shifts = torch.cartesian_prod(*[torch.arange(1, 4, device=rows.device)] * 2)
        changes = torch.stack(torch.broadcast_tensors(places[rows, None], shifts), 3)
        network, tokens = SharedLocalEstimator.fast(state), token[rows].repeat_interleave(9)
        variants = network.variants(samples, tokens, changes.flatten(0, 1)).clamp_(
            min=self.singles.floor
        )
        return product.index_copy(0, rows, variants.view(-1, *product.shape[1:]))
