"""The rate of every conditional of a network, for terms on one or two spins of any graph.

The marginal of the first k spins obeys an equation of its own. A term that lies wholly among them
enters it exactly, and a term wholly after them drops out. A bond (i, j) with i ≤ k < j needs the
distribution of spin j given only the first k. If j = k + 1 the network has that; for any other
bond `SkippingBonds` estimates it without bias.
"""

import itertools
from collections.abc import Container, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from lightning_oqs.estimators.local_estimator import SharedLocalEstimator
from lightning_oqs.networks.distribution import Distribution
from lightning_oqs.networks.neighbours import Neighbours
from lightning_oqs.networks.sparse import SparseSum, attach
from lightning_oqs.physics.generator import Generator, Support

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
        self._at_ends = SparseSum(_members([k for bond in self._bonds for k in bond], size))
        self.skipping = SkippingBonds(self._bonds, plan)
        attach(
            self,
            term_entries=[entry for own in terms for entry, _ in own],
            term_prefixes=[prefix for own in terms for _, prefix in own],
            own_variants=[plan.number(k, ()) for k in range(size)],
            bonds=np.reshape(self._bonds, (-1, 2)),
            second_variants=np.reshape([plan.numbers(j, i) for i, j in self._bonds], (-1, 4)),
        )
        attach(self, torch.float32, site_blocks=[], bond_blocks=[])

    def load(self, time: float, duration: float) -> list[np.ndarray]:
        blocks = super().load(time, duration)
        named = dict(zip(self.generator.supports, blocks, strict=True))
        sites = [named.get((k,), np.zeros((4, 4))) for k in range(self.generator.size)]
        bonds = np.reshape([named[bond] for bond in self._bonds], (-1, 16, 16))
        self.site_blocks = torch.as_tensor(np.array(sites)).to(self.site_blocks)
        self.bond_blocks = torch.as_tensor(bonds).to(self.bond_blocks)
        return blocks

    @torch.no_grad()
    def of_tokens(self, state: Distribution, samples: Tensor, unbiased: bool = True) -> Tensor:
        """`[batch, n, 4]`: the rate of change of the logarithm of each conditional.

        If `unbiased`, the mean over later spins is the true rate. Otherwise the rates of the drawn
        outcomes add up to Lp / p. On a chain both hold at once.
        """
        if len(self.skipping):
            self.skipping.regress(state, samples[: state.chunk])
        parts = samples.split(max(_LEAST_CHUNK, self.shared_chunk(state)))
        return torch.cat([self._of_chunk(state, part, unbiased) for part in parts])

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
        quiet, passing = pair, torch.zeros_like(own)
        if len(self.skipping):
            which, quiet = self.skipping.numbers, pair.clone()
            pair[which], quiet[which], passing = self.skipping(
                conditionals, outcomes, own, later[which], summed[which], unbiased
            )
        closing = (self.bond_blocks @ pair.flatten(1, 2)).unflatten(1, (4, 4))
        closing = closing.gather(1, first[:, None, None].expand(-1, 1, 4, -1))[:, 0]
        ends = [summed @ quiet.flatten(1, 2), closing / start.gather(1, first[:, None])]
        return passing + self._at_ends(torch.stack(ends, 1).flatten(0, 1).flatten(1)).view_as(own)


