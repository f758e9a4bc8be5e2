"""Our SOAP beside the published one of `pytorch-optimizer`, and beside Adam."""

from dataclasses import replace

import pytest
import torch
from pytorch_optimizer import SOAP
from support.margins import below

from lightning_oqs.solvers import soap
from lightning_oqs.solvers.soap import Pace, Soap

BETAS = (0.8, 0.99)


def published(parameters, lr, **options):
    return SOAP(parameters, lr=lr, betas=BETAS, weight_decay=0, eps=1e-12, **options)


@pytest.mark.parametrize("shape", [(5, 5), (3, 5, 5)], ids=["matrix", "stack"])
def test_in_fixed_bases_each_step_is_the_published_one(shape, monkeypatch):
    """The published rule takes its first gradient for the bases alone, and corrects the bias of
    the momentum. With those two matched, and steps below our bound, the two must agree.
    """
    never = Pace(observe=1, diagonalise=10**6)
    monkeypatch.setattr(soap, "TUNING", replace(soap.TUNING, early_updates=2, thorough=never))
    weight = torch.zeros(shape, dtype=torch.float64)
    matrices = list(torch.zeros_like(weight).view(-1, 5, 5))
    ours, theirs = (
        Soap([weight], 0.1, BETAS),
        published(matrices, 0.1, precondition_frequency=10**6),
    )
    for update in range(30):
        weight.grad = torch.randn_like(weight)
        for matrix, gradient in zip(matrices, weight.grad.view(-1, 5, 5), strict=True):
            matrix.grad = gradient
        theirs.param_groups[0]["lr"] = 0.1 * (1 - BETAS[0] ** update)
        ours.step()
        theirs.step()
        if update == 0:
            state = ours.state[weight]
            state.update(count=0, mean=0 * state["mean"], square=0 * state["square"])
            monkeypatch.setattr(soap, "TUNING", replace(soap.TUNING, early_updates=0))
            weight.zero_()
    assert weight.abs().mean() > 0.1
    torch.testing.assert_close(weight, torch.stack(matrices).view(shape), atol=1e-6, rtol=0)


@pytest.mark.statistical
def test_on_badly_conditioned_regressions_it_matches_the_published_one_and_beats_adam():
    def final_loss(kind, inputs, target):
        weight = torch.zeros(8, 8, requires_grad=True)
        optimizer = kind([weight], lr=0.1)
        for k in range(100):
            optimizer.param_groups[0]["lr"] = 0.1 * (1 - k / 100)
            optimizer.zero_grad()
            (loss := (inputs @ weight - target).square().mean()).backward()
            optimizer.step()
        return loss.item()

    losses = []
    for _ in range(6):
        turn = torch.linalg.qr(torch.randn(8, 8))[0]
        inputs = torch.randn(200, 8) * torch.logspace(0, -2, 8) @ turn
        target = inputs @ torch.randn(8, 8)
        losses.append([final_loss(k, inputs, target) for k in (Soap, published, torch.optim.Adam)])
    ours, theirs, adam = torch.tensor(losses).log().mean(0).exp().tolist()
    below(ours, adam / 10, "Adam")
    below(ours, 5 * theirs, "published")


def test_a_change_of_the_bases_carries_the_momentum_along():
    weight = torch.zeros(4, 6, dtype=torch.float64)
    optimizer, momentum = Soap([weight], 0.1, BETAS), 0
    for _ in range(45):
        weight.grad = torch.randn_like(weight)
        momentum = BETAS[0] * momentum + (1 - BETAS[0]) * weight.grad
        optimizer.step()
    state = optimizer.state[weight]
    torch.testing.assert_close(
        state["left_basis"] @ state["mean"] @ state["right_basis"].T, momentum
    )
