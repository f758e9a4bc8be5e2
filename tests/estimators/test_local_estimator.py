import pytest
import torch
from support.dense import all_outcomes, dense_generator, problem_of
from support.systems import plane, random_system, ring

from lightning_oqs.estimators import local_estimator
from lightning_oqs.estimators.local_estimator import LocalEstimator, SharedLocalEstimator
from lightning_oqs.networks.chunks import ChunkSizes
from lightning_oqs.physics.table import TableOperator

PULSE = {"op": "XZ", "strength": 1, "envelope": {"shape": "sine", "omega": 2}}


def rates(estimator, state, samples):
    estimator.load(0.3, 1.0)
    return estimator(state, samples)


@pytest.mark.parametrize("seed", range(3))
def test_the_plain_estimator_and_the_table_equal_the_dense_matrix(seed):
    problem = problem_of(random_system(seed, 4), scramble=0.05, network={"layers": 2})
    table, generator = problem.state.table().detach(), problem.generator
    expected = dense_generator(problem) @ table
    plain = rates(LocalEstimator(generator), problem.state, all_outcomes(4))[:, 0]
    assert torch.allclose(plain * table, expected, atol=1e-5)
    assert torch.allclose(
        TableOperator(generator, generator.weights(0), 1, table)(table), expected, atol=1e-5
    )


@pytest.mark.parametrize(
    ("system", "network", "groups"),
    [
        (ring(30), {}, 17),
        (ring(9, lattice={"shape": [9]}, hamiltonian=[PULSE]), {}, 9),
        (plane(4, 5), {}, 1),
        (plane(3, 3), {"strings": 4}, 1),
        (random_system(0, 7), {}, 1),
        (
            ring(
                24, lattice={"shape": [24]}, jumps=[{"op": "+Z-", "rate": 1, "sites": [[9, 7, 8]]}]
            ),
            {},
            16,
        ),
    ],
)
def test_the_shared_estimator_equals_the_plain_one(system, network, groups, monkeypatch):
    monkeypatch.setattr(local_estimator, "chunk_sizes", lambda device: ChunkSizes(2**17, 1))
    problem = problem_of(system, scramble=0.05, network={"width": 16, **network})
    state = problem.state
    samples = state.sample(60, torch.Generator().manual_seed(0))
    fast = rates(SharedLocalEstimator(problem.generator, state, split=True), state, samples)
    plain = rates(LocalEstimator(problem.generator), state, samples)
    assert fast.shape == (60, groups)
    assert torch.allclose(fast.sum(1), plain[:, 0], atol=2e-3, rtol=1e-4)


def test_on_an_open_chain_each_token_gets_the_rate_of_its_own_conditional():
    system = ring(lattice={"shape": [4]}, jumps=[{"op": "+-", "rate": 0.7}, {"op": "-", "rate": 1}])
    problem = problem_of(system, scramble=0.05)
    table = problem.state.table().detach()
    change = dense_generator(problem) @ table
    marginal_rates = [
        (change.view(4**k, -1).sum(1) / table.view(4**k, -1).sum(1)).repeat_interleave(4 ** (4 - k))
        for k in range(5)
    ]
    fast = rates(
        SharedLocalEstimator(problem.generator, problem.state, split=True),
        problem.state,
        all_outcomes(4),
    )
    assert torch.allclose(fast, torch.stack(marginal_rates, 1).diff(dim=1), atol=1e-3)


def test_the_work_per_sample_grows_linearly_with_the_length():
    problems = [problem_of(ring(size), network={"width": 16}) for size in (20, 40, 60)]
    work = [
        len(SharedLocalEstimator(p.generator, p.state, split=True).neighbours.tokens)
        for p in problems
    ]
    assert work[2] - work[1] == work[1] - work[0]
