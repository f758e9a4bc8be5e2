"""What people write for QuTiP works here too, or is refused by name."""

import contextlib
from pathlib import Path

import numpy as np
import pytest
import qutip
import scipy.sparse
import torch
from scipy.interpolate import interp1d
from support.margins import SEED, below
from support.running import QUIET, fit, write_config
from support.systems import CHEAP

import lightning_oqs as oqs

statistical = pytest.mark.statistical
X, Z = qutip.sigmax(), qutip.sigmaz()


def spin(*terms, jumps=(), initial="up", size=1):
    return oqs.System(lattice={"shape": size}, hamiltonian=terms, jumps=jumps, initial=initial)


def term(op="X", strength=1, envelope=None):
    return oqs.Term(op=op, strength=strength, envelope=envelope)


def evolve(system, times, *more, **settings):
    return oqs.evolve(system, times, *more, **{"seed": SEED, "trainer": QUIET, **settings})


def assert_ends_at(result, limit=0.004, **expected):
    below(max(abs(result.final[name].value - value) for name, value in expected.items()), limit)
    assert not result.warnings


@pytest.mark.slow
@statistical
@pytest.mark.parametrize(
    ("envelope", "args", "area"),
    [
        (lambda t: t < 0.25, None, 0.25),
        (lambda t: np.array(t) < 0.25, None, 0.25),
        (np.poly1d([1]), None, 0.5),
        (lambda t, args: np.cos(t), None, np.sin(0.5)),
        (lambda t, args: np.cos(args["w"] * t), {"w": 4}, np.sin(2) / 4),
        (lambda t, w=1: np.cos(w * t), {"w": 4, "other": 0}, np.sin(2) / 4),
        (qutip.coefficient(np.array([1.0, 2]), tlist=[0, 0.5], order=1), None, 0.75),
        (interp1d([0, 0.5], [1, 2]), None, 0.75),
    ],
)
def test_an_envelope_may_be_written_in_many_ways(envelope, args, area):
    result = evolve(spin(term(envelope=envelope)), [0, 0.5], args=args, exact=True)
    assert_ends_at(result, sz=np.cos(2 * area))
    assert result.summary["exact"]["values"]["sz"][-1] == pytest.approx(np.cos(2 * area), abs=1e-5)
    assert result.state().time == 0.5


@pytest.mark.slow
@statistical
def test_a_complex_envelope_goes_with_its_conjugate():
    up, down = term("+", 0.5, lambda t: np.exp(-2j * t)), term("-", 0.5, lambda t: np.exp(2j * t))
    energy = oqs.Observable(name="e", energy=True)
    result = evolve(spin(term("Z"), up, down), [0, 2], energy, exact=True)
    assert_ends_at(result, 0.006, sx=-0.688, sy=0.594, sz=-0.416)
    assert result.summary["exact"]["values"]["sy"][-1] == pytest.approx(0.594, abs=1e-3)
    assert result.state().measure(energy)["e"].value == pytest.approx(result.final["e"].value)


@statistical
def test_a_sweep_starts_at_a_negative_time_and_goes_on_from_there():
    system, settings = spin(term("X", 0.5), term("Z", 0.5, lambda t: t)), {"folder": "run"}
    assert evolve(system, [-5, 0], keep=0, **settings).state(0).time == 0
    result = evolve(system, [-5, 0, 5], keep=0, resume=True, exact=True, **settings)
    assert result.times.tolist() == [-5, 0, 5]
    assert_ends_at(result, 0.01, sz=-0.6175)
    assert result.summary["exact"]["values"]["sz"][-1] == pytest.approx(-0.6175, abs=1e-3)
    with pytest.raises(oqs.InputError, match=r"time\.start: the checkpoint has -5"):
        evolve(system, [-4, 6], resume=True, **settings)


@statistical
@pytest.mark.parametrize(("time", "since"), [(None, 0), ({"start": 0.2}, 0.2)])
def test_a_positive_first_time_is_the_start_only_if_that_is_said(time, since):
    result = evolve(spin(term()), [0.2, 0.6], time=time)
    below(np.abs(result.values["sz"] - np.cos(2 * (result.times - since))).max(), 0.004)


@statistical
def test_joined_grids_keep_their_repeated_time():
    times = np.concatenate([np.linspace(0, 0.2, 3), np.linspace(0.2, 0.4, 3)])
    result = evolve(spin(term()), times)
    assert result.times.tolist() == times.tolist()
    assert len(result.total_errors["sz"]) == 6
    below(np.abs(result.values["sz"] - np.cos(2 * times)).max(), 0.004)


@pytest.mark.slow
@statistical
def test_the_unit_of_time_may_be_tiny():
    system = spin(term("X", 1e-24), jumps=oqs.Jump(op="-", rate=1e-24))
    result = evolve(system, [0, 1e24], exact=True, trainer={})
    assert_ends_at(result, sz=-0.5763)
    assert result.summary["exact"]["values"]["sz"][-1] == pytest.approx(-0.5763, abs=1e-4)
    assert oqs.to_qutip(system).H.full()[0, 1] == 1e-24


