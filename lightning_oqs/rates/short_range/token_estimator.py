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
spin i is replaced by c, and z is an outcome of spin j. `Neighbours` explains variants, and
`rates/outcomes.py` explains the axes that are called `shift`.
"""

from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from lightning_oqs.networks.distribution import Distribution
from lightning_oqs.networks.sparse import SparseSum, attach, members_of
from lightning_oqs.physics.generator.blocks import Blocks, Generator
from lightning_oqs.rates.local_estimator import SharedLocalEstimator, fast_neighbours_of
from lightning_oqs.rates.outcomes import by_outcome, by_outcomes
from lightning_oqs.rates.short_range.passing_bonds import PassingBonds, grouped_by_length

_LEAST_CHUNK = 192  # A chunk takes about a hundred calls to torch, however few samples it has.


class TokenEstimator(SharedLocalEstimator):
    """Computes rₖ(x) for every token and outcome: 3n independent numbers from each sample.

    Attributes:
        passing: The bonds that pass at least one token, in groups of similar length.
        summands: `[2, summands]`. A summand of (D10) belongs to one term, one neighbour b and one
            later token k. The rows hold the numbers of its entry L_S[a_S, b_S], and of its ratio
            of marginals p(b₁…bₖ₋₁)/p(a₁…aₖ₋₁).
        bonds: `[bond, 2]`, the spins i and j of each bond.
        end_variants: `[bond, 4]`, the variants that hold qⱼ after each shift of spin i.
        site_blocks: `[n, 4, 4]`, the loaded Lₖ.
        bond_blocks: `[bond, 16, 16]`, the loaded Lᵢⱼ.
    """

    summands: Tensor
    bonds: Tensor
    end_variants: Tensor
    site_blocks: Tensor
    bond_blocks: Tensor

    def __init__(self, generator: Generator, state: Distribution) -> None:
        super().__init__(generator, state)
        neighbours, connections, size = self.neighbours, self.connections, generator.size
        self._bonds = bonds = [support for support in generator.supports if len(support) == 2]
        prefixes: list[list[int]] = []  # The factors of each ratio of marginals.
        summands = []
        for number, move in enumerate(connections.moves):
            entries = connections.entries_of[move]
            for count, token in enumerate(neighbours.reached[number]):
                if ended := [entry for entry in entries if connections.last_spins[entry] < token]:
                    variant = neighbours.number(token, move)
                    summands += [(entry, len(prefixes), variant) for entry in ended]
                    prefixes.append(neighbours.factors[number][:count])
        tokens = neighbours.tokens.tolist()
        self._log_prefix_ratios = SparseSum(prefixes)
        self._sum_by_variant = SparseSum(members_of([v for _, _, v in summands], len(tokens)))
        self._sum_by_token = SparseSum(members_of(tokens, size))
        self._sum_at_ends = SparseSum(members_of([k for bond in bonds for k in bond], size))
        groups = [PassingBonds(neighbours, bonds, g) for g in grouped_by_length(bonds, neighbours)]
        self.passing = cast(list[PassingBonds], nn.ModuleList(groups))
        attach(
            self,
            summands=np.reshape(summands, (-1, 3)).T[:2].copy(),
            bonds=np.reshape(bonds, (-1, 2)),
            end_variants=np.reshape([neighbours.numbers(j, i) for i, j in bonds], (-1, 4)),
        )
        attach(self, torch.float32, site_blocks=[], bond_blocks=[])

    def use(self, blocks: Blocks) -> None:
        super().use(blocks)
        sites = [blocks.get((k,), np.zeros((4, 4))) for k in range(self.generator.size)]
        bonds = np.reshape([blocks[bond] for bond in self._bonds], (-1, 16, 16))
        self.site_blocks = torch.as_tensor(np.array(sites)).to(self.site_blocks)
        self.bond_blocks = torch.as_tensor(bonds).to(self.bond_blocks)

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
            first = samples[: state.chunk]
            conditionals = state.network.conditionals(first).permute(1, 2, 0)
            for group in self.passing:
                group.regress(conditionals, first.T)
        parts = samples.split(max(_LEAST_CHUNK, self.shared_chunk(state)))
        return torch.cat([self._rates(state, part, unbiased) for part in parts])

    def _rates(self, state: Distribution, samples: Tensor, unbiased: bool) -> Tensor:
        """`of_tokens` for one chunk of samples.

        One call to the network gives every qₖ(x), on the samples and on all their neighbours. The
        rest is arithmetic with the blocks of L. `conditionals` and `flux` are `[k, x, batch]`.
        """
        variants, log_factors = self.neighbours(fast_neighbours_of(state), samples)
        outcomes = samples.T.long()
        conditionals = by_outcome(variants[self.neighbours.unchanged], outcomes)
        flux = by_outcome(self._earlier_flux(samples, variants, log_factors), outcomes)  # (D10)
        flux += self.site_blocks @ conditionals  # (D11)
        if self._bonds:
            flux += self._bond_flux(variants, outcomes, conditionals, unbiased)  # (D12) to (D14)
        return (flux / conditionals - flux.sum(1, keepdim=True)).permute(2, 0, 1)  # (D8)

    def _earlier_flux(self, samples: Tensor, variants: Tensor, log_factors: Tensor) -> Tensor:
        """`[k, shift, batch]`: (D10), the flux from the terms that end before each token."""
        entries, prefixes = self.summands
        ratios = self._log_prefix_ratios(log_factors).exp_().index_select(0, prefixes)
        coefficients = ratios.mul_(self.connections(samples)[1].index_select(0, entries))
        weighted = variants * self._sum_by_variant(coefficients)[:, None]
        return self._sum_by_token(weighted.flatten(1)).unflatten(1, (4, -1))

    def _bond_flux(
        self, variants: Tensor, outcomes: Tensor, conditionals: Tensor, unbiased: bool
    ) -> Tensor:
        """`[k, x, batch]`: the flux from the bonds that end at, begin at or pass each token.

        Each end of a bond needs a joint distribution `[bond, c, z, batch]` of its two spins. That
        for token j, in (D12), is qᵢ(aᵢ) Wⱼ(i→c) qⱼ(z; i→c). That for token i is the bracket of
        (D22). Both are qᵢ(c) qⱼ(z; i→c) if the bond passes no token.
        """
        outcome_i, outcome_j = outcomes[self.bonds.T]
        q_i = conditionals[self.bonds[:, 0]]
        q_j = by_outcomes(variants[self.end_variants], outcome_i, outcome_j)
        traced_blocks = self.bond_blocks.unflatten(1, (4, 4)).sum(2)  # (D5)
        joint_for_j = q_i[:, :, None] * q_j
        joint_for_i, passing = joint_for_j.clone(), torch.zeros_like(conditionals)
        for group in self.passing:
            which = group.numbers
            joint_for_j[which], joint_for_i[which], flux = group(
                variants, outcomes, conditionals, q_j[which], traced_blocks[which], unbiased
            )
            passing += flux  # (D14)
        ending = (self.bond_blocks @ joint_for_j.flatten(1, 2)).unflatten(1, (4, 4))
        ending = ending.gather(1, outcome_i[:, None, None].expand(-1, 1, 4, -1))[:, 0]
        ending = ending / q_i.gather(1, outcome_i[:, None])  # (D12)
        beginning = traced_blocks @ joint_for_i.flatten(1, 2)  # (D13)
        ends = torch.stack([beginning, ending], 1).flatten(0, 1).flatten(1)
        return passing + self._sum_at_ends(ends).view_as(conditionals)
