"""Eq. 4 of the paper. Its own method minimises this cost, and every solver reports it as `loss`."""

from torch import Tensor


def trapezoid_cost(p: Tensor, change: Tensor, frozen: Tensor, frozen_change: Tensor) -> Tensor:
    """|(1 - τL) p(t + 2τ) - (1 + τL) p(t)| at each outcome, whose mean over samples is Eq. 4.

    `p` and `frozen` are p(t + 2τ) and p(t), and each change is hLp for the step h = 2τ. All are
    divided by the probability with which the outcome was drawn, and that divisor carries no
    gradient (supplement, Sec. VII).
    """
    return (p - change / 2 - frozen - frozen_change / 2).abs()
