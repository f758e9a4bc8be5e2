"""Steady states against QuTiP and closed forms."""

import numpy as np
import pytest
import qutip
from support.margins import above, below
from support.oracle import SPINS, mistakes, qutip_model, spin_operators
from support.running import rows, solve
from support.systems import plane, ring

pytestmark = pytest.mark.statistical

ISING = [{"op": "ZZ", "strength": 0.3}, {"op": "X", "strength": 0.5}]


def steady(system, **settings):
    return solve(system, task="steady_state", **settings)


def distance(result, system):
    rho = qutip.steadystate(*qutip_model(system)[:2])
    exact = qutip.expect(spin_operators(len(rho.dims[0])), rho)
    return np.abs([result.final[name].value for name in SPINS] - np.array(exact)).max()


def assert_finds(result, system, limit):
    below(distance(result, system), limit)
    for name, wrong in mistakes(system):
        if wrong["jumps"]:
            above(distance(result, wrong), limit, name, margin=1)


def test_the_default_finds_qutips_steady_state_and_not_its_transpose():
    system = ring(4, hamiltonian=ISING)
    result = steady(system, exact=True)
    rho = qutip.steadystate(*qutip_model(system)[:2])
    assert_finds(result, system, 0.003)
    below(1 - result.summary["exact"]["quantum_fidelity"], 0.001, "infidelity")
    assert result.state().fidelity(rho.trans()).quantum < 0.8
    theirs = qutip.fidelity(result.state().to_qobj(), rho) ** 2
    below(abs(result.state().fidelity(rho).quantum - theirs), 1e-3, "QuTiP's fidelity")
    assert not result.warnings


@pytest.mark.slow
def test_the_sampled_path_converges_by_itself():
    system = ring(3, hamiltonian=ISING)
    result = steady(
        system, accuracy=0.25, solver={"path": "sampled", "measurement_samples": 25_000}
    )
    assert_finds(result, system, 0.008)
    assert result.summary["converged"]
    assert result.summary["observables"]["sz"]["statistical_error"] > 0


@pytest.mark.slow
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
    settings = {"network": {"width": 24, "strings": 2}, "solver": {"samples": 3000}}
    result = steady(system, steady={"method": method, "iterations": 200}, **settings)
    assert_finds(result, system, tolerance)
    if stages == 1:
        below(distance(result, system), result.final["sz"].error, "error bar")
    assert list(dict.fromkeys(row["stage"] for row in rows())) == list(map(str, range(stages + 1)))


@pytest.mark.slow
@pytest.mark.parametrize("povm", ["cube", "tetrahedral"])
def test_a_pure_steady_state_comes_out_right(povm):
    result = steady(ring(hamiltonian=ISING[:1]), accuracy=0.3, solver={"povm": povm})
    below(abs(result.final["sz"].value + 1), 0.004)


@pytest.mark.slow
def test_of_many_steady_states_it_finds_the_one_that_the_start_leads_to():
    hopping = [{"op": "XX", "strength": 0.5}, {"op": "YY", "strength": 0.5}]
    system = ring(hamiltonian=hopping, jumps=[{"op": "Z", "rate": 0.5}], initial=["+z", "+z", "-z"])
    result = steady(system, accuracy=0.3, observables=[{"name": "z", "op": "Z", "each": True}])
    below(max(abs(result.final[f"z_{k}"].value - 1 / 3) for k in range(3)), 0.005)
