"""Our SOAP beside the published one of `pytorch-optimizer`, and beside Adam."""

import pytest
import torch
from pytorch_optimizer import SOAP
from support.margins import below

from lightning_oqs.solvers import soap
from lightning_oqs.solvers.soap import FREQUENT, Intervals, Soap

BETAS = (0.8, 0.99)


def published(parameters, lr, **options):
    return SOAP(parameters, lr=lr, betas=BETAS, weight_decay=0, eps=1e-12, **options)


@pytest.mark.parametrize("shape", [(5, 5), (3, 5, 5)], ids=["matrix", "stack"])
def test_in_fixed_bases_each_step_is_the_published_one(shape, monkeypatch):
    """The published rule takes its first gradient for the bases alone, and corrects the bias of
    the momentum. With those two matched, the two must agree. In nine steps our bound cannot act.
    """
    never = Intervals(observe=1, diagonalise=10**6)
    monkeypatch.setattr(soap, "_EARLY_UPDATES", 2)
    weight = torch.zeros(shape, dtype=torch.float64)
    matrices = list(torch.zeros_like(weight).view(-1, 5, 5))
    ours, theirs = (
        Soap([weight], 0.1, BETAS),
        published(matrices, 0.1, precondition_frequency=10**6),
    )
    for update in range(10):
        weight.grad = torch.randn_like(weight)
        for matrix, gradient in zip(matrices, weight.grad.view(-1, 5, 5), strict=True):
            matrix.grad = gradient
        theirs.param_groups[0]["lr"] = 0.1 * (1 - BETAS[0] ** update)
        ours.step(intervals=never)
        theirs.step()
        if update == 0:
            state = ours.state[weight]
            state.update(count=0, mean=0 * state["mean"], square=0 * state["square"])
            monkeypatch.setattr(soap, "_EARLY_UPDATES", 0)
            weight.zero_()
    assert weight.abs().mean() > 0.05
    torch.testing.assert_close(weight, torch.stack(matrices).view(shape), atol=1e-6, rtol=0)


def test_the_covariances_and_bases_are_the_published_ones():
    random, betas = torch.Generator().manual_seed(0), (0.8, 0.98)
    weight, other = torch.zeros(2, 4, 6, dtype=torch.float64)
    ours = Soap([weight], 0.1, betas)
    theirs = SOAP([other], lr=0.1, betas=betas, precondition_frequency=1)
    scales = torch.logspace(0, -1.5, 4)[:, None] * torch.logspace(0, -2.5, 6)
    for _ in range(800):
        weight.grad = other.grad = (scales * torch.randn(4, 6, generator=random)).double()
        ours.step(intervals=FREQUENT)
        theirs.step()
    for axis, side in enumerate(("left", "right")):
        torch.testing.assert_close(ours.state[weight][side], theirs.state[other]["GG"][axis])
        overlaps = ours.state[weight][f"{side}_basis"].T @ theirs.state[other]["Q"][axis]
        assert overlaps.flip(0).diagonal().abs().min() > 0.999


@pytest.mark.statistical
def test_soap_beats_adam_on_a_badly_conditioned_regression():
    inputs = torch.randn(200, 8) * torch.logspace(0, -2, 8) @ torch.linalg.qr(torch.randn(8, 8))[0]
    target, losses = inputs @ torch.randn(8, 8), []
    for kind in (Soap, torch.optim.Adam):
        weight = torch.zeros(8, 8, requires_grad=True)
        optimizer = kind([weight], lr=0.1)
        for k in range(200):
            optimizer.param_groups[0]["lr"] = 0.1 * (1 - k / 200)
            optimizer.zero_grad()
            (loss := (inputs @ weight - target).square().mean()).backward()
            optimizer.step()
        losses.append(loss.item())
    below(losses[0], losses[1] / 10)


def test_a_change_of_the_bases_carries_the_momentum_along():
    weight = torch.zeros(4, 6, dtype=torch.float64)
    optimizer, momentum = Soap([weight], 0.1, BETAS), 0
    for _ in range(45):
        weight.grad = torch.randn_like(weight)
        momentum = BETAS[0] * momentum + (1 - BETAS[0]) * weight.grad
        optimizer.step(intervals=FREQUENT)
    state = optimizer.state[weight]
    torch.testing.assert_close(
        state["left_basis"] @ state["mean"] @ state["right_basis"].T, momentum
    )
