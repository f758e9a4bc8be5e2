import pytest
import torch
from support.dense import all_outcomes, dense_generator, problem_of
from support.systems import plane, random_system, ring

from lightning_oqs.networks.chunks import ChunkSizes
from lightning_oqs.physics.generator.table import table_change
from lightning_oqs.rates import local_estimator
from lightning_oqs.rates.local_estimator import LocalEstimator, SharedLocalEstimator
from lightning_oqs.rates.short_range.token_estimator import TokenEstimator

PULSE = {"op": "XZ", "strength": 1, "envelope": {"shape": "sine", "omega": 2}}


def rates(estimator, state, samples):
    estimator.load(0.3, 1.0)
    return estimator(state, samples)


@pytest.mark.parametrize("seed", range(3))
def test_the_plain_estimator_and_the_table_equal_the_dense_matrix(seed):
    problem = problem_of(random_system(seed, 4), scramble=0.05, network={"layers": 2})
    table, generator = problem.state.table().detach(), problem.generator
    expected = dense_generator(problem) @ table
    plain = rates(LocalEstimator(generator), problem.state, all_outcomes(4))
    assert torch.allclose(plain * table, expected, atol=1e-5)
    assert torch.allclose(table_change(generator, table, 0, 1), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("system", "network"),
    [
        (ring(30), {}),
        (ring(9, lattice={"shape": [9]}, hamiltonian=[PULSE]), {}),
        (plane(4, 5), {}),
        (plane(3, 3), {"strings": 4}),
        (random_system(0, 7), {}),
        (ring(24, jumps=[{"op": "+Z-", "rate": 1, "sites": [[9, 7, 8]]}]), {}),
    ],
)
def test_the_shared_estimator_equals_the_plain_one(system, network, monkeypatch):
    monkeypatch.setattr(local_estimator, "chunk_sizes", lambda device: ChunkSizes(2**17, 1))
    problem = problem_of(system, scramble=0.05, network={"width": 16, **network})
    state = problem.state
    samples = state.sample(60, torch.Generator().manual_seed(0))
    fast = rates(SharedLocalEstimator(problem.generator, state), state, samples)
    plain = rates(LocalEstimator(problem.generator), state, samples)
    assert torch.allclose(fast, plain, atol=2e-3, rtol=1e-4)


def token_rates(problem, samples, unbiased):
    estimator = TokenEstimator(problem.generator, problem.state)
    estimator.load(0.3, 1.0)
    return estimator.of_tokens(problem.state, samples, unbiased)


@pytest.mark.parametrize(
    "system",
    [
        ring(lattice={"shape": [5]}, jumps=[{"op": "+-", "rate": 0.7}, {"op": "-", "rate": 1}]),
        ring(6, hamiltonian=[PULSE, {"op": "Y", "strength": 0.4}]),
        plane(2, 3),
        ring(5, hamiltonian=[{"op": "XY", "strength": 1, "power": 1}]),
    ],
    ids=["chain", "ring", "plane", "long range"],
)
def test_the_mean_rate_of_each_conditional_is_that_of_the_dense_equation(system):
    problem = problem_of(system, scramble=0.05, network={"width": 16})
    size, table = problem.state.size, problem.state.table().detach()
    change = dense_generator(problem, 0.3) @ table
    found = token_rates(problem, all_outcomes(size), unbiased=True)
    for token in range(size):
        # Axes: the outcomes before the token, and its own.
        joint, flux = (x.view(4**token, 4, -1).sum(2) for x in (table, change))
        exact = flux / joint - flux.sum(1, keepdim=True) / joint.sum(1, keepdim=True)
        weighted = (table[:, None] * found[:, token]).view(4**token, -1, 4).sum(1)
        assert torch.allclose(weighted / joint.sum(1, keepdim=True), exact, atol=2e-3, rtol=1e-3)


@pytest.mark.parametrize("system", [ring(30), plane(4, 5), plane(2, 3)])
def test_the_rates_of_the_drawn_outcomes_add_up_to_the_plain_estimator(system):
    problem = problem_of(system, scramble=0.05, network={"width": 16})
    samples = problem.state.sample(40, torch.Generator().manual_seed(0))
    drawn = token_rates(problem, samples, unbiased=False).gather(2, samples[..., None].long())
    plain = rates(LocalEstimator(problem.generator), problem.state, samples)
    assert torch.allclose(drawn.sum((1, 2)), plain, atol=5e-3, rtol=1e-3)


def test_the_work_per_sample_grows_linearly_with_the_length():
    problems = [problem_of(ring(size), network={"width": 16}) for size in (30, 50, 70)]
    work = [len(SharedLocalEstimator(p.generator, p.state).neighbours.tokens) for p in problems]
    assert work[2] - work[1] == work[1] - work[0]
