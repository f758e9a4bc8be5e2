import numpy as np
import pytest
import qutip
from support import CHEAP, SPINS, plane, qutip_model, ring, rows, solve, spin_operators

from lightning_oqs.training.convergence import Series

ISING = [{"op": "ZZ", "strength": 0.3}, {"op": "X", "strength": 0.5}]


def steady(system, **settings):
    return solve(system, task="steady_state", **settings)


def distance(result, system):
    rho = qutip.steadystate(*qutip_model(system)[:2])
    exact = qutip.expect(spin_operators(len(rho.dims[0])), rho)
    return np.abs([result.final[name].value for name in SPINS] - np.array(exact)).max()


def test_the_default_finds_qutips_steady_state_and_not_its_transpose():
    system = ring(4, hamiltonian=ISING)
    result = steady(system, exact=True)
    rho = qutip.steadystate(*qutip_model(system)[:2])
    assert distance(result, system) < 0.003
    assert result.summary["exact"]["quantum_fidelity"] > 0.999
    assert result.state().fidelity(rho.trans()).quantum < 0.8
    assert result.state().fidelity(rho).quantum == pytest.approx(
        qutip.fidelity(result.state().to_qobj(), rho) ** 2, abs=1e-3
    )
    assert not result.warnings


def test_the_sampled_path_converges_by_itself():
    system = ring(3, hamiltonian=ISING)
    result = steady(system, accuracy=0.25, solver={"path": "sampled"})
    assert distance(result, system) < 0.008
    assert result.summary["converged"]
    assert result.summary["observables"]["sz"]["statistical_error"] > 0


@pytest.mark.parametrize(
    ("method", "stages", "tolerance"),
    [
        ("variational", 1, 0.02),
        ("fixed_point", 1, 0.02),
        ("variational_evolution", 2, 0.005),
        ("interpolated", 2, 0.005),
    ],
)
def test_each_method_finds_it(method, stages, tolerance):
    system = plane(2, 2, hamiltonian=ISING)
    settings = {"network": {"width": 24, "strings": 2}, "solver": {"samples": 2000}}
    result = steady(system, steady={"method": method, "iterations": 200}, **settings)
    assert distance(result, system) < tolerance
    assert stages > 1 or distance(result, system) < result.final["sz"].error
    assert list(dict.fromkeys(row["stage"] for row in rows())) == list(map(str, range(stages + 1)))


@pytest.mark.parametrize("povm", ["cube", "tetrahedral"])
def test_a_pure_steady_state_comes_out_right(povm):
    result = steady(ring(hamiltonian=ISING[:1]), solver={"povm": povm})
    assert result.final["sz"].value == pytest.approx(-1, abs=0.004)


def test_of_many_steady_states_it_finds_the_one_that_the_start_leads_to():
    hopping = [{"op": "XX", "strength": 0.5}, {"op": "YY", "strength": 0.5}]
    system = ring(hamiltonian=hopping, jumps=[{"op": "Z", "rate": 0.5}], initial=["+z", "+z", "-z"])
    result = steady(system, observables=[{"name": "z", "op": "Z", "each": True}])
    assert [result.final[f"z_{k}"].value for k in range(3)] == pytest.approx([1 / 3] * 3, abs=0.005)


@pytest.mark.parametrize("limit", [{"max_steps": 3}, {"method": "variational", "iterations": 3}])
def test_a_search_that_is_cut_short_says_so(limit):
    result = steady(ring(), steady=limit, **CHEAP)
    assert "not converged" in result.warnings[0]
    assert not result.summary["converged"]


@pytest.mark.parametrize("noise", [0, 3e-4])
@pytest.mark.parametrize(
    "curve",
    [
        lambda t: np.exp(-t),
        lambda t: np.exp(-2 * t) + 0.3 * np.exp(-t / 300),
        lambda t: np.exp(-t / 10) * np.cos(3 * t),
    ],
    ids=["plain", "hidden_slow_mode", "ringing"],
)
def test_convergence_is_declared_only_near_the_limit(curve, noise):
    series, random, time = Series(), np.random.default_rng(0), 0.0
    while not (series.times and series.converged(1.0, np.array([0.002]))):
        time += max(0.2, time / 200)
        series.append(time, np.array([curve(time) + noise * random.normal()]), np.array([noise]))
        assert time < 1e4
    assert abs(series.average(1.0)[0][0]) < 0.005
