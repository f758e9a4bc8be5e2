"""The ratios p(b)/p(a) for all neighbours b of a sample a, built up token by token.

This is Eq. (D4) of docs/derivation.md, with the changed conditionals of (D47) and (D49).
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import embedding_bag

from lightning_oqs.networks.base import FastNeighbours
from lightning_oqs.networks.sparse import attach
from lightning_oqs.rates.changes import remainder_sampler, response_sampler, single_changes
from lightning_oqs.rates.connections import Move

Choice = tuple[Tensor, Tensor]


class TokenChanges(NamedTuple):
    """How the moves that end before a token change its conditional.

    A move's change is the sum of a few rows of `table`: one for each of its spins, and one for the
    cross term if that was chosen.

    Attributes:
        table: `[rows, shift, batch]`. Row 0 is zero.
        rows: `[moves, ·]`, the rows of each move that ends before the token, padded with 0.
        moves: The numbers of the moves that have any other row.
        ratios: `[moves, batch]`, their p(b₁…bₖ₋₁)/p(a₁…aₖ₋₁).
    """

    table: Tensor
    rows: Tensor
    moves: Tensor
    ratios: Tensor

    def weighted_sum(self, weights: Tensor) -> Tensor:
        """`[shift, batch]`: Σ weight · change over the `moves`, for `weights[moves, batch]`."""
        rows = self.rows[self.moves].flatten()
        rows, order = rows.sort()
        starts = torch.searchsorted(rows, torch.arange(1, len(self.table), device=rows.device))
        members = order[starts[0] :] // self.rows.shape[1]
        totals = embedding_bag(members, weights, starts - starts[0], mode="sum")
        return (self.table[1:] * totals[:, None]).sum(0)


class Sweep(nn.Module):
    """Passes through the tokens in order, and multiplies each move's ratio by that token's factor.

    The *parent* of a move is that move without its last spin. Up to that spin the two have the same
    ratio, so a move gets its own only there. A *group* is a set of spins, with the moves that
    change just these. The first n groups are the single spins.

    Args:
        counts: The number of outcomes of each spin.
        moves: The moves. Their parents, the empty move and all single changes are added.

    Attributes:
        numbers: The number of each move. They are sorted by their last spin.
        ended: For each k from 0 to n, how many moves end before token k.
        changes: `[moves, ·, 2]`, each move as (spin, shift), padded with (n, 0).
        groups: `[groups, ·]`, the spins of each group, padded with n.
        costs: `[groups]`, the number of its moves.
    """

    changes: Tensor
    parents: Tensor
    last_shifts: Tensor
    group_of: Tensor
    groups: Tensor
    costs: Tensor

    def __init__(self, counts: Sequence[int], moves: Sequence[Move]) -> None:
        super().__init__()
        size, self._shifts = len(counts), max(counts) - 1
        singles = [((spin, shift),) for spin in range(size) for shift in range(1, counts[spin])]
        wanted = {move[: k + 1] for move in (*singles, *moves) for k in range(len(move))}
        ordered: list[Move] = [(), *sorted(wanted, key=lambda move: move[::-1])]
        self.size, self.numbers = size, {move: number for number, move in enumerate(ordered)}
        last_spins = [move[-1][0] if move else -1 for move in ordered]
        self.ended: list[int] = np.searchsorted(last_spins, range(size + 1)).tolist()
        groups: dict[tuple[int, ...], int] = {(spin,): spin for spin in range(size)}
        group_of = [groups.setdefault(tuple(dict(m)), len(groups)) if m else 0 for m in ordered]
        most = max(map(len, ordered))
        attach(
            self,
            changes=[move + ((size, 0),) * (most - len(move)) for move in ordered],
            parents=[self.numbers[move[:-1]] for move in ordered],
            last_shifts=[move[-1][1] if move else 0 for move in ordered],
            group_of=group_of,
            groups=[group + (size,) * (most - len(group)) for group in groups],
        )
        attach(self, torch.float32, costs=np.bincount(group_of[1:]))

    def choices(
        self, network: FastNeighbours, strengths: Tensor, variants: float, random: torch.Generator
    ) -> Iterator[Choice]:
        """For one chunk after another, the weights 1/π or 0 of the responses and the remainders.

        Those are `[token, spin]` and `[token, group]`. A token evaluates in full all moves among
        its most important spins, and only their number is random. The remainders of the moves of
        one term nearly cancel, and independent choices would lose that.
        """
        displacements = network.displacements()
        of_spins = nn.functional.pad(displacements.square() * strengths, (0, 1), value=torch.inf)
        sizes = of_spins[:, self.groups].amin(2)  # (D48)
        remainders = remainder_sampler(sizes, self.costs, variants, random, is_nested=True)
        responses = response_sampler(network, displacements, variants, random)
        while True:
            yield responses.draw(), remainders.draw()

    def forward(
        self,
        network: FastNeighbours,
        samples: Tensor,
        conditionals: Tensor,
        choice: Choice,
        ratios: Tensor,
    ) -> Iterator[TokenChanges]:
        """Yields the changes at each token, and leaves p(b)/p(a) in `ratios[moves, batch]`.

        `conditionals` are the `conditionals_by_shift` of the samples.
        """
        samples = samples.T.contiguous().T  # The kernel reads this layout without a copy.
        ratios[0] = 1
        for k, q in enumerate(conditionals):
            table, rows = self._changes(network, samples, conditionals, k, choice)
            moves = rows.any(1).nonzero()[:, 0]
            changes = TokenChanges(table, rows, moves, ratios.index_select(0, moves))
            yield changes
            new = slice(self.ended[k], self.ended[k + 1])
            parents, shifts = self.parents[new], self.last_shifts[new]
            entries = len(q) * rows[parents] + shifts[:, None]
            own = embedding_bag(entries, table.flatten(0, 1), mode="sum").add_(q[shifts])
            ratios[new] = own.mul_(ratios[parents]).div_(q[0])
            factors = embedding_bag(rows[moves], table[:, 0] / q[0], mode="sum").add_(1)
            ratios.index_copy_(0, moves, factors.mul_(changes.ratios))

    def _changes(
        self, network: FastNeighbours, samples: Tensor, conditionals: Tensor, k: int, choice: Choice
    ) -> tuple[Tensor, Tensor]:
        """The `table` and the `rows` of `TokenChanges`, at token k."""
        size, changes, of_groups = self.size, self.changes[: self.ended[k]], choice[1][k]
        group_of = self.group_of[: self.ended[k]]
        crossed = ((of_groups[group_of] > 0) & (group_of >= size)).nonzero()[:, 0]
        is_full = of_groups[:size] > 0
        spins = (is_full | (choice[0][k] > 0)).nonzero()[:, 0]
        in_full = is_full[spins].nonzero()[:, 0]
        pairs = torch.stack([torch.full_like(spins, k), spins])
        weights = torch.stack([choice[0][k, spins], of_groups[spins]])
        singles, exact = single_changes(network, samples, conditionals, pairs, weights, in_full)

        zero = conditionals.new_zeros(1, *conditionals.shape[1:])
        cross = network.variants(samples, torch.full_like(crossed, k), changes[crossed])
        exact = torch.cat([zero, exact.flatten(0, 1)])
        of_singles = self._rows(spins[in_full], changes[crossed])
        cross -= embedding_bag(of_singles, exact.flatten(1), mode="sum").view_as(cross)
        cross -= conditionals[k]
        cross *= of_groups[group_of[crossed], None, None]  # (D49)
        cross_rows = torch.zeros_like(group_of)
        cross_rows[crossed] = (
            1 + self._shifts * len(spins) + torch.arange(len(crossed), device=spins.device)
        )
        rows = torch.cat([self._rows(spins, changes), cross_rows[:, None]], 1)
        return torch.cat([zero, singles.flatten(0, 1), cross]), rows

    def _rows(self, spins: Tensor, changes: Tensor) -> Tensor:
        """Where each change is in a table that has a zero, and then the shifts of each spin."""
        first = spins.new_full((self.size + 1,), -self._shifts)
        first[spins] = self._shifts * torch.arange(len(spins), device=spins.device)
        return (first[changes[..., 0]] + changes[..., 1]).clamp_(min=0)
