import numpy as np
import pytest
import torch
from support.dense import all_outcomes, dense_generator, problem_of
from support.systems import ring
from support.windows import windowed_state

from lightning_oqs.rates.local_estimator import LocalEstimator
from lightning_oqs.rates.long_range.pair_estimator import PairEstimator


def coupled(size, power=1, *more):
    """No two pairs are alike, and none is the same when read backwards."""
    noise = np.random.default_rng(0).normal(size=(2, size, size))
    root = (noise[0] + 1j * noise[1]) / size
    pulse = {"shape": "sine", "omega": 2}
    terms = [
        {"op": "XY", "strength": 1, "power": power},
        {"op": "NN", "strength": 0.7, "power": power, "envelope": pulse},
        {"op": "Y", "strength": 0.4},
    ]
    shared = {"rate_matrix": root @ root.conj().T} if power == 1 else {"rate": 1}
    return ring(size, hamiltonian=[*terms, *more], jumps=[{"op": "-", **shared}])


def loaded(kind, problem):
    estimator = kind(problem.generator)
    estimator.load(0.3, 1.0)
    return estimator


@pytest.mark.parametrize(
    "system",
    [
        coupled(11),
        coupled(16, 6),
        coupled(10, 1, {"op": "XZY", "strength": 1, "sites": [[4, 0, 7]]}),
    ],
    ids=["rate matrix", "steep", "three sites"],
)
def test_with_every_pair_it_equals_the_plain_estimator(system):
    problem = problem_of(system, scramble=0.05, network={"width": 16})
    state, fast = problem.state, loaded(PairEstimator, problem)
    fast.floor.zero_()  # A random network need not respect the POVM's bound.
    samples = state.sample(6, torch.Generator().manual_seed(0))
    plain = loaded(LocalEstimator, problem)(state, samples)
    assert torch.allclose(fast(state, samples), plain, atol=5e-3, rtol=1e-3)
    if not fast.rest:
        drawn = fast.of_tokens(state, samples, False).gather(2, samples[..., None].long())
        assert torch.allclose(drawn.sum((1, 2)), plain, atol=5e-3, rtol=1e-3)


@pytest.mark.parametrize("window", [5, 2])
def test_the_mean_rate_of_each_conditional_is_that_of_the_dense_equation(window):
    problem, state = problem_of(coupled(6)), windowed_state(6, window)
    table, estimator = state.table(), PairEstimator(problem.generator)
    estimator.load(0.3, 1.0)
    change = dense_generator(problem, 0.3) @ table
    found = estimator.of_tokens(state, all_outcomes(6))
    for token in range(6):
        joint, flux = (x.view(4**token, 4, -1).sum(2) for x in (table, change))
        exact = flux / joint - flux.sum(1, keepdim=True) / joint.sum(1, keepdim=True)
        weighted = (table[:, None] * found[:, token]).view(4**token, -1, 4).sum(1)
        assert torch.allclose(weighted / joint.sum(1, keepdim=True), exact, atol=2e-3, rtol=1e-3)
