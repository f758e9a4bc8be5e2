"""Converts between the two ways in which an axis of length 4 can list the outcomes of a spin.

An axis is *by outcome* if its entry x belongs to the outcome x. It is *by shift* if its entry s
belongs to the outcome a XOR s, where a is the outcome that was drawn. The network evaluates
neighbours by shift, so that one list of changes serves all samples. The blocks of L are by outcome.
"""

import torch
from torch import Tensor


def by_outcome(by_shift: Tensor, outcomes: Tensor) -> Tensor:
    """Reorder `[·, 4, batch]` from by shift to by outcome, for the drawn `outcomes[·, batch]`."""
    return by_shift.gather(-2, shifts_of(outcomes))


def by_outcomes(by_shift: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """The same for `[·, 4, 4, batch]`, whose two axes belong to two spins."""
    index = 4 * shifts_of(first).unsqueeze(-2) + shifts_of(second).unsqueeze(-3)
    return by_shift.flatten(-3, -2).gather(-2, index.flatten(-3, -2)).view_as(by_shift)


def shifts_of(outcomes: Tensor) -> Tensor:
    """`[·, 4, batch]`: the outcomes XOR 0, 1, 2 and 3."""
    return outcomes.unsqueeze(-2) ^ torch.arange(4, device=outcomes.device)[:, None]


def one_hot(outcomes: Tensor) -> Tensor:
    """`[·, x, batch]`: δ(x, a), for the drawn outcomes a."""
    return (shifts_of(outcomes) == 0).float()