@pytest.mark.slow
def test_a_seed_may_come_from_numpy_or_be_empty():
    def final(seed):
        return evolve(spin(term()), np.float32(0.125), seed=seed, time={"step": 0.1}).final

    assert final(np.int64(1)) == final(1) != final(None) == final(0)
    assert fit(write_config(time={"end": 0.01, "step": 0.01}, seed_everything=None, **CHEAP)) == 0


def test_a_state_is_found_after_a_change_of_directory():
    result = evolve(spin(term()), [0, 0.1])
    Path("elsewhere").mkdir()
    with contextlib.chdir("elsewhere"):
        assert result.state().time == 0.1


def test_round_off_in_rates_and_states_is_accepted():
    rates = np.linalg.eigvals(np.ones((3, 3)) + 0j)
    assert sorted(oqs.Jump(op="-", rate=1e7 * rates).rate) == pytest.approx([0, 0, 3e7], abs=1e-6)
    assert oqs.Jump(op="-", rate=np.float64(-4.5e-16)).rate == 0
    rho = qutip.Qobj([[1.0004, 1e-5j], [0, -0.0004]])
    assert np.allclose(spin(initial=rho).factors()[0].rho, rho.full(), atol=1e-5)


@pytest.mark.parametrize(
    "changes",
    [
        {"hamiltonian": oqs.Term(op="XZ", strength=2, sites=[0, 1])},
        {"hamiltonian": (term("XZ", 2) for _ in range(1))},
        {"hamiltonian": {"op": scipy.sparse.csr_array((X & Z).full()), "strength": np.array(2)}},
        {"hamiltonian": {"op": scipy.sparse.csr_matrix((X & Z).full()), "strength": np.int8(2)}},
        {"hamiltonian": {"op": (X & Z).to("dia"), "strength": torch.tensor(2.0)}},
        {"jumps": {"op": qutip.sigmam(), "rate": np.float32(0.5), "sites": np.int64(1)}},
        {"lattice": {"shape": np.int64(2), "periodic": np.False_, "bonds": (0, 1)}},
        {"initial": qutip.basis(2, 0).dag()},
        {"initial": np.array([1, 0])},
        {"initial": scipy.sparse.csr_array(np.diag([1, 0, 0, 0]))},
    ],
)
def test_scalars_sparse_matrices_and_single_items_mean_what_lists_do(changes):
    jumps = [{"op": "-", "rate": 0.5, "sites": [[1]]}]
    usual = {"lattice": {"shape": [2]}, "hamiltonian": [term("XZ", 2)], "jumps": jumps}
    models = [
        oqs.to_qutip(oqs.System(**usual | {"initial": "up"} | more)) for more in ({}, changes)
    ]
    assert models[0] == models[1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: oqs.Jump(op=qutip.lindblad_dissipator(qutip.sigmam()), rate=1), "type `super`"),
        (lambda: spin(initial=qutip.operator_to_vector(qutip.fock_dm(2))), "operator-ket"),
        (lambda: oqs.Jump(op="-", rate=-1e-6), "-1e-06 is negative"),
        (lambda: spin(initial=qutip.Qobj(np.diag([1.05, -0.05]))), "eigenvalue -0.05"),
        (lambda: term([X, np.cos]), "`envelope`"),
        (lambda: term(qutip.QobjEvo([X, lambda t: t])), "`envelope`"),
        (lambda: term(envelope="cos(t)"), "no function of time"),
        (lambda: term(envelope=np.ones(5)), "shape: table"),
        (lambda: evolve(spin(term("+", 1, lambda t: np.exp(1j * t))), 1), "conjugate envelope"),
        (lambda: evolve(spin(term("X", 1, lambda t: 1j * (0.3 < t < 0.3001))), 1), "not Hermitian"),
        (lambda: evolve(spin(term(envelope=lambda t, args: args["w"])), 1), "KeyError.*args="),
        (lambda: evolve(spin(term(envelope=lambda t: 1 / t)), 1), "time 0 raised ZeroDivision"),
        (lambda: evolve(spin(term(envelope=lambda t: None)), 1), "None is not a finite number"),
        (lambda: evolve(spin(term(envelope=lambda t: np.nan)), 1), "nan is not a finite number"),
        (lambda: evolve(spin(jumps={"op": "-", "rate": 1, "envelope": np.sin}), 4), "rate real"),
        (lambda: evolve(spin(), [0, 0.2, 0.1]), r"times\[2\]: 0.1 comes after 0.2"),
        (lambda: evolve(spin(), [0, "soon"]), "times: 'soon'"),
        (lambda: evolve(spin(), [0, 1], time={"start": 0.5}), "0 is before time.start"),
        (lambda: evolve(spin(), -1), "time.end: -1 must be greater"),
        (lambda: evolve(spin(), 1, seed=-1), "seed: -1"),
        (lambda: evolve(spin(), 1, args=3), "args: 3"),
    ],
)
def test_what_cannot_be_understood_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()