class SkippingBonds(nn.Module):
    """Bonds (i, j) with other tokens between their ends, such as the vertical ones of a plane.

    The distribution of spin j is guessed as linear in the *surprises* so far: each drawn outcome
    less its conditional. The guess's share of the flux is computed exactly for every token. What
    the guess misses shows at token j, and is credited to the outcomes drawn on the way there. So
    a poor guess costs noise, and no bias. Tokens that neither see i nor are seen by j get nothing.
    """

    numbers: Tensor
    ends: Tensor
    between: Tensor
    variants: Tensor
    is_real: Tensor
    windows: Tensor
    is_early: Tensor

    def __init__(self, bonds: Sequence[Support], plan: Neighbours) -> None:
        super().__init__()
        size, found = len(plan.windows), [tokens_between(bond, plan.windows) for bond in bonds]
        numbers = [number for number, tokens in enumerate(found) if tokens]
        ends, longest = [bonds[number] for number in numbers], max([0, *map(len, found)])
        # The padding is token 0, which no change reaches.
        between = [found[number] + [0] * (longest - len(found[number])) for number in numbers]
        widest = max(map(len, plan.windows))
        early = [[k for k in plan.windows[j] if k < i] for i, j in ends]
        members = _members(list(itertools.chain.from_iterable(between)), size)
        self._collect = SparseSum([[], *members[1:]])
        attach(
            self,
            numbers=numbers,
            ends=ends,
            between=between,
            variants=[
                [plan.numbers(k, i) for k in tokens]
                for (i, _), tokens in zip(ends, between, strict=True)
            ],
            windows=[row + [0] * (widest - len(row)) for row in early],
        )
        is_early = [[w < len(row) for w in range(widest)] for row in early]
        attach(self, torch.float32, is_real=np.greater(between, 0), is_early=is_early)

    def __len__(self) -> int:
        return len(self.numbers)

    def regress(self, state: Distribution, samples: Tensor) -> None:
        """Fit the guess. Surprises are uncorrelated, so each has a slope of its own."""
        own = state.network.conditionals(samples).permute(1, 2, 0)
        surprises, means = _one_hot(samples.T) - own, own.mean(2, keepdim=True)
        self._means = means[self.ends[:, 1]]
        centred = own[self.ends[:, 1]] - self._means
        # With few samples for its many slopes, the guess is shrunk.
        scaled = surprises / (means * (len(samples) + 4 * self.windows.shape[1]))
        self._early, self._first, self._between = (
            torch.stack([centred @ scaled[tokens].mT for tokens in group.T], 1)
            for group in (self.windows, self.ends[:, :1], self.between)
        )
        self._early *= self.is_early[:, :, None, None]
        self._between *= self.is_real[:, :, None, None]

    def forward(
        self,
        conditionals: Tensor,
        outcomes: Tensor,
        own: Tensor,
        later: Tensor,
        summed: Tensor,
        unbiased: bool,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """P(c, y) given the spins before i, in two estimates, and the flux of the tokens between.

        The first estimate holds for the outcomes drawn between i and j, the second for any.

        Args:
            conditionals: Those of all variants.
            outcomes: `[n, batch]`.
            own: `[n, 4, batch]`, the conditionals of the samples themselves.
            later: `[bond, c, y, batch]`, the conditional of token j.
            summed: `[bond, 4, 16]`, each block summed over the outcome at j.
            unbiased: Whether to credit what the guess misses.
        """
        first, start, drawn = outcomes[self.ends[:, 0]], own[self.ends[:, 0]], _one_hot(outcomes)
        guess = self._first_guess(drawn - own, start)
        # From here on, axis 1 counts the tokens between.
        moved = by_outcomes(conditionals[self.variants], first[:, None], outcomes[self.between])
        drawn = drawn[self.between][:, :, None]
        chances = (moved * drawn).sum(3)
        ratios = chances / chances.gather(2, first[:, None, None].expand_as(chances[:, :, :1]))
        weights = torch.cat([start[:, None], ratios], 1).cumprod(1)
        slopes = self._between[:, :, None]
        guesses = guess[:, None] + (slopes @ (drawn - moved)).cumsum(1)
        last = weights[:, -1, :, None]
        missed = last * (later - guesses[:, -1])
        row = (summed.mT @ (_one_hot(first) / start)).unflatten(1, (4, 4))[:, None]
        by_next = slopes.mT @ row
        values = by_next + (row * guesses - by_next * drawn).sum(3, keepdim=True)
        flux = (weights[:, :-1, :, None] * moved * values).sum(2)
        if unbiased:
            flux += drawn[:, :, 0] * (row[:, 0] * missed).sum((1, 2))[:, None, None]
        passing = self._collect(flux.flatten(0, 1).flatten(1)).view_as(own)
        return last * later, start[:, :, None] * guess + missed, passing

    def _first_guess(self, surprises: Tensor, start: Tensor) -> Tensor:
        """`[bond, c, y, batch]`: from the spins up to i."""
        known = self._early.transpose(1, 2).flatten(2) @ surprises[self.windows].flatten(1, 2)
        slopes = self._first[:, 0]
        return (self._means + known - slopes @ start)[:, None] + slopes.mT[..., None]


def tokens_between(bond: Support, windows: Sequence[Container[int]]) -> list[int]:
    """Those between the ends of a bond that see its first spin, or are seen by its last."""
    first, last = bond[0], bond[-1]
    return [k for k in range(first + 1, last) if first in windows[k] or k in windows[last]]


def by_outcome(by_shift: Tensor, outcomes: Tensor) -> Tensor:
    """`[·, 4, batch]` with entry x for the outcome x, from entry s for the drawn outcome XOR s."""
    return by_shift.gather(-2, _shifts(outcomes))


def by_outcomes(by_shift: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """The same for `[·, 4, 4, batch]`, whose two axes belong to two spins."""
    index = 4 * _shifts(first).unsqueeze(-2) + _shifts(second).unsqueeze(-3)
    return by_shift.flatten(-3, -2).gather(-2, index.flatten(-3, -2)).view_as(by_shift)


def _shifts(outcomes: Tensor) -> Tensor:
    return outcomes.unsqueeze(-2) ^ torch.arange(4, device=outcomes.device)[:, None]


def _one_hot(outcomes: Tensor) -> Tensor:
    return (_shifts(outcomes) == 0).float()


def _runs(lengths: Sequence[int]) -> list[range]:
    return [range(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(lengths)])]


def _members(owners: Sequence[int], count: int) -> list[list[int]]:
    members: list[list[int]] = [[] for _ in range(count)]
    for number, owner in enumerate(owners):
        members[owner].append(number)
    return members
