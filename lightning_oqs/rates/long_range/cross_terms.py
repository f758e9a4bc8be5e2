"""Corrects the product approximation on randomly chosen pairs, without bias.

This is Eqs. (D28) to (D31) of docs/derivation.md. The cross term χₖ is the factor by which the
conditional after two changes differs from the product (D23). Only a token that sees both spins has
one, but it also alters the ratio of marginals at every later token.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from lightning_oqs.networks.base import FastNeighbours
from lightning_oqs.networks.sparse import attach
from lightning_oqs.rates.long_range.single_changes import SingleChangeEvaluator, SingleChanges
from lightning_oqs.rates.outcomes import shifts_of


@dataclass(frozen=True)
class PairSampling:
    """The constants of (D31), which decide how many pairs are evaluated for a chunk of samples.

    Attributes:
        dominant: A pair with more than this fraction of the total strength at one of its spins is
            always chosen.
        pairs_per_token: Of the other pairs, so many are chosen that a token sees both spins of at
            most this number of them, on average.
        strong: A pair below this fraction of the strongest one has a probability below 1, even if
            `pairs_per_token` would allow more.
        precise_factor: Up to this many times more pairs are chosen for ℓ(a) and for the held-out
            samples, where noise would be mistaken for misfit.
    """

    dominant: float = 0.09
    pairs_per_token: float = 8.0
    strong: float = 0.5
    precise_factor: float = 5.0


PAIR_SAMPLING = PairSampling()
_FLOATS_PER_TOKEN = 3 * 3 * 4  # Three changes for each of two spins, and four outcomes.


class CrossTerms(nn.Module):
    """Importance sampling of the pairs, with probabilities in proportion to their strengths.

    Attributes:
        pairs: `[pair, 2]`, the spins i < j of the pairs of which some token sees both.
        costs: `[pair]`, the number of tokens that see both.
        probabilities: `[2, pair]`, πᵢⱼ of (D31): the usual ones, and those for precise rates.
        floats: The expected size of the largest array, for one sample.
    """

    pairs: Tensor
    costs: Tensor
    probabilities: Tensor

    def __init__(self, evaluator: SingleChangeEvaluator) -> None:
        super().__init__()
        self.evaluator, self.floats = evaluator, 0
        sees = (evaluator.places >= 0).float()
        see_both = (sees @ sees.T).triu(1)
        attach(self, pairs=see_both.nonzero())
        attach(self, torch.float32, costs=see_both[see_both > 0], probabilities=[])

    def set_probabilities(self, pair_blocks: Tensor) -> None:
        """Compute πᵢⱼ of (D31) for these blocks of L."""
        norms = pair_blocks.flatten(2).norm(dim=2)
        (i, j), totals = self.pairs.T, (norms + norms.T).sum(1)
        strengths = norms[i, j]
        self.probabilities = strengths.expand(2, -1)
        if len(strengths) and strengths.max() > 0:
            always = strengths > PAIR_SAMPLING.dominant * totals[i].minimum(totals[j])
            others = strengths * ~always / (PAIR_SAMPLING.strong * strengths.max())
            rows = [self._affordable(others, f) for f in (1, PAIR_SAMPLING.precise_factor)]
            self.probabilities = torch.stack(rows) + always
        self.floats = round(_FLOATS_PER_TOKEN * float(self.probabilities[1] @ self.costs))

    def _affordable(self, strengths: Tensor, factor: float) -> Tensor:
        """min(1, λ · strengths), for the largest λ ≤ `factor` whose expected cost is allowed."""
        scales = factor * 0.9 ** torch.arange(128, device=strengths.device)
        costs = (scales[:, None] * strengths).clamp(max=1) @ self.costs
        allowed = factor * (PAIR_SAMPLING.pairs_per_token * len(self.evaluator.places))
        return (scales[(costs[:-1] > allowed).sum()] * strengths).clamp(max=1)

    def choices(self, random: torch.Generator, precise: bool) -> Iterator[tuple[Tensor, Tensor]]:
        """For one chunk after another, the chosen pairs `[pair, 2]` and their probabilities.

        This is systematic sampling: each pair recurs at even intervals, from a random start.
        """
        probabilities = self.probabilities[int(precise)]
        phases = torch.rand(len(probabilities), generator=random, device=random.device)
        for chunk in itertools.count():
            is_chosen = (phases + chunk * probabilities).frac() < probabilities
            yield self.pairs[is_chosen], probabilities[is_chosen]

    def forward(
        self,
        network: FastNeighbours,
        singles: SingleChanges,
        matrix: Tensor,
        pairs: Tensor,
        probabilities: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """The corrections (D29) to the flux, as `[k, shift, batch]`, and (D30) to ℓ, as `[batch]`.

        `matrix` is K of (D24), and `pairs` and `probabilities` are one of the `choices`. Axes of
        length 3 list the outcomes c ≠ aᵢ and z ≠ aⱼ, by shift.
        """
        (size, batch), flux = singles.outcomes.shape, torch.zeros_like(singles.conditionals)
        if not len(pairs):
            return flux, flux[0, 0]
        (first, second), sees = pairs.T, self.evaluator.places >= 0
        is_later = torch.arange(size, device=sees.device) > second[:, None]
        # There is a row for each pair and each later token k that sees either of its spins.
        pair, k = torch.nonzero((sees[first] | sees[second]) & is_later, as_tuple=True)
        i, j = first[pair], second[pair]
        numbers, variants = self.evaluator.numbers, singles.variants
        after_i, after_j = (variants[numbers[spin, k, 1:]] for spin in (i, j))
        product = after_i[:, :, None] * (after_j / variants[numbers[0, k, :1]])[:, None]  # (D23)
        exact = self._after_both(network, singles.samples, product, pairs[pair], k)

        # ln χₖ(aₖ) of (D28), its sum over all tokens of a pair, and its sum over those before k.
        cross_logs = (exact[:, :, :, 0] / product[:, :, :, 0]).log_()
        totals = cross_logs.new_zeros(len(pairs), 3, 3, batch).index_add_(0, pair, cross_logs)
        earlier = cross_logs.cumsum(0).sub_(cross_logs).sub_((totals.cumsum(0) - totals)[pair])

        # The weights are K[(i, c), (j, z)] / πᵢⱼ.
        others = shifts_of(singles.outcomes)[:, 1:]
        rows, columns = (4 * spin[:, None, None] + others[spin] for spin in (first, second))
        entries = (rows[:, :, None] * 4 * size + columns[:, None]).flatten(0, 2).T
        weights = matrix.flatten(1).gather(1, entries).T.reshape(-1, 3, 3, batch)
        weights = weights / probabilities[:, None, None, None]

        ratios = singles.full_ratios.gather(1, others)
        rate = weights * ratios[first, :, None] * ratios[second, None] * totals.expm1()  # (D30)
        w_i, w_j = (singles.prefix_ratios[spin, k].gather(1, others[spin]) for spin in (i, j))
        weights = weights[pair].mul_(w_i[:, :, None]).mul_(w_j[:, None])[:, :, :, None]
        terms = exact.mul_(earlier.exp_()[:, :, :, None]).sub_(product).mul_(weights)  # (D29)
        return flux.index_add_(0, k, terms.sum((1, 2))), rate.sum((0, 1, 2))

    def _after_both(
        self, network: FastNeighbours, samples: Tensor, product: Tensor, spins: Tensor, k: Tensor
    ) -> Tensor:
        """qₖ(x; i→c, j→z) for each row. It is the `product` unless token k sees both `spins`."""
        places = self.evaluator.places[spins, k[:, None]]
        rows = torch.nonzero((places >= 0).all(1))[:, 0]
        rows = rows[k[rows].argsort(stable=True)]
        shifts = torch.cartesian_prod(*[torch.arange(1, 4, device=rows.device)] * 2)
        changes = torch.stack(torch.broadcast_tensors(places[rows, None], shifts), 3)
        variants = network.variants(samples, k[rows].repeat_interleave(9), changes.flatten(0, 1))
        variants.clamp_(min=self.evaluator.floor)
        return product.index_copy(0, rows, variants.view(-1, *product.shape[1:]))
