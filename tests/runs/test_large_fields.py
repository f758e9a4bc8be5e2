"""Fields far above the couplings, which the POVM turns along with."""

import numpy as np
import pytest
import qutip
from support.margins import below
from support.oracle import embed, qutip_model, true_errors
from support.running import fit, same_files, solve, write_config
from support.systems import CHEAP_SAMPLED, ring

pytestmark = pytest.mark.slow

PATHS = pytest.mark.parametrize("path", ["table", "sampled"])
WATCH = [{"name": "z", "op": "Z", "each": True}, {"name": "xx", "correlation": "XX"}]
OPTIONS = {"nsteps": 10**6, "rtol": 1e-8, "atol": 1e-10}
ROUGH = {"accuracy": 0.5, "companion": False}


def in_field(letter, strength, **changes):
    terms = [{"op": "XX", "strength": 0.6}, {"op": "ZZ", "strength": -0.3}]
    return ring(
        lattice={"shape": [3]},
        hamiltonian=[{"op": letter, "strength": strength}, *terms],
        jumps=[{"op": "-", "rate": 0.5}],
        **{"initial": ["+x", "+z", "-y"], **changes},
    )


def exact_states(system, times, start=None):
    hamiltonian, jumps, rho = qutip_model(system)
    return qutip.mesolve(hamiltonian, start or rho, times, jumps, options=OPTIONS).states


def largest_miss(result, states):
    misses = [
        result.values[f"s{letter.lower()}"]
        - sum(qutip.expect(embed(letter, [k], 3), states) for k in range(3)) / 3
        for letter in "XYZ"
    ]
    misses += [result.values[f"z_{k}"] - qutip.expect(embed("Z", [k], 3), states) for k in range(3)]
    return np.abs(misses).max()


@pytest.mark.statistical
@pytest.mark.parametrize(("path", "letter"), [("table", "Y"), ("sampled", "Z"), ("sampled", "X")])
def test_a_hundred_turns_take_twenty_steps(path, letter, caplog):
    system, settings = in_field(letter, 320), {"solver": {"path": path}, **ROUGH}
    result = solve(system, time={"end": 1}, observables=WATCH, **settings)
    states = exact_states(system, result.times)
    assert len(result.times) == 21
    below(largest_miss(result, states), 0.02)
    below((result.state().to_qobj() - states[-1]).norm("max"), 0.02, "rho")
    assert "do not interpolate" in caplog.text
    assert {line.get_linestyle() for line in result.plot().axes[0].lines} == {"None"}


@pytest.mark.statistical
@PATHS
def test_a_few_turns_take_twenty_steps_too(path):
    system, settings = in_field("Z", 30), {"solver": {"path": path}, **ROUGH}
    result = solve(system, time={"end": 0.2}, observables=WATCH, **settings)
    assert len(result.times) == 21
    below(largest_miss(result, exact_states(system, result.times)), 0.01)


@pytest.mark.statistical
@PATHS
def test_a_chirp_through_resonance_follows_qutip(path):
    system = in_field("X", 6, initial="-z")
    chirp = {"shape": "table", "times": [0, 1], "values": [-1, 1]}
    swept = system | {"hamiltonian": [*system["hamiltonian"], _z(90, envelope=chirp)]}
    result = solve(swept, time={"end": 1}, observables=WATCH, solver={"path": path}, **ROUGH)
    hamiltonian, jumps, rho = qutip_model(system)
    detuning = [90 * sum(embed("Z", [k], 3) for k in range(3)), lambda t: 2 * t - 1]
    states = qutip.mesolve(
        [hamiltonian, detuning], rho, result.times, jumps, options=OPTIONS
    ).states
    assert len(result.times) < 30
    below(largest_miss(result, states), 0.02)


def _z(strength, **more):
    return {"op": "Z", "strength": strength, **more}


@pytest.mark.statistical
def test_the_error_bar_holds_what_averaging_over_a_turn_leaves_out():
    """The companion averages alike, so its gap cannot show this error."""
    system = in_field("X", 25, initial="+z")
    system["hamiltonian"][2]["strength"] = 0.8
    settings = {"solver": {"path": "sampled"}, "observables": WATCH, "companion": False}
    fixed = solve(system, folder="fixed", time={"end": 1.25, "step": 0.0625}, **settings)
    miss = max(errors.max() for errors in true_errors(fixed, system).values())
    below(miss, 3 * fixed.total_errors["z_1"].max(), margin=1.5)
    assert fixed.total_errors["z_1"].max() > 4 * fixed.errors["z_1"].max()
    adapted = solve(system, folder="adapted", time={"end": 1.25}, **settings)
    assert adapted.total_errors["z_1"].max() < fixed.total_errors["z_1"].max()


@pytest.mark.statistical
@PATHS
def test_the_steady_state_under_a_strong_drive_is_qutips(path):
    system = in_field("X", 60)
    system["hamiltonian"].append(_z(80))
    result = solve(system, task="steady_state", solver={"path": path}, **ROUGH)
    rho = qutip.steadystate(*qutip_model(system)[:2])
    assert result.summary["converged"]
    assert result.summary["steps"] < 150
    for letter in "XYZ":
        exact = sum(qutip.expect(embed(letter, [k], 3), rho) for k in range(3)) / 3
        below(abs(result.final[f"s{letter.lower()}"].value - exact), 0.02, letter)


@pytest.mark.statistical
@PATHS
def test_a_quench_without_the_field_goes_on_from_the_turned_state(path):
    system, settings = in_field("Y", 210), {"observables": WATCH, "solver": {"path": path}, **ROUGH}
    solve(system, time={"end": 0.1, "step": 0.025}, **settings)
    quenched = in_field("Z", 0.5)
    stored = quenched | {"initial": {"checkpoint": "run"}}
    result = solve(stored, folder="quench", time={"end": 0.5, "outputs": [0.5]}, **settings)
    start = exact_states(system, [0, 0.1])[-1]
    below(largest_miss(result, exact_states(quenched, result.times, start)), 0.02)


def test_a_resumed_run_and_its_companion_keep_their_frames():
    time = {"end": 0.15, "step": 0.05}
    config = write_config(system=in_field("Y", 300), time=time, **CHEAP_SAMPLED)
    assert fit(config, "whole") == 0
    assert fit(config, "parts", "--trainer.max_epochs", "3") == 3
    assert fit(config, "parts", "--ckpt_path", "last") == 0
    assert same_files("whole", "parts")
