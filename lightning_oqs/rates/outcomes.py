"""Turns arrays that are ordered by the change of an outcome into arrays ordered by the outcome."""

import torch
from torch import Tensor


def by_outcome(by_shift: Tensor, outcomes: Tensor) -> Tensor:
    """`[·, 4, batch]` with entry x for the outcome x, from entry s for the drawn outcome XOR s."""
    return by_shift.gather(-2, shifts_of(outcomes))


def by_outcomes(by_shift: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """The same for `[·, 4, 4, batch]`, whose two axes belong to two spins."""
    index = 4 * shifts_of(first).unsqueeze(-2) + shifts_of(second).unsqueeze(-3)
    return by_shift.flatten(-3, -2).gather(-2, index.flatten(-3, -2)).view_as(by_shift)


def shifts_of(outcomes: Tensor) -> Tensor:
    """`[·, 4, batch]`: the outcomes XOR 0, 1, 2 and 3."""
    return outcomes.unsqueeze(-2) ^ torch.arange(4, device=outcomes.device)[:, None]


def one_hot(outcomes: Tensor) -> Tensor:
    return (shifts_of(outcomes) == 0).float()
