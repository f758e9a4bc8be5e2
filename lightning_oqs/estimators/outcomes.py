"""Turns arrays that are ordered by the change of an outcome into arrays ordered by the outcome."""

import torch
from torch import Tensor


def by_outcome(by_shift: Tensor, outcomes: Tensor) -> Tensor:
    """`[·, 4, batch]` with entry x for the outcome x, from entry s for the drawn outcome XOR s."""
    return by_shift.gather(-2, _shifts(outcomes))


def by_outcomes(by_shift: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """The same for `[·, 4, 4, batch]`, whose two axes belong to two spins."""
    index = 4 * _shifts(first).unsqueeze(-2) + _shifts(second).unsqueeze(-3)
    return by_shift.flatten(-3, -2).gather(-2, index.flatten(-3, -2)).view_as(by_shift)


def _shifts(outcomes: Tensor) -> Tensor:
    return outcomes.unsqueeze(-2) ^ torch.arange(4, device=outcomes.device)[:, None]


def one_hot(outcomes: Tensor) -> Tensor:
    return (_shifts(outcomes) == 0).float()
