"""The rates of samples that belong to different members, against those of each member alone."""

import pytest
import torch
from support.dense import all_outcomes, dense_generator, problem_of
from support.systems import family_of

from lightning_oqs.networks.chunks import ChunkSizes
from lightning_oqs.networks.distribution import outcome_index
from lightning_oqs.physics.generator.blocks import Generator
from lightning_oqs.rates.local_estimator import LocalEstimator, SharedLocalEstimator
from lightning_oqs.rates.long_range.pair_estimator import PairEstimator
from lightning_oqs.rates.short_range.token_estimator import TokenEstimator
from lightning_oqs.solvers.regression.augmentation import SymmetryAugmentation

RING = {"shape": [4], "periodic": True}
MEMBERS = 3
SMALL = ChunkSizes(tokens=2**8, floats=2**8)  # So a batch is cut into several chunks.


def mixed_batch(count):
    """A problem, the draws of a few members, and samples of these members in turn."""
    problem = problem_of(family_of(RING), scramble=0.03, solver={"povm": "blurred"})
    problem.state.requires_grad_(False)
    random = torch.Generator().manual_seed(0)
    draws = problem.family.draw(MEMBERS, random)
    state = problem.state.given(draws.repeat(count // MEMBERS, 1))
    return problem, draws, state, state.sample(count, random)


def member_of(problem, draw):
    return problem.config.system.at(**problem.family.named(draw.double().numpy()))


def loaded(kind, generator):
    estimator = kind(generator)
    estimator.load(0.0, 1.0)
    return estimator


@pytest.mark.parametrize("kind", [LocalEstimator, SharedLocalEstimator, PairEstimator])
def test_the_local_rate_is_that_of_the_members_dense_generator(kind):
    problem, draws, state, samples = mixed_batch(60)
    found = loaded(kind, problem.generator)(state, samples)
    for k, draw in enumerate(draws):
        member = problem_of(member_of(problem, draw), solver={"povm": "blurred"})
        table = problem.state.given(draw[None]).table()
        expected = (dense_generator(member) @ table / table)[
            outcome_index(samples[k::MEMBERS], [4] * 4)
        ]
        torch.testing.assert_close(found[k::MEMBERS], expected, atol=2e-3, rtol=1e-3)


@pytest.mark.parametrize("unbiased", [True, False])
@pytest.mark.parametrize("kind", [TokenEstimator, PairEstimator])
def test_the_rates_of_the_tokens_are_those_under_the_members_own_generator(
    kind, unbiased, monkeypatch
):
    monkeypatch.setattr("lightning_oqs.rates.local_estimator.chunk_sizes", lambda device: SMALL)
    problem, draws, state, samples = mixed_batch(450)
    found = loaded(kind, problem.generator).of_tokens(state, samples, unbiased)
    for k, draw in enumerate(draws):
        alone = loaded(kind, Generator(member_of(problem, draw), problem.povm))
        expected = alone.of_tokens(state, samples, unbiased)
        torch.testing.assert_close(found[k::MEMBERS], expected[k::MEMBERS], atol=2e-3, rtol=1e-3)
        assert (found - expected).abs().max() > 0.3


def test_a_symmetry_moves_the_draws_with_the_spins():
    """A rotation by π about x also reverses the field w."""
    keys = family_of(RING, initial="+x", jumps={"op": "Z", "rate": "loss"})
    keys["hamiltonian"][-1]["op"], keys["parameters"]["w"]["normal"][0] = "XX", 0
    problem = problem_of(keys, solver={"povm": "blurred"})
    draws = problem.family.draw(1, torch.Generator().manual_seed(0))
    augment, outcomes = SymmetryAugmentation(problem.equation, move_sites=True), all_outcomes(4)
    assert len(augment) == 16

    def matrix(draw):
        return dense_generator(problem_of(member_of(problem, draw), solver={"povm": "blurred"}))

    original = matrix(draws[0])
    for which in range(len(augment)):
        images, moved, _ = augment(outcomes, draws[:1].expand(256, -1), torch.full([256], which))
        index = outcome_index(images, [4] * 4)
        torch.testing.assert_close(matrix(moved[0])[index][:, index], original)
