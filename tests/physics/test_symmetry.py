import numpy as np
import pytest
import torch
from support.dense import all_outcomes, dense_generator, problem_of
from support.systems import plane, ring

from lightning_oqs.networks.distribution import outcome_index
from lightning_oqs.physics.generator.symmetry import SymmetryTest, exchange_classes

XYZ = [{"op": "XX", "strength": 0.9}, {"op": "YY", "strength": 1.8}, {"op": "ZZ", "strength": 1}]


@pytest.mark.parametrize(
    ("system", "count", "uniform"),
    [
        (plane(4, 4, hamiltonian=XYZ), 16 * 8 * 2, True),
        (ring(5), 10, True),
        (ring(5, lattice={"shape": [5]}), 2, False),
        (ring(5, hamiltonian=[{"op": "XY", "strength": 1}]), 5 * 2, True),
        (ring(6, initial=["+z", "-z"] * 3), 6, False),
        (ring(5, jumps=[{"op": "-", "rate": [1, 1, 1, 1, 1.000001]}]), 2, False),
        (ring(5, jumps=[{"op": "-", "rate": [1, 1, 1, 1, 1 + 1e-12]}]), 10, True),
        (
            ring(5, jumps={"op": "-", "rate_matrix": np.tri(5, k=1) - np.tri(5, k=-2) + np.eye(5)}),
            2,
            False,
        ),
    ],
)
def test_only_the_symmetries_that_a_system_has_are_found(system, count, uniform):
    symmetries = problem_of(system).equation.symmetries
    assert (len(symmetries.elements()[1]), symmetries.uniform) == (count, uniform)


@pytest.mark.parametrize("strings", [0, 1])
def test_each_symmetry_commutes_with_the_generator_and_fixes_the_start(strings):
    system = plane(
        2, 2, hamiltonian=XYZ, jumps=[{"op": "Z", "rate": 1}], initial=["+z", "-z", "-z", "+z"]
    )
    problem = problem_of(system, network={"strings": strings})
    matrix, table = dense_generator(problem), problem.state.table()
    permutations, flips = problem.equation.symmetries.elements()
    assert len(flips) == 16
    for permutation, flip in zip(permutations, flips, strict=True):
        image = outcome_index(all_outcomes(4)[:, permutation] ^ int(flip), [4] * 4)
        assert torch.allclose(matrix[image][:, image], matrix, atol=1e-5)
        assert torch.allclose(table[image], table, atol=1e-6)


def test_spins_that_can_be_exchanged_are_found_whether_or_not_they_are_coupled():
    """0 and 3 are each other's strongest partner, 1 and 2 share theirs, and 5 and 6 have none."""
    bonds = {"op": "ZZ", "sites": [[0, 3], [1, 4], [2, 4]], "strength": [2, 1, 1]}
    generator = problem_of(ring(7, hamiltonian=bonds)).generator
    strengths = generator.strengths(generator.weights(0))
    assert exchange_classes(SymmetryTest(generator), strengths).tolist() == [0, 1, 1, 0, 4, 5, 5]
