"""The rate of every conditional of a network, for terms on one or two spins of any graph.

The marginal of the first k spins obeys an equation of its own. A term that lies wholly among them
enters it exactly, and a term wholly after them drops out. A bond (i, j) with i ≤ k < j needs the
distribution of spin j given only the first k. If j = k + 1 the network has that; for any other
bond `PassingBonds` estimates it without bias.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from lightning_oqs.networks.distribution import Distribution
from lightning_oqs.networks.sparse import SparseSum, attach, members_of
from lightning_oqs.physics.generator.blocks import Blocks, Generator
from lightning_oqs.rates.local_estimator import SharedLocalEstimator
from lightning_oqs.rates.outcomes import by_outcome, by_outcomes, one_hot
from lightning_oqs.rates.short_range.passing_bonds import PassingBonds, by_length

_LEAST_CHUNK = 192  # A chunk takes about a hundred calls, however small it is.


class TokenEstimator(SharedLocalEstimator):
    """Makes one sample worth three numbers for each token, where Lp / p is one for all.

    In the comments, c is an outcome in place of a bond's first spin, and y one of its second.
    A *flux* is d/dt of P(earlier outcomes, this one), over P(earlier outcomes).
    """

    term_entries: Tensor
    term_prefixes: Tensor
    own_variants: Tensor
    bonds: Tensor
    second_variants: Tensor
    site_blocks: Tensor
    bond_blocks: Tensor

    def __init__(self, generator: Generator, state: Distribution) -> None:
        super().__init__(generator, state)
        plan, size = self.neighbours, generator.size
        self._bonds = [support for support in generator.supports if len(support) == 2]
        prefixes: list[list[int]] = []
        terms: list[list[tuple[int, int]]] = [[] for _ in plan.tokens]
        for number, move in enumerate(self.connections.moves):
            ends = [(entry, s[-1]) for entry, s in self.connections.sources[number]]
            for count, token in enumerate(plan.reached[number]):
                if passed := [(entry, len(prefixes)) for entry, end in ends if end < token]:
                    terms[plan.number(token, move)] += passed
                    prefixes.append(plan.factors[number][:count])
        self._prefixes = SparseSum(prefixes)
        self._by_variant = SparseSum(_runs([len(own) for own in terms]))
        self._by_token = SparseSum(_runs(plan.tokens.bincount().tolist()))
        self._at_ends = SparseSum(members_of([k for bond in self._bonds for k in bond], size))
        self.skipping = nn.ModuleList(
            PassingBonds(self._bonds, numbers, plan) for numbers in by_length(self._bonds, plan)
        )
        attach(
            self,
            term_entries=[entry for own in terms for entry, _ in own],
            term_prefixes=[prefix for own in terms for _, prefix in own],
            own_variants=[plan.number(k, ()) for k in range(size)],
            bonds=np.reshape(self._bonds, (-1, 2)),
            second_variants=np.reshape([plan.numbers(j, i) for i, j in self._bonds], (-1, 4)),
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
        """`[batch, n, 4]`: the rate of change of the logarithm of each conditional.

        If `unbiased`, the mean over later spins is the true rate. Otherwise the rates of the drawn
        outcomes add up to Lp / p. On a chain both hold at once.
        """
        if self.skipping:
            first = samples[: state.chunk]
            own = state.network.conditionals(first).permute(1, 2, 0)
            for group in self._groups():
                group.regress(own, one_hot(first.T) - own)
        parts = samples.split(max(_LEAST_CHUNK, self.shared_chunk(state)))
        return torch.cat([self._of_chunk(state, part, unbiased) for part in parts])

    def _groups(self) -> list[PassingBonds]:
        return [group for group in self.skipping if isinstance(group, PassingBonds)]

    def _of_chunk(self, state: Distribution, samples: Tensor, unbiased: bool) -> Tensor:
        conditionals, logs = self.neighbours(self.fast(state), samples)
        outcomes = samples.T.long()
        own = by_outcome(conditionals[self.own_variants], outcomes)
        flux = by_outcome(self._from_the_past(samples, conditionals, logs), outcomes)
        flux += self.site_blocks @ own
        if self._bonds:
            flux += self._from_bonds(conditionals, outcomes, own, unbiased)
        return (flux / own - flux.sum(1, keepdim=True)).permute(2, 0, 1)

    def _from_the_past(self, samples: Tensor, conditionals: Tensor, logs: Tensor) -> Tensor:
        """The flux, by shift, from the terms that end before each token."""
        ratios = self._prefixes(logs).exp_().index_select(0, self.term_prefixes)
        terms = ratios.mul_(self.connections(samples)[1].index_select(0, self.term_entries))
        weighted = conditionals * self._by_variant(terms)[:, None]
        return self._by_token(weighted.flatten(1)).unflatten(1, (4, -1))

    def _from_bonds(
        self, conditionals: Tensor, outcomes: Tensor, own: Tensor, unbiased: bool
    ) -> Tensor:
        """The flux from the bonds that begin at, end at or pass each token."""
        first, second = outcomes[self.bonds.T]
        start = own[self.bonds[:, 0]]
        later = by_outcomes(conditionals[self.second_variants], first, second)
        pair = start[:, :, None] * later  # [bond, c, y, batch]
        summed = self.bond_blocks.unflatten(1, (4, 4)).sum(2)
        quiet, passing = pair.clone(), torch.zeros_like(own)
        for group in self._groups():
            which = group.numbers
            pair[which], quiet[which], flux = group(
                conditionals, outcomes, own, later[which], summed[which], unbiased
            )
            passing += flux
        closing = (self.bond_blocks @ pair.flatten(1, 2)).unflatten(1, (4, 4))
        closing = closing.gather(1, first[:, None, None].expand(-1, 1, 4, -1))[:, 0]
        ends = [summed @ quiet.flatten(1, 2), closing / start.gather(1, first[:, None])]
        return passing + self._at_ends(torch.stack(ends, 1).flatten(0, 1).flatten(1)).view_as(own)


def _runs(lengths: Sequence[int]) -> list[range]:
    return [range(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(lengths)])]
