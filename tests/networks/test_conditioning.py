"""A network that takes the parameters of a family: its kernel against torch, and its growth."""

from dataclasses import replace

import pytest
import torch
from support.dense import all_outcomes, problem_of
from support.systems import family_of

from lightning_oqs.networks.base import ForecastAxes
from lightning_oqs.networks.growth import grow, grown_architecture
from lightning_oqs.networks.kernel import bridge
from lightning_oqs.networks.registry import restore_distribution

PLANE = {"shape": [2, 3]}
RANDOM = torch.Generator()


def everything(network, draws, samples):
    """All that the kernel computes, the gradients of both kinds of loss included."""
    tokens, spins = torch.tensor([2, 2, 5]), torch.tensor([0, 1, 3])
    changes = torch.stack([spins, torch.tensor([1, 3, 2])], 1)[:, None]
    targets, weights = torch.full((*samples.shape, 4), 0.25), list(network.parameters())
    losses = [
        network.given(draws).log_conditionals(samples).sum(),
        network.given(draws).clipped_loss(samples, targets, targets / 3),
    ]
    view = network.given(draws)
    return [
        *(gradient for loss in losses for gradient in torch.autograd.grad(loss, weights)),
        view.variants(samples, tokens, changes),
        view.responses(samples, tokens, spins),
        *view.forecasts(
            samples, torch.tensor([4, 5]), ForecastAxes(2, 4, 4, 4, 4), torch.full((6, 4), 0.25)
        ),
    ]


@pytest.mark.parametrize("build", bridge.builds())
def test_the_kernel_agrees_with_torch(build, monkeypatch):
    problem = problem_of(family_of(PLANE), scramble=0.05)
    draws = problem.family.draw(101, RANDOM.manual_seed(0))
    samples = problem.state.given(draws).sample(101, RANDOM)
    monkeypatch.setattr(bridge, "library", bridge.builds()[build])
    fast = everything(problem.state.network, draws, samples)
    monkeypatch.setattr(bridge, "library", None)
    for found, expected in zip(
        fast, everything(problem.state.network, draws, samples), strict=True
    ):
        assert expected.norm() > 0
        assert (found - expected).norm() < 1e-4 * expected.norm()


@pytest.mark.parametrize("layers", [1, 2])
@torch.no_grad()
def test_each_member_has_a_distribution_of_its_own(layers):
    problem = problem_of(family_of({"shape": [3]}), scramble=0.05, network={"layers": layers})
    draws, outcomes = problem.family.draw(2, RANDOM.manual_seed(0)), all_outcomes(3)
    tables = torch.stack([problem.state.given(draw[None]).table() for draw in draws])
    assert tables.sum(1).tolist() == pytest.approx([1, 1])
    assert (tables[0] - tables[1]).abs().sum() > 0.05
    for rows in (draws, draws.repeat_interleave(64, 0)):
        found = problem.state.given(rows).log_prob(outcomes.repeat(2, 1)).exp()
        torch.testing.assert_close(found, tables.flatten())


@torch.no_grad()
def test_a_stored_and_widened_family_keeps_its_distributions():
    problem = problem_of(family_of(PLANE), scramble=0.05)
    stored, old = restore_distribution(problem.stored()).network, problem.plan.architecture
    wider = grow(
        stored, grown_architecture(old, replace(old, width=old.width + 16)), problem.plan.layout
    )
    draws = problem.family.draw(50, RANDOM.manual_seed(0))
    samples = problem.state.given(draws).sample(50, RANDOM)
    expected = problem.state.network.given(draws)(samples)
    torch.testing.assert_close(wider.given(draws)(samples), expected)
