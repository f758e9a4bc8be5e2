"""The configs in `configs/examples`, each against an independent answer."""

import itertools

import numpy as np
import pytest
import qutip
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from support.margins import SEED, above, below
from support.oracle import embed, miss, qutip_model
from support.running import ROOT, fit

from lightning_oqs import Result

pytestmark = [pytest.mark.statistical, pytest.mark.slow]


def example(name, accuracy=1):
    more = ["--seed_everything", str(SEED), "--accuracy", str(accuracy)]
    assert fit(str(ROOT / "configs/examples" / f"{name}.yaml"), "run", *more) == 0
    result = Result.load("run")
    assert not result.warnings
    return result


def columns(result, name, count):
    return np.array([result.values[f"{name}_{k}"] for k in range(count)]).T


def test_a_closed_system_follows_schrodingers_equation():
    result, pairs = example("closed_system", accuracy=1.5), itertools.combinations(range(5), 2)
    hamiltonian = sum(0.5 / (j - i) ** 3 * embed("ZZ", [i, j], 5) for i, j in pairs)
    hamiltonian += sum(0.7 * embed("X", [k], 5) for k in range(5))
    up = qutip.basis([2] * 5, [0] * 5)
    below(miss(result, hamiltonian, [], up), 0.01)
    above(miss(result, -hamiltonian, [], up), 0.01, "flipped")
    below(np.ptp(result.values["energy"]), 0.03, "energy")


def test_a_thermal_start_cools_as_in_qutip():
    result = example("thermal_bath")
    terms = [{"op": op, "strength": s} for op, s in (("Z", 1.0), ("+-", 0.4), ("-+", 0.4))]
    baths = [{"op": "-", "rate": 1.0}, {"op": "+", "rate": np.exp(-2)}]
    system = {"lattice": {"shape": [4]}, "hamiltonian": terms, "jumps": baths, "initial": "+z"}
    hamiltonian, jumps, _ = qutip_model(system)
    start = (-hamiltonian / 4).expm().unit()
    below(miss(result, hamiltonian, jumps, start), 0.004)
    above(miss(result, hamiltonian, jumps[:4], start), 0.004, "without pumping")


def test_transport_follows_the_covariance_matrix_of_free_fermions():
    result = example("fermion_transport", accuracy=3)
    gain, loss = np.diag([1, 0, 0, 0, 0]), np.diag([0, 0, 0, 0, 1])
    drift = -1j * (np.eye(5, k=1) + np.eye(5, k=-1)) - (gain + loss) / 2

    def rate(_, flat):  # for C_ij = <c†_i c_j>
        return (drift @ flat.reshape(5, 5) + flat.reshape(5, 5) @ drift.conj().T + gain).ravel()

    solution = solve_ivp(rate, (0, 3), np.zeros(25, complex), t_eval=result.times, rtol=1e-8)
    covariance = solution.y.T.reshape(-1, 5, 5)
    below(np.abs(columns(result, "density", 5) - covariance.diagonal(0, 1, 2)).max(), 0.01)
    current = 2 * covariance.diagonal(1, 1, 2).imag.mean(1)
    below(np.abs(result.values["current"] - current).max(), 0.01, "current")
    assert current[-1] > 0.1


def test_the_exclusion_process_follows_its_master_equation():
    result, states = example("exclusion_process"), list(itertools.product((0, 1), repeat=6))
    matrix = np.zeros((64, 64))
    for old, state in enumerate(states):
        moves = [({k, k + 1}, 1.0) for k in range(5) if state[k] > state[k + 1]]
        for sites, rate in [*moves, ({0}, 0.8 * (1 - state[0])), ({5}, 0.4 * state[5])]:
            matrix[states.index(tuple(n ^ (k in sites) for k, n in enumerate(state))), old] += rate
            matrix[old, old] -= rate
    exact = [expm(matrix * time)[:, 0] @ np.array(states) for time in result.times]
    below(np.abs(columns(result, "density", 6) - exact).max(), 0.005)
