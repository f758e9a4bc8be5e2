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
from lightning_oqs.networks.outcomes import by_outcome, by_outcomes, one_hot
from lightning_oqs.networks.sparse import SparseSum, attach, members_of
from lightning_oqs.physics.generator.blocks import Blocks, Generator
from lightning_oqs.rates.blocks import SampleBlocks
from lightning_oqs.rates.changes import conditionals_by_shift
from lightning_oqs.rates.local_estimator import (
    SharedLocalEstimator,
    fast_neighbours_of,
    samples_per_chunk,
)
from lightning_oqs.rates.short_range.passing_bonds import PassingBonds
from lightning_oqs.rates.sweep import Choice

_REGRESSION_SAMPLES = 384


class TokenEstimator(SharedLocalEstimator):
    """Computes rₖ(x) for every token and outcome: 3n independent numbers from each sample.

    A bond that passes more than `credited` tokens trades noise for a bias; see (D21).

    Attributes:
        passing: The bonds that pass at least one token, in groups of equal length.
        bonds: `[bond, 2]`, the spins i and j of each bond.
        kept_moves: `[kept, shift]`. A bond needs qₖ(x; i→c) for i < k ≤ j, so these are kept during
            the sweep. They are sorted by k, and this has the moves that shift their spin i.
        kept_at_end: `[bond]`, the number of qⱼ(z; i→c) among them.
        ending_entries: The entries of L, sorted by the last spin of their terms.
        site_blocks: The loaded Lₖ.
        bond_blocks: The loaded Lᵢⱼ.
    """

    bonds: Tensor
    kept_moves: Tensor
    kept_at_end: Tensor
    ending_entries: Tensor

    def __init__(
        self, generator: Generator, variants: float = math.inf, credited: float = math.inf
    ) -> None:
        super().__init__(generator, variants)
        self._credited = credited
        size, last_spins = generator.size, np.array(self.connections.last_spins, dtype=int)
        self._bonds = bonds = [support for support in generator.supports if len(support) == 2]
        kept = sorted({(k, i) for i, j in bonds for k in range(i + 1, j + 1)})
        numbers = {pair: number for number, pair in enumerate(kept)}
        self._kept_counts = np.bincount([k for k, _ in kept], minlength=size).tolist()
        self._ending_counts = np.bincount(last_spins, minlength=size).tolist()
        self._sum_at_ends = SparseSum(members_of([k for bond in bonds for k in bond], size))
        lengths = sorted({j - i - 1 for i, j in bonds} - {0})
        groups = [PassingBonds(size, numbers, bonds, length) for length in lengths]
        self.passing = cast(list[PassingBonds], nn.ModuleList(groups))
        moves = [[0, *(self.sweep.numbers[((i, s),)] for s in (1, 2, 3))] for _, i in kept]
        attach(
            self,
            bonds=np.reshape(bonds, (-1, 2)),
            kept_moves=np.reshape(moves, (-1, 4)),
            kept_at_end=[numbers[j, i] for i, j in bonds],
            ending_entries=last_spins.argsort(kind="stable"),
        )
        self.site_blocks = SampleBlocks(generator, [(k,) for k in range(size)], spins=1)
        self.bond_blocks = SampleBlocks(generator, bonds, spins=2)

    def use(self, *summands: Blocks) -> None:
        super().use(*summands)
        self.site_blocks.load(summands)
        self.bond_blocks.load(summands)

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
        if self.passing:
            own, first = next(state.split(samples, _REGRESSION_SAMPLES))
            conditionals = own.network.conditionals(first).permute(1, 2, 0)
            for group in self.passing:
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
        conditionals = by_outcome(by_shift, outcomes)
        flux = by_outcome(earlier_flux, outcomes)  # (D10)
        flux += self.site_blocks.times(conditionals, weights)  # (D11)
        # The slopes of the forecasts are the largest array: 64 numbers for each that is kept.
        count = samples_per_chunk(state, 64 * len(kept) + 1)
        for start in range(0, len(samples) if self._bonds else 0, count):  # (D12) to (D14)
            part = slice(start, start + count)
            arrays = samples[part], kept[..., part], conditionals[..., part]
            own = (
                fast_neighbours_of(state.rows(part)),
                None if weights is None else weights[:, part],
            )
            flux[..., part] += self._bond_flux(*own, *arrays, unbiased)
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

    def _bond_flux(
        self,
        network: FastNeighbours,
        weights: Tensor | None,
        samples: Tensor,
        kept: Tensor,
        conditionals: Tensor,
        unbiased: bool,
    ) -> Tensor:
        """`[k, x, batch]`: the flux from the bonds that end at, begin at or pass each token.

        Each end of a bond needs a joint distribution `[bond, c, z, batch]` of its two spins. That
        for token j, in (D12), is qᵢ(aᵢ) Wⱼ(i→c) qⱼ(z; i→c). That for token i is the bracket of
        (D22). Both are qᵢ(c) qⱼ(z; i→c) if the bond passes no token.
        """
        outcome_i, outcome_j = samples.T.long()[self.bonds.T]
        q_i = conditionals[self.bonds[:, 0]]
        q_j = by_outcomes(kept[self.kept_at_end], outcome_i, outcome_j)
        joint_for_j = q_i[:, :, None] * q_j
        joint_for_i, passing = joint_for_j.clone(), torch.zeros_like(conditionals)
        credited = self._credited if unbiased else 0.0
        if self.passing:
            rows = self.bond_blocks.times(
                one_hot(outcome_i) / q_i, weights, lambda b: _traced(b).mT
            )
        for group in self.passing:
            which = group.numbers
            joint_for_j[which], joint_for_i[which], flux = group(
                network, samples, kept, conditionals, q_j[which], rows[which], credited
            )
            passing += flux  # (D14)
        ending = self.bond_blocks.times(joint_for_j.flatten(1, 2), weights).unflatten(1, (4, 4))
        ending = ending.gather(1, outcome_i[:, None, None].expand(-1, 1, 4, -1))[:, 0]
        ending = ending / q_i.gather(1, outcome_i[:, None])  # (D12)
        beginning = self.bond_blocks.times(joint_for_i.flatten(1, 2), weights, _traced)  # (D13)
        ends = torch.stack([beginning, ending], 1).flatten(0, 1).flatten(1)
        return passing + self._sum_at_ends(ends).view_as(conditionals)


def _traced(bond_blocks: Tensor) -> Tensor:
    """`[bond, 4, 16]`: Bᵢⱼ of (D5)."""
    return bond_blocks.unflatten(1, (4, 4)).sum(2)
