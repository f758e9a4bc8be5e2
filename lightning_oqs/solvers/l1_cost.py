"""The paper's costs, for one outcome each. Their means over samples are the costs themselves.

Every argument is divided by the probability with which the outcome was drawn, and that divisor
carries no gradient (supplement, Sec. VII). `change` stands for hLp, where h = 2τ is the step.
"""

from torch import Tensor


def trapezoid_cost(p: Tensor, change: Tensor, frozen: Tensor, frozen_change: Tensor) -> Tensor:
    """Eq. 4: |(1 - τL) p(t + 2τ) - (1 + τL) p(t)|."""
    return (p - change / 2 - frozen - frozen_change / 2).abs()


def variational_cost(change: Tensor) -> Tensor:
    """Eq. 5: |Lp|."""
    return change.abs()


def interpolated_cost(trapezoid: Tensor, variational: Tensor, mixing: float) -> Tensor:
    """C₁ = λ C + (1 - λ) |Lp|."""
    return mixing * trapezoid + (1 - mixing) * variational


def fixed_point_cost(p: Tensor, change: Tensor, mixing: float) -> Tensor:
    """C₂ = λ |Lp| - (1 - λ) p sign(Lp)."""
    return mixing * change.abs() - (1 - mixing) * p * change.detach().sign()
