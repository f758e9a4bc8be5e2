"""Collective jumps, rate matrices, their emission, and the couplings of free space."""

import itertools
import re

import numpy as np
import pytest
import qutip
import yaml
from support.dense import dense_generator, problem_of
from support.oracle import cross_dissipator, embed, liouvillian_of
from support.running import ROOT
from support.systems import ring

import lightning_oqs as oqs
from lightning_oqs.physics.model.drives import Weights
from lightning_oqs.physics.observables.observable import named_quantities
from lightning_oqs.results.exchange import operator_to_qobj
from lightning_oqs.schema import read_spec

SCRAMBLED = {"positions": [[2.1, 0], [0, 0], [3, 0.2], [1, 0.1]]}
COMPLEX = np.array([[1, 0.3 + 0.4j, -0.2j], [0.3 - 0.4j, 0.8, 0.1], [0.2j, 0.1, 0.5]])
RAMP = {"shape": "ramp", "start": 0, "stop": 4}
JUMPS = {
    "collective": {"op": "-", "rate": 0.7, "collective": True},
    "collective on some": {"op": "Y", "rate": 0.7, "collective": True, "sites": [3, 0]},
    "complex": {"op": "-", "rate_matrix": COMPLEX, "sites": [3, 0, 1]},
    "with a trace": {"op": "N", "rate_matrix": COMPLEX, "sites": [2, 1, 3]},
    "ramped": {"op": "+", "rate_matrix": COMPLEX, "sites": [0, 2, 1], "envelope": RAMP},
}


@pytest.mark.parametrize("jump", JUMPS.values(), ids=JUMPS)
def test_the_generator_and_the_export_are_the_dissipator_as_defined(jump):
    system = ring(lattice=SCRAMBLED, hamiltonian=[], jumps=[jump])
    expected = liouvillian_of(system) * (0.25 if "envelope" in jump else 1)
    model = oqs.to_qutip(oqs.System(**system))
    exported = qutip.QobjEvo(qutip.liouvillian(model.H, model.c_ops))(1.0)
    assert np.allclose(exported.full(), expected.full())

    problem, rho = problem_of(system), qutip.rand_dm([2] * 4, seed=0)
    assert problem.equation.order.tolist() == [1, 3, 0, 2]

    def outcomes(matrix):
        read, frame = (
            matrix.permute(problem.equation.order.tolist()).full(),
            problem.povm.of(2).frame,
        )
        return np.einsum(
            "abcdefgh,iea,jfb,kgc,lhd->ijkl", read.reshape([2] * 8), *[frame] * 4,
            optimize=True,
        ).real.ravel()  # fmt: skip

    change = dense_generator(problem, 1.0).numpy() @ outcomes(rho)
    assert np.allclose(change, outcomes(expected(rho)), atol=1e-7)
    assert np.abs(change).max() > 1e-4


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "jumps[0].rate: this key is missing"),
        ({"rate": [1, 1, 1], "collective": True}, "a collective jump has one rate"),
        ({"rate": 1, "collective": True, "op": "--"}, "collective: it needs a one-site op"),
        ({"rate": 1, "collective": True, "sites": [0, 0]}, "sites: [0, 0] names a site twice"),
        ({"rate_matrix": COMPLEX, "rate": 1}, "remove `rate`"),
        ({"rate_matrix": COMPLEX, "collective": True}, "remove `collective`"),
        ({"rate_matrix": np.eye(2)}, "rate_matrix: 2 rows for 3 sites"),
        ({"rate_matrix": [1, 1, 1]}, "is not square"),
        ({"rate_matrix": [[1, 0], [0]]}, "is not a square matrix"),
        ({"rate_matrix": np.triu(COMPLEX)}, "not Hermitian: [0][1] is 0.3+0.4j and [1][0] is 0.0"),
        ({"rate_matrix": [[1, 2], [2, 1]]}, "not positive: it has the eigenvalue -1"),
    ],
)
def test_a_bad_shared_jump_is_refused_by_name(keys, message):
    with pytest.raises(oqs.InputError, match=re.escape(message)):
        read_spec(oqs.System, ring(jumps=[{"op": "-", **keys}]))


def emission_of(system, time=0.0):
    """The operator, and the limits that the run holds it to."""
    system = oqs.System(**system)
    quantity = named_quantities(system, [oqs.Observable(name="r", emission=True)])["r"]
    weights = Weights(system.drives())(time)
    parts = (weights[d] * operator_to_qobj(p, system.space) for d, p in quantity.parts.items())
    return sum(parts), quantity.limits(weights), quantity.scale


