"""The rates of a system in which most pairs of spins are coupled, from changes of single spins.

The flux and the rate of a conditional are Eqs. (D7) to (D14) of docs/derivation.md, as for
`TokenEstimator`. But the network is not evaluated for each change of two outcomes. Their effect on
a later conditional is taken as the product of what each change does alone:

    qₖ(x; i→c, j→z) ≈ qₖ(x; i→c) qₖ(x; j→z) / qₖ(x).    (D23)

The sum over all pairs is then a quadratic form with one matrix K for each sample, (D24) to (D26).
`cross_terms` corrects the product without bias, and `PassingPairs` has the pairs that begin at or
pass a token.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from lightning_oqs.networks.distribution import Distribution
from lightning_oqs.networks.outcomes import PADDING, one_hot
from lightning_oqs.networks.sparse import attach
from lightning_oqs.physics.generator.blocks import Blocks, Generator
from lightning_oqs.rates.blocks import SampleBlocks
from lightning_oqs.rates.changes import random_from, remainder_sampler, response_sampler
from lightning_oqs.rates.local_estimator import (
    SharedLocalEstimator,
    fast_neighbours_of,
    samples_per_chunk,
)
from lightning_oqs.rates.long_range.cross_terms import cross_terms
from lightning_oqs.rates.long_range.passing_pairs import PassingPairs
from lightning_oqs.rates.long_range.single_changes import SingleChanges, evaluate_singles


class PairEstimator(SharedLocalEstimator):
    """Includes every coupling, however weak. It gives ℓ(a) and `of_tokens`, but not `ratio`.

    Conditionals are raised to half of the least probability that the POVM allows, and to at least
    10⁻⁵. Only an error of the network can put one below that half.

    Attributes:
        rest: The supports of three or more spins, which are left to the base class. Their terms
            enter the local rate ℓ(a), but not `of_tokens`.
        site_blocks: The loaded Lₖ.
        pair_blocks: `[summands, i, j, ·, z, c]`, the loaded Lᵢⱼ[·, (c, z)], or zero unless i < j.
    """

    pair_blocks: Tensor
    floor: Tensor

    def __init__(self, generator: Generator, variants: float = math.inf) -> None:
        self.rest = [support for support in generator.supports if len(support) > 2]
        super().__init__(generator, variants, self.rest)
        self._count = count = max(generator.counts)
        floor = np.full((generator.size, count, 1), PADDING)
        for own, povm in zip(floor, generator.povms_at(range(generator.size)), strict=True):
            own[: len(povm.frame)] = max(povm.least_probability / 2, 1e-5)
        self.passing = PassingPairs()
        spins = range(generator.size)
        self.site_blocks = SampleBlocks(generator, [(k,) for k in spins], (count,))
        self._pairs = SampleBlocks(
            generator, [(i, j) for i in spins for j in spins], (count, count)
        )
        attach(self, torch.float32, pair_blocks=[], floor=floor)

    def use(self, *summands: Blocks) -> None:
        super().use(*summands)
        self.site_blocks.load(summands)
        self._pairs.load(summands)
        size, count = self.generator.size, self._count
        shape = -1, size, size, count**2, count, count
        self.pair_blocks = self._pairs.blocks.view(shape).mT.contiguous()

    @torch.no_grad()
    def forward(self, state: Distribution, samples: Tensor, is_precise: bool = False) -> Tensor:
        """`[batch]`: the local rate ℓ(a), from (D26) and (D30)."""
        rates = [
            self._local_rate(singles, weights, matrix) + cross_rate
            for singles, weights, matrix, _, cross_rate in self._evaluated(
                state, samples, is_precise
            )
        ]
        return torch.cat(rates) + (super().forward(state, samples, is_precise) if self.rest else 0)

    @torch.no_grad()
    def of_tokens(self, state: Distribution, samples: Tensor, unbiased: bool = True) -> Tensor:
        """`[batch, k, x]`: the rate rₖ(x) of each conditional. See `TokenEstimator.of_tokens`."""
        self.passing.regress(state, self.pair_blocks, random_from(samples.flip(0)), unbiased)
        chunks = self._evaluated(state, samples, is_precise=not unbiased)
        return torch.cat([self._rates(*chunk, unbiased) for chunk in chunks])

    def _evaluated(
        self, state: Distribution, samples: Tensor, is_precise: bool
    ) -> Iterator[tuple[SingleChanges, Tensor | None, Tensor, Tensor, Tensor]]:
        """For each chunk of samples: its single changes, its weights, K, and its `cross_terms`."""
        network, size, random = fast_neighbours_of(state), state.size, random_from(samples)
        variants, xi = self._variants_for(is_precise), network.displacements()
        norms = self.pair_blocks.flatten(3).norm(dim=3).sum(0) / self._count
        first, second = norms.nonzero().T
        of_pairs = xi[:, first] * xi[:, second] * norms[first, second]
        sizes = torch.cat([xi.square() * self.strengths, of_pairs], 1)  # (D48)
        shifts = self._count - 1
        costs = torch.cat([torch.full_like(xi[0], shifts), torch.full_like(of_pairs[0], shifts**2)])
        # The product (D23) of two estimates is unbiased only if they are chosen independently.
        remainders = remainder_sampler(sizes, costs, variants, random, is_nested=False)
        responses = response_sampler(network, xi, variants, random)
        for own, part in state.split(samples, self._pair_chunk(state, variants)):
            network, weights = fast_neighbours_of(own), self.weights(own)
            of_singles, of_doubles = remainders.draw().split([size, len(first)], 1)
            k, pair = (of_doubles > 0).nonzero().T
            chosen, is_full = torch.stack([k, first[pair], second[pair]]), of_singles > 0
            is_full[k, chosen[1:]] = True
            both = torch.stack([responses.draw(), of_singles])
            singles = evaluate_singles(network, part, both, is_full, self.floor)
            matrix = self._matrix(singles, weights)
            flux, rate = cross_terms(network, singles, matrix, chosen, of_doubles[k, pair])
            flux = network.outcome_space.by_outcome(flux, singles.outcomes)
            yield singles, weights, matrix, flux, rate

    def _of_pairs(self, weights: Tensor | None) -> list[Tensor]:
        """For each summand after the first, the weights `[i, j, batch]` of its blocks."""
        size = self.generator.size
        return [] if weights is None else [weights[d.view(size, size)] for d in self._pairs.drives]

    def _pair_chunk(self, state: Distribution, variants: float) -> int:
        """How many samples to take at once, with room for four of each of the largest arrays."""
        count, size = self._count, state.size
        pairs = min(variants * size / (count - 1) ** 2, size**2 / 2)
        floats = count * (count * size + (count - 1) * pairs) * size
        return samples_per_chunk(state, round(4 * floats))

    def _rates(
        self,
        singles: SingleChanges,
        weights: Tensor | None,
        matrix: Tensor,
        cross_flux: Tensor,
        cross_rate: Tensor,
        unbiased: bool,
    ) -> Tensor:
        """`of_tokens` for one chunk of samples.

        The flux is the sum of (D11), (D12), (D21), (D22), (D25) and (D29).
        """
        conditionals, outcomes = singles.conditionals, singles.outcomes
        weighted = singles.changed * singles.prefix_ratios[:, :, None]  # Wₖ(i→c) qₖ(x; i→c)
        of_pairs = self._of_pairs(weights)
        drawn = one_hot(outcomes, self._count)
        site_rows = self.site_blocks.times(drawn, weights, lambda blocks: blocks.mT)
        flux = self.passing(singles, weighted, site_rows, of_pairs, unbiased)  # (D21), (D22)
        flux += self.site_blocks.times(conditionals, weights)  # (D11)
        flux += self._ending_flux(outcomes, weighted, of_pairs) + cross_flux
        # V of (D24) as [batch, (k, x), (i, c)], and with it the double sum of (D25).
        weighted /= conditionals[:, :, None]
        marginal_ratios = _batch_first(weighted.flatten(1, 2).transpose(0, 1))
        earlier = (marginal_ratios @ matrix).mul_(marginal_ratios).sum(2)
        flux += conditionals * earlier.T.unflatten(0, (-1, self._count))
        rates = flux / conditionals - flux.sum(1, keepdim=True)  # (D8)
        if not unbiased:  # Add the same number to all rates of a sample, so that (D15) holds.
            of_drawn = rates.gather(1, outcomes[:, None]).sum((0, 1))
            rates += (self._local_rate(singles, weights, matrix) + cross_rate - of_drawn) / len(
                rates
            )
        return rates.permute(2, 0, 1)

    def _matrix(self, singles: SingleChanges, weights: Tensor | None) -> Tensor:
        """`[batch, (i, c), (j, z)]`: K of (D24)."""
        outcomes, size, count = singles.outcomes.T, len(singles.outcomes), self._count
        pairs = torch.arange(size * size, device=outcomes.device).view(size, size)
        rows = count**2 * pairs + count * outcomes[:, :, None] + outcomes[:, None]
        entries, *varied = (
            b.view(-1, count**2).index_select(0, rows.flatten()) for b in self.pair_blocks
        )
        for own, x in zip(varied, self._of_pairs(weights), strict=True):
            entries.addcmul_(own, x.permute(2, 0, 1).reshape(-1, 1))
        fraction = singles.changed / singles.conditionals[:, :, None]
        fraction /= singles.factors[:, :, None]
        matrix = _batch_first(fraction.flatten(1, 2).transpose(1, 2))
        matrix = matrix.view(-1, size, count, size, count)
        matrix *= entries.view(-1, size, size, count, count).permute(0, 1, 4, 2, 3)
        return matrix.view(-1, count * size, count * size)

    def _local_rate(self, singles: SingleChanges, weights: Tensor | None, matrix: Tensor) -> Tensor:
        """`[batch]`: (D26), which is ℓ(a) without the cross terms."""
        sites = self.site_blocks.times(singles.full_ratios, weights).gather(
            1, singles.outcomes[:, None]
        )
        ratios = singles.full_ratios.flatten(0, 1).T[:, None].contiguous()
        return sites.sum((0, 1)) + (ratios @ matrix * ratios).sum((1, 2))

    def _ending_flux(self, outcomes: Tensor, weighted: Tensor, of_pairs: list[Tensor]) -> Tensor:
        """`[k, x, batch]`: (D12), the flux from the pairs that end at each token."""
        (size, batch), count = outcomes.shape, self._count
        rows, *varied = (blocks.flatten(3) @ weighted.flatten(2, 3) for blocks in self.pair_blocks)
        for own, x in zip(varied, of_pairs, strict=True):
            rows.addcmul_(own, x[:, :, None])
        index = outcomes[:, None, None, None].expand(-1, size, 1, count, -1)
        return rows.view(size, size, count, count, batch).gather(2, index).sum((0, 2))


def _batch_first(values: Tensor) -> Tensor:
    """`[batch, a, (b, c)]` from `[a, b, c, batch]`."""
    flat = values.contiguous().view(-1, values.shape[-1])
    return flat.T.contiguous().view(values.shape[-1], len(values), -1)
