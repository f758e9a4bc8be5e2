"""What a bond does to the conditionals of the tokens that are read between its two ends."""

import itertools
from collections.abc import Container, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from lightning_oqs.networks.neighbours import Neighbours
from lightning_oqs.networks.sparse import SparseSum, attach, members_of
from lightning_oqs.physics.generator.blocks import Support
from lightning_oqs.rates.outcomes import by_outcomes, one_hot


class PassingBonds(nn.Module):
    """Bonds (i, j) with other tokens between their ends, such as the vertical ones of a plane.

    The distribution of spin j is guessed as linear in the *surprises* so far: each drawn outcome
    less its conditional. The guess's share of the flux is computed exactly for every token. What
    the guess misses shows at token j, and is credited to the outcomes drawn on the way there. So
    a poor guess costs noise, and no bias. Tokens that neither see i nor are seen by j get nothing.

    The letters c and y, and a *flux*, are those of `TokenEstimator`.
    """

    numbers: Tensor
    ends: Tensor
    between: Tensor
    variants: Tensor
    is_real: Tensor
    windows: Tensor
    is_early: Tensor

    def __init__(self, bonds: Sequence[Support], numbers: list[int], plan: Neighbours) -> None:
        """`numbers` says which of the `bonds` to serve."""
        super().__init__()
        size, ends = len(plan.windows), [bonds[number] for number in numbers]
        found = [tokens_between(bond, plan.windows) for bond in ends]
        # The padding is token 0, which no change reaches.
        between = [tokens + [0] * (max(map(len, found)) - len(tokens)) for tokens in found]
        widest = max(map(len, plan.windows))
        early = [[k for k in plan.windows[j] if k < i] for i, j in ends]
        members = members_of(list(itertools.chain.from_iterable(between)), size)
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

    def regress(self, own: Tensor, innovations: Tensor) -> None:
        """Fit the guess. Surprises are uncorrelated, so each has a slope of its own.

        Both arguments are `[n, 4, batch]`, and `own` holds the conditionals.
        """
        means = own.mean(2, keepdim=True)
        self._means = means[self.ends[:, 1]]
        centred = own[self.ends[:, 1]] - self._means
        # With few samples for its many slopes, the guess is shrunk.
        scaled = innovations / (means * (own.shape[2] + 4 * self.windows.shape[1]))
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
        first, start, drawn = outcomes[self.ends[:, 0]], own[self.ends[:, 0]], one_hot(outcomes)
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
        row = (summed.mT @ (one_hot(first) / start)).unflatten(1, (4, 4))[:, None]
        by_next = slopes.mT @ row
        values = by_next + (row * guesses - by_next * drawn).sum(3, keepdim=True)
        flux = (weights[:, :-1, :, None] * moved * values).sum(2)
        if unbiased:
            flux += drawn[:, :, 0] * (row[:, 0] * missed).sum((1, 2))[:, None, None]
        passing = self._collect(flux.flatten(0, 1).flatten(1)).view_as(own)
        return last * later, start[:, :, None] * guess + missed, passing

    def _first_guess(self, innovations: Tensor, start: Tensor) -> Tensor:
        """`[bond, c, y, batch]`: from the spins up to i."""
        known = self._early.transpose(1, 2).flatten(2) @ innovations[self.windows].flatten(1, 2)
        slopes = self._first[:, 0]
        return (self._means + known - slopes @ start)[:, None] + slopes.mT[..., None]


def tokens_between(bond: Support, windows: Sequence[Container[int]]) -> list[int]:
    """Those between the ends of a bond that see its first spin, or are seen by its last."""
    first, last = bond[0], bond[-1]
    return [k for k in range(first + 1, last) if first in windows[k] or k in windows[last]]


def by_length(bonds: Sequence[Support], plan: Neighbours) -> list[list[int]]:
    """The numbers of the bonds that skip tokens, in groups that need little padding."""
    lengths = {k: len(tokens_between(bond, plan.windows)) for k, bond in enumerate(bonds)}
    groups: list[list[int]] = []
    for number in sorted(filter(lengths.get, lengths), key=lengths.__getitem__):
        if not groups or lengths[number] > 2 * lengths[groups[-1][0]]:
            groups.append([])
        groups[-1].append(number)
    return groups
