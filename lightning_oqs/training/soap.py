"""SOAP (Vyas et al. 2024): Adam in the eigenbasis of each matrix's gradient covariances."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_LARGEST_SIDE = 160
_REFRESH = 20


class Soap(torch.optim.Optimizer):
    """Treats the last two axes of a parameter as a matrix, and any others as a stack of them."""

    def __init__(
        self, parameters: Iterable[Tensor], lr: float, betas: tuple[float, float] = (0.8, 0.99)
    ) -> None:
        super().__init__(parameters, {"lr": lr, "betas": betas})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        if closure is not None:
            closure()
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    gradient = torch.atleast_2d(parameter.grad)
                    direction = _direction(self.state[parameter], gradient, *group["betas"])
                    parameter.sub_(direction.view_as(parameter), alpha=group["lr"])


def _direction(state: dict[str, Any], gradient: Tensor, fast: float, slow: float) -> Tensor:
    if not state:
        state.update(count=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
    state["count"] += 1
    for side, matrix in (("left", gradient), ("right", gradient.mT)):
        if matrix.shape[-2] <= _LARGEST_SIDE:
            covariance = matrix @ matrix.mT
            state.setdefault(side, covariance).lerp_(covariance, 1 - slow)
            if state["count"] < 10 or state["count"] % _REFRESH == 0:
                _refresh_basis(state, side)
    rotated = _rotate(gradient, state.get("left_basis"), state.get("right_basis"))
    state["mean"].lerp_(rotated, 1 - fast)
    state["square"].lerp_(rotated.square_(), 1 - slow)
    scale = state["square"].div(1 - slow ** state["count"]).sqrt_().add_(1e-10)
    # A direction whose gradient has just woken up would otherwise take a huge step.
    direction = torch.div(state["mean"], scale, out=scale).clamp_(-1, 1)
    back = [state[key].mT if key in state else None for key in ("left_basis", "right_basis")]
    return _rotate(direction, *back)


def _rotate(matrix: Tensor, left: Tensor | None, right: Tensor | None) -> Tensor:
    matrix = matrix.clone() if left is None else left.mT @ matrix
    return matrix if right is None else matrix @ right


def _refresh_basis(state: dict[str, Any], side: str) -> None:
    """Diagonalise again, and carry both moments over to the new basis."""
    covariance = state[side].double().nan_to_num(0.0, 0.0, 0.0)
    basis = torch.linalg.eigh(covariance)[1].to(state[side].dtype).contiguous()
    if f"{side}_basis" in state:
        overlap = state[f"{side}_basis"].mT @ basis
        for key, change in (("mean", overlap), ("square", overlap.square())):
            state[key] = change.mT @ state[key] if side == "left" else state[key] @ change
    state[f"{side}_basis"] = basis
