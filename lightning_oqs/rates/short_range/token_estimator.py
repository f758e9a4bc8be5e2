"""The rate of each token's conditional, for terms on one or two spins of any graph.

The marginal of the first k spins obeys an equation of its own, Eq. (D6) of docs/derivation.md.
It gives the flux Fₖ(x) = [dp(a₁…aₖ₋₁, x)/dt] / p(a₁…aₖ₋₁) into each outcome x of token k, and with
that the rate of the conditional qₖ(x):

    rₖ(x) = d ln qₖ(x)/dt = Fₖ(x)/qₖ(x) - Σ_x′ Fₖ(x′).    (D8)

The flux has five parts: from the terms that end before k (D10), from those on spin k alone (D11),
and from the bonds that end at k (D12), begin at k (D13) or pass k (D14). Terms after k add nothing.
The last two parts need the distribution of the bond's later spin j, given only the first k. For
j = k + 1 that is a conditional of the network. For any other bond, `PassingBonds` estimates it.

A *bond* (i, j) is any term on two spins i < j. The mark i→c means that the sample's outcome at
spin i is replaced by c, and z is an outcome of spin j. `networks/outcomes.py` explains the axes
that are called `shift`.
"""

import math
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from lightning_oqs.networks.base import FastNeighbours
from lightning_oqs.networks.distribution import Distribution
from lightning_oqs.networks.sparse import attach
from lightning_oqs.physics.generator.blocks import Blocks, Generator
from lightning_oqs.rates.blocks import SampleBlocks
from lightning_oqs.rates.changes import conditionals_by_shift
from lightning_oqs.rates.local_estimator import (
    SharedLocalEstimator,
    fast_neighbours_of,
    samples_per_chunk,
)
from lightning_oqs.rates.short_range.bonds import Bonds
from lightning_oqs.rates.sweep import Choice

_REGRESSION_SAMPLES_PER_OUTCOME = 96


