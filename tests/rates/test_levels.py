"""The generator and the estimators on sites with more than two levels, against dense matrices."""

import numpy as np
import pytest
import qutip
import torch
from support.dense import all_outcomes, dense_generator, problem_of
from support.levels import bosons, liouvillian_of, random_system

from lightning_oqs.networks.distribution import outcome_index
from lightning_oqs.physics.generator.table import propagate, table_change
from lightning_oqs.rates.local_estimator import LocalEstimator, SharedLocalEstimator
from lightning_oqs.rates.long_range.pair_estimator import PairEstimator
from lightning_oqs.rates.short_range.token_estimator import TokenEstimator
from lightning_oqs.solvers.regression.augmentation import SymmetryAugmentation

SAMPLED = {"solver": {"path": "sampled"}, "network": {"width": 16}}
MIXED = [[3, 3, 3], [2, 3, 2, 2], [4, 2, 3], [2, 2, 5]]


def loaded(kind, problem):
    estimator = kind(problem.generator)
    estimator.load(0.0, 1.0)
    if kind is PairEstimator:
        estimator.floor.zero_()  # A random network need not respect the POVM's bound.
    return estimator


@pytest.mark.parametrize("dimensions", MIXED, ids=str)
def test_the_generator_is_qutips_liouvillian(dimensions):
    system = random_system(sum(dimensions), dimensions)
    problem, rho = problem_of(system), qutip.rand_dm(dimensions, seed=1)
    table = torch.tensor(problem.povm.probabilities(rho.full(), dimensions).ravel())
    liouvillian = liouvillian_of(system)
    later = qutip.mesolve(liouvillian, rho, [0, 0.4]).final_state
    for found, expected in (
        (table_change(problem.generator, table, 0.0, 1.0), liouvillian(rho)),
        (propagate(problem.generator, table, 0.0, 0.4), later),
    ):
        matrix = problem.povm.density_matrix(
            found.view(problem.generator.counts).numpy(), dimensions
        )
        assert np.abs(matrix - expected.full()).max() < 2e-5


@pytest.mark.parametrize("kind", [LocalEstimator, SharedLocalEstimator, PairEstimator])
@pytest.mark.parametrize("dimensions", MIXED, ids=str)
def test_the_local_rate_is_that_of_the_dense_generator(dimensions, kind):
    problem = problem_of(random_system(1, dimensions), scramble=0.03, **SAMPLED)
    state = problem.state.requires_grad_(False)
    samples, table = state.sample(20, torch.Generator().manual_seed(0)), state.table()
    expected = (dense_generator(problem) @ table / table)[
        outcome_index(samples, problem.generator.counts)
    ]
    torch.testing.assert_close(
        loaded(kind, problem)(state, samples), expected, atol=5e-3, rtol=2e-3
    )


@pytest.mark.parametrize("kind", [TokenEstimator, PairEstimator])
@pytest.mark.parametrize("dimensions", MIXED, ids=str)
def test_the_mean_rate_of_each_conditional_is_that_of_the_dense_equation(dimensions, kind):
    problem = problem_of(random_system(2, dimensions), scramble=0.03, **SAMPLED)
    state, counts = problem.state.requires_grad_(False), problem.generator.counts
    table = state.table()
    change = dense_generator(problem) @ table
    found = loaded(kind, problem).of_tokens(state, all_outcomes(counts))
    assert found.isfinite().all()
    for token, count in enumerate(counts):
        prefixes = int(np.prod(counts[:token]))
        joint, flux = (x.view(prefixes, count, -1).sum(2) for x in (table, change))
        exact = flux / joint - flux.sum(1, keepdim=True) / joint.sum(1, keepdim=True)
        weighted = (table[:, None] * found[:, token, :count]).view(prefixes, -1, count).sum(1)
        torch.testing.assert_close(
            weighted / joint.sum(1, keepdim=True), exact, atol=5e-3, rtol=2e-3
        )


def test_a_phase_of_all_modes_is_a_symmetry_that_relabels_the_outcomes():
    system = bosons([3], periodic=True, initial={"level": 1})
    assert len(problem_of(system).equation.symmetries.elements()[1]) == 6
    del system["hamiltonian"][2]  # The drive fixes the phase.
    problem, outcomes = problem_of(system), all_outcomes([9] * 3)
    augment = SymmetryAugmentation(problem.equation, move_sites=True)
    matrix, labels = dense_generator(problem), torch.arange(9).expand(729, 3, 9)
    assert len(augment) == 18
    for which in range(len(augment)):
        images, _, flips = augment(outcomes, torch.zeros(729, 0), torch.full([729], which))
        index = outcome_index(images, [9] * 3)
        torch.testing.assert_close(matrix[index][:, index], matrix)
        originals = augment.relabelled(labels, flips).gather(2, images[..., None].long())[..., 0]
        assert torch.equal(originals, outcomes[:, augment.permutations[which]].long())