def test_the_emission_is_the_loss_of_excitations_through_the_lowering_jumps():
    lowering = [
        {"op": "-", "rate": [0.1, 0.2], "sites": [1, 2]},
        {"op": 2j * qutip.sigmam(), "rate": 0.3, "collective": True, "envelope": RAMP},
        {"op": "-", "rate_matrix": COMPLEX, "sites": [3, 0, 1]},
    ]
    others = [{"op": op, "rate": 1} for op in ("+", "X", "--", {"-": 1, "I": 1})]
    found, (low, high), _ = emission_of(ring(4, jumps=[*others, *lowering]), time=1.0)
    rates = np.diag([0, 0.1, 0.2, 0]) + 0.3 * 4 * 0.25 + 0j
    rates[np.ix_([3, 0, 1], [3, 0, 1])] += COMPLEX
    dissipator = cross_dissipator([embed("-", [k], 4) for k in range(4)], rates)
    number, rho = sum(embed("N", [k], 4) for k in range(4)), qutip.rand_dm([2] * 4, seed=1)
    assert qutip.expect(found, rho) == pytest.approx(-(number * dissipator(rho)).tr())
    levels = found.eigenenergies()
    assert low == pytest.approx(levels[0], abs=1e-9)
    assert levels[-1] <= high < 2 * levels[-1]


def test_the_emission_of_independent_atoms_has_the_scale_of_their_spins():
    _, limits, scale = emission_of(ring(4, jumps=[{"op": "-", "rate": 0.5}]))
    assert (*limits, scale) == pytest.approx((0, 2, 1))


def test_emission_needs_a_lowering_jump_and_stands_alone():
    with pytest.raises(ValueError, match=r'observables\[0\].emission: no jump has the op "-"'):
        emission_of(ring(jumps=[{"op": "+", "rate": 1}]))
    with pytest.raises(ValueError, match="exactly one of"):
        oqs.Observable(name="r", emission=True, energy=True)


def test_free_space_gives_the_shipped_array():
    case = yaml.safe_load((ROOT / "configs/cases/array3x4.yaml").read_text())["system"]
    lattice = oqs.Lattice(shape=[3, 4])
    for positions, wavelength in ((lattice, 5), (lattice.coordinates() * 156e-9, 780e-9)):
        light = oqs.free_space(positions, wavelength, [0, 0, 1])
        (term,), (jump,), (given,) = *light, case["hamiltonian"]
        assert (term.op, term.power, jump.op) == (given["op"], 0, {"-": 1})
        assert np.allclose(term.strength, given["strength"], 0, 5.1e-7)
        assert np.allclose(jump.rate_matrix, case["jumps"][0]["rate_matrix"], 0, 5.1e-7)


@pytest.mark.parametrize("dipole", [[2, 0, 0], [1, 1j, 0], [0.3, 1j, 1 - 2j]])
def test_free_space_follows_the_greens_tensor(dipole):
    points, unit = np.random.default_rng(0).random((4, 3)), dipole / np.linalg.norm(dipole)
    (term,), (jump,) = oqs.free_space(points, 0.8, dipole, rate=3)
    for (i, j), exchange in zip(itertools.combinations(range(4), 2), term.strength, strict=True):
        step, k = points[j] - points[i], 2 * np.pi / 0.8
        r = np.linalg.norm(step)
        x = k * r
        green = (x**2 + 1j * x - 1) * np.eye(3) + (3 - 3j * x - x**2) * np.outer(step, step) / r**2
        coupling = -3 * np.pi * 3 / k * (unit.conj() @ green @ unit)
        coupling *= np.exp(1j * x) / (4 * np.pi * r * x**2)
        assert exchange - 0.5j * jump.rate_matrix[i][j] == pytest.approx(coupling)


def test_close_atoms_decay_as_one_and_a_single_atom_alone():
    points = np.random.default_rng(0).random((30, 3)) * 1e-7
    assert np.allclose(oqs.free_space(points, 1, [1, 1j, 0]).jumps[0].rate_matrix, 1, 0, 1e-11)
    light = oqs.free_space([0], 1, [0, 0, 1], rate=2)
    assert (light.hamiltonian, light.jumps[0].rate_matrix) == ([], [[2]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"positions": [0, 0]}, "positions: atoms 0 and 1 are both at"),
        ({"positions": oqs.Lattice(shape=[4], periodic=True)}, "positions: free space has no"),
        ({"positions": range(201)}, "positions: 201 atoms make 20100 pairs"),
        ({"wavelength": 0}, "wavelength: 0 must be above 0"),
        ({"polarisation": "z"}, "polarisation: 'z' is not a direction"),
        ({"polarisation": [0, 0, 0]}, "polarisation: [0, 0, 0] is not a direction"),
        ({"rate": -1}, "rate: -1 must be above 0"),
    ],
)
def test_bad_arguments_of_free_space_are_refused_by_name(changes, message):
    good = {"positions": [0, 1], "wavelength": 1, "polarisation": [0, 0, 1]}
    with pytest.raises(oqs.InputError, match=re.escape(message)):
        oqs.free_space(**good | changes)