class TokenEstimator(SharedLocalEstimator):
    """Computes rₖ(x) for every token and outcome: (d² - 1) n independent numbers from each sample.

    A bond that passes more than `credited` tokens trades noise for a bias; see (D21).

    Attributes:
        bonds: The bonds, in groups whose ends have the same numbers of outcomes.
        kept_moves: `[kept, shift]`. A bond needs qₖ(x; i→c) for i < k ≤ j, so these are kept during
            the sweep. They are sorted by k, and this has the moves that shift their spin i.
        ending_entries: The entries of L, sorted by the last spin of their terms.
        site_blocks: The loaded Lₖ.
    """

    kept_moves: Tensor
    ending_entries: Tensor

    def __init__(
        self, generator: Generator, variants: float = math.inf, credited: float = math.inf
    ) -> None:
        super().__init__(generator, variants)
        self._credited = credited
        size, last_spins = generator.size, np.array(self.connections.last_spins, dtype=int)
        bonds = [support for support in generator.supports if len(support) == 2]
        kept = sorted({(k, i) for i, j in bonds for k in range(i + 1, j + 1)})
        numbers = {pair: number for number, pair in enumerate(kept)}
        self._kept_counts = np.bincount([k for k, _ in kept], minlength=size).tolist()
        self._ending_counts = np.bincount(last_spins, minlength=size).tolist()
        shapes = dict.fromkeys(map(generator.counts_at, bonds))
        groups = [[bond for bond in bonds if generator.counts_at(bond) == own] for own in shapes]
        self.bonds = cast(list[Bonds], nn.ModuleList(Bonds(generator, numbers, g) for g in groups))
        most = max(generator.counts)
        moves = [[self.sweep.numbers.get(((i, s),), 0) for s in range(most)] for _, i in kept]
        attach(
            self,
            kept_moves=np.reshape(moves, (-1, most)),
            ending_entries=last_spins.argsort(kind="stable"),
        )
        self.site_blocks = SampleBlocks(generator, [(k,) for k in range(size)], (most,))

    def use(self, *summands: Blocks) -> None:
        super().use(*summands)
        self.site_blocks.load(summands)
        for group in self.bonds:
            group.blocks.load(summands)

    @torch.no_grad()
    def of_tokens(self, state: Distribution, samples: Tensor, unbiased: bool = True) -> Tensor:
        """`[batch, k, x]`: the rate rₖ(x) of each conditional, (D8), times the loaded h.

        Args:
            state: The distribution p.
            samples: `[batch, n]`, drawn from p.
            unbiased: If true, the mean of rₖ over the outcomes from k on is the true rate. If
                false, the rates of the drawn outcomes add up to Lp/p in each sample, as in (D15).
                Both hold at once if no bond passes a token, as on an open chain.
        """
        if passing := [group for bonds in self.bonds for group in bonds.passing]:
            count = _REGRESSION_SAMPLES_PER_OUTCOME * state.network.outcome_space.most
            own, first = next(state.split(samples, count))
            conditionals = own.network.conditionals(first).permute(1, 2, 0)
            for group in passing:
                group.regress(fast_neighbours_of(own), first, conditionals)
        chunks = self.chunks(state, samples, is_precise=not unbiased)
        return torch.cat([self._rates(*chunk, unbiased) for chunk in chunks])

    def _rates(
        self, state: Distribution, samples: Tensor, choice: Choice, unbiased: bool
    ) -> Tensor:
        """`of_tokens` for one chunk of samples. `conditionals` and `flux` are `[k, x, batch]`."""
        network, outcomes = fast_neighbours_of(state), samples.T.long()
        by_shift, weights = conditionals_by_shift(network, samples), self.weights(state)
        entries = self.connections(samples, weights)[1]
        earlier_flux, kept = self._earlier_flux(network, samples, entries, by_shift, choice)
        conditionals = network.outcome_space.by_outcome(by_shift, outcomes)
        flux = network.outcome_space.by_outcome(earlier_flux, outcomes)  # (D10)
        flux += self.site_blocks.times(conditionals, weights)  # (D11)
        credited = self._credited if unbiased else 0.0
        for bonds in self.bonds:  # (D12) to (D14)
            count = samples_per_chunk(state, bonds.floats)
            for part in (slice(start, start + count) for start in range(0, len(samples), count)):
                arrays = samples[part], kept[..., part], conditionals[..., part]
                own = None if weights is None else weights[:, part]
                flux[..., part] += bonds(
                    fast_neighbours_of(state.rows(part)), own, *arrays, credited
                )
        return (flux / conditionals - flux.sum(1, keepdim=True)).permute(2, 0, 1)  # (D8)

    def _earlier_flux(
        self,
        network: FastNeighbours,
        samples: Tensor,
        entries: Tensor,
        conditionals: Tensor,
        choice: Choice,
    ) -> tuple[Tensor, Tensor]:
        """(D10) as `[k, shift, batch]`, and qₖ(x; i→c) as `[kept, shift, shift, batch]`."""
        flux = torch.zeros_like(conditionals)
        # Of the entries of each move, `coefficients` adds up those whose terms have ended.
        ratios, coefficients = flux.new_zeros(2, len(self.sweep.numbers), len(samples))
        kept = []
        for k, (changes, moves, ending) in enumerate(
            zip(
                self.sweep(network, samples, conditionals, choice, ratios),
                self.kept_moves.split(self._kept_counts),
                self.ending_entries.split(self._ending_counts),
                strict=True,
            )
        ):
            if len(changes.moves):
                weights = coefficients.index_select(0, changes.moves).mul_(changes.ratios)
                flux[k] = changes.weighted_sum(weights)
            kept.append(changes.table[changes.rows[moves, 0]].add_(conditionals[k]))
            coefficients.index_add_(0, self.move_of[ending], entries[ending])
        return flux, torch.cat(kept)
