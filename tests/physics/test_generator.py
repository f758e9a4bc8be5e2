import numpy as np
import pytest
import qutip
import torch
from support.dense import dense_generator, problem_of
from support.oracle import embed, qutip_model
from support.systems import plane, random_system, ring

from lightning_oqs import System, to_qutip
from lightning_oqs.physics.generator.table import propagate
from lightning_oqs.physics.sites.povm import Povm

POVMS = ["tetrahedral", "pauli4", "cube", "blurred"]


def probabilities(povm, rho):
    """Tr(ρ M_a), from explicit tensor products and without any clipping."""
    frames = [np.ones((1, 1))]
    for _ in rho.dims[0]:
        frames = [np.kron(frame, single) for frame in frames for single in povm.of(2).frame]
    return np.einsum("aij,ji->a", np.array(frames), rho.full()).real


@pytest.mark.parametrize("name", POVMS)
def test_a_frame_is_a_povm_and_its_dual_inverts_it(name):
    povm, rho = Povm(name), qutip.rand_dm([2, 2, 2], seed=1).full()
    assert np.allclose(povm.of(2).frame.sum(0), np.eye(2))
    assert np.linalg.eigvalsh(povm.of(2).frame).min() > -1e-12
    assert np.allclose(povm.density_matrix(povm.probabilities(rho, [2] * 3), [2] * 3), rho)


def test_the_papers_frames_are_the_supplements():
    right = (qutip.basis(2, 0) + 1j * qutip.basis(2, 1)).unit()
    assert np.allclose(Povm("pauli4").of(2).frame[2], right.proj().full() / 3)
    assert np.allclose(
        Povm("tetrahedral").probabilities(np.diag([1, 0]), [2]), [1 / 2, *[1 / 6] * 3]
    )


@pytest.mark.parametrize("name", POVMS)
@pytest.mark.parametrize("seed", range(4))
def test_the_generator_is_qutips_liouvillian_and_conserves_probability(name, seed):
    system = random_system(seed)
    problem = problem_of(system, solver={"povm": name})
    hamiltonian, jumps, _ = qutip_model(system)
    rho, matrix = qutip.rand_dm([2] * 3, seed=seed), dense_generator(problem).double().numpy()
    expected = probabilities(problem.povm, qutip.liouvillian(hamiltonian, jumps)(rho))
    assert np.allclose(matrix @ probabilities(problem.povm, rho), expected, atol=1e-6)
    assert np.abs(matrix.sum(0)).max() < 1e-4


@pytest.mark.parametrize("system", [random_system(5, 4), plane(2, 2)])
def test_the_table_moves_as_mesolve_does(system):
    problem, (hamiltonian, jumps, rho) = problem_of(system), qutip_model(system)
    table = propagate(problem.generator, problem.state.table().detach(), 0.0, 1.5)
    later = qutip.mesolve(hamiltonian, rho, [0, 1.5], jumps).final_state
    assert np.abs(table.numpy() - probabilities(problem.povm, later)).sum() < 2e-4


def test_a_driven_table_moves_to_fourth_order():
    drive = {"op": "X", "strength": 2.0, "envelope": {"shape": "sine", "omega": 3.0}}
    generator = (
        problem := problem_of(ring(2, hamiltonian=[*ring()["hamiltonian"], drive]))
    ).generator
    hamiltonian, jumps, rho = qutip_model(ring(2))
    field = [2 * (embed("X", [0], 2) + embed("X", [1], 2)), lambda t: np.sin(3 * t)]
    exact = probabilities(
        problem.povm, qutip.mesolve([hamiltonian, field], rho, [0, 1], jumps).final_state
    )
    errors = []
    for steps in (4, 8):
        table = problem.state.table().detach()
        for k in range(steps):
            table = propagate(generator, table, k / steps, 1 / steps)
        errors.append((table - torch.tensor(exact)).abs().sum())
    assert errors[1] < errors[0] / 12


def test_sums_matrices_complex_numbers_and_power_laws_mean_what_they_say():
    matrix = qutip.rand_herm([2, 2], seed=0)
    system = System(
        lattice={"shape": [3], "bonds": [[2, 0], [0, 1]]},
        hamiltonian=[
            {"op": "+-", "strength": ["1 + 2i", 3]},
            {"op": "-+", "strength": [1 - 2j, 3]},
            {"op": matrix, "strength": 0.5, "sites": [[2, 1]]},
            {"op": "ZZ", "strength": 4, "power": 3},
            {"op": [[0, "-1i"], ["1i", 0]], "strength": [1, 2, 3]},
        ],
        jumps=[{"op": {"-I": 1, "I-": "1i"}, "rate": 4, "sites": [[1, 2]]}],
        initial="up",
    )
    hop = (1 + 2j) * embed("+-", [2, 0], 3) + 3 * embed("+-", [0, 1], 3)
    expected = hop + hop.dag() + 0.5 * qutip.expand_operator(matrix, [2] * 3, [2, 1])
    expected += 4 * (embed("ZZ", [0, 1], 3) + embed("ZZ", [0, 2], 3) + embed("ZZ", [1, 2], 3) / 8)
    expected += sum((k + 1) * embed("Y", [k], 3) for k in range(3))
    model = to_qutip(system)
    assert np.allclose(model.H.full(), expected.full())
    assert model.c_ops == [2 * (embed("-", [1], 3) + 1j * embed("-", [2], 3))]


def test_initial_states_of_every_kind():
    ket = qutip.rand_ket([2, 2], seed=0)
    rho = to_qutip(System(**ring(6, initial=["singlet", {"bloch": [0, 0.6, 0]}, ket, "down"]))).rho0
    parts = [
        qutip.singlet_state().proj(),
        (1 + 0.6 * qutip.sigmay()) / 2,
        ket.proj(),
        qutip.basis(2, 1).proj(),
    ]
    assert rho == qutip.tensor(parts)
    terms = [{"op": "XY", "strength": 1, "sites": [[2, 0]]}, {"op": "Z", "strength": 0.5}]
    thermal = to_qutip(System(**ring(hamiltonian=terms, initial={"temperature": 2})))
    assert thermal.rho0 == (-thermal.H / 2).expm().unit()
