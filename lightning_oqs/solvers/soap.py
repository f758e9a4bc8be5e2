"""SOAP (Vyas et al. 2024): Adam in the eigenbasis of each matrix's gradient covariances."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

State = dict[str, Any]


class Intervals(NamedTuple):
    """Updates between two additions to the covariances, and between two diagonalisations."""

    observe: int
    diagonalise: int


# These are tuned on `configs/cases`, for fits that last about a hundred updates.
FREQUENT, INFREQUENT = Intervals(observe=1, diagonalise=20), Intervals(observe=4, diagonalise=40)
_LARGEST_SIDE = 160  # A longer side of a matrix is left to plain Adam.
_EARLY_UPDATES = 10  # The bases are found anew at each of these.
_EPS = 1e-10


class Soap(torch.optim.Optimizer):
    """Treats the last two axes of a parameter as a matrix, and any others as a stack of them.

    It departs from the published rule in three ways. A gradient enters the bases before it is used,
    not after. The bases come from an exact diagonalisation, not from a step of power iteration. And
    the step is bounded in each direction, while the momentum has no correction for its bias.
    """

    def __init__(
        self, parameters: Iterable[Tensor], lr: float, betas: tuple[float, float] = (0.8, 0.99)
    ) -> None:
        super().__init__(parameters, {"lr": lr, "betas": betas})

    @torch.no_grad()
    def step(
        self, closure: Callable[[], Any] | None = None, intervals: Intervals = INFREQUENT
    ) -> Any:
        """The default `intervals` suit gradients that cost little beside this class's own work."""
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            if parameters := [p for p in group["params"] if p.grad is not None]:
                self._move(parameters, intervals, group["lr"], *group["betas"])
        return loss

    def _move(
        self, parameters: list[Tensor], intervals: Intervals, rate: float, fast: float, slow: float
    ) -> None:
        """The tensors are so small that the number of calls is the cost, hence `_foreach`."""
        states = [self.state[parameter] for parameter in parameters]
        gradients = [p.grad for p in parameters if p.grad is not None]
        rotated = [_observe(*pair, slow, intervals) for pair in zip(states, gradients, strict=True)]
        means, squares = ([state[key] for state in states] for key in ("mean", "square"))
        torch._foreach_lerp_(means, rotated, 1 - fast)
        torch._foreach_lerp_(squares, torch._foreach_mul(rotated, rotated), 1 - slow)
        scales = torch._foreach_div(squares, [1 - slow ** state["count"] for state in states])
        torch._foreach_sqrt_(scales)
        torch._foreach_add_(scales, _EPS)
        for parameter, state, direction in zip(
            parameters, states, torch._foreach_div(means, scales), strict=True
        ):
            # A direction whose gradient was near zero until now would otherwise take a huge step.
            direction.clamp_(-1, 1)
            if "left_basis" in state:
                direction = state["left_basis"] @ direction
            if "right_basis" in state:
                direction = direction @ state["right_basis"].mT
            parameter.sub_(direction if parameter.ndim > 1 else direction[0], alpha=rate)


def _observe(state: State, gradient: Tensor, slow: float, intervals: Intervals) -> Tensor:
    """Add a gradient to the covariances, and return it in the current bases."""
    gradient = gradient if gradient.ndim > 1 else gradient[None]
    if not state:
        state.update(count=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
    count = state["count"] = state["count"] + 1
    early = count < _EARLY_UPDATES
    if early or count % intervals.observe == 0:
        weight = 1 - slow ** (1 if early else intervals.observe)
        for side, matrix in (("left", gradient), ("right", gradient.mT)):
            if matrix.shape[-2] <= _LARGEST_SIDE:
                covariance = matrix @ matrix.mT
                state.setdefault(side, covariance).lerp_(covariance, weight)
                if early or count % intervals.diagonalise == 0:
                    _refresh_basis(state, side)
    if "left_basis" in state:
        gradient = state["left_basis"].mT @ gradient
    return gradient @ state["right_basis"] if "right_basis" in state else gradient


def _refresh_basis(state: State, side: str) -> None:
    """Diagonalise again, and carry both moments over to the new basis."""
    covariance = state[side].double().nan_to_num(0.0, 0.0, 0.0)
    basis = torch.linalg.eigh(covariance)[1].to(state[side].dtype).contiguous()
    if f"{side}_basis" in state:
        overlap = state[f"{side}_basis"].mT @ basis
        for key, change in (("mean", overlap), ("square", overlap.square())):
            state[key] = change.mT @ state[key] if side == "left" else state[key] @ change
    state[f"{side}_basis"] = basis
