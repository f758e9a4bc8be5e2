"""Whole runs on atoms that the network reads in another order than they are numbered in."""

import json
from pathlib import Path

import numpy as np
import pytest
import qutip
from support.margins import below
from support.oracle import assert_follows, embed, liouvillian_of, qutip_model
from support.running import fit, flags, same_files, solve, write_config
from support.systems import CHEAP, CHEAP_SAMPLED

from lightning_oqs import InputError, Result
from lightning_oqs.cli.main import main

CHEAP_FIT = {"solver": CHEAP["solver"], "companion": False}
RATES = [[1, 0.4, 0.1], [0.4, 0.8, -0.3], [0.1, -0.3, 0.5]]
SYSTEM = {
    "lattice": {"positions": [[2.2, 0.1], [0, 0], [1, 0]]},
    "hamiltonian": [{"op": "NN", "strength": 2.0, "power": 6}, {"op": "X", "strength": 0.6}],
    "jumps": [{"op": "-", "rate_matrix": RATES}, {"op": "Z", "rate": 0.2, "collective": True}],
    "initial": ["+z", "+x", "-y"],
}
OBSERVABLES = [
    {"name": "r", "emission": True},
    {"name": "z", "op": "Z", "each": True},
    {"name": "c", "correlation": "XX"},
]
EMISSION = sum(
    RATES[i][j] * embed("+", [j], 3) * embed("-", [i], 3) for i in range(3) for j in range(3)
)


def measured(states):
    def mean(word, *sites):
        return qutip.expect(embed(word, sites, 3), states)

    return {
        "r": np.real(qutip.expect(EMISSION, states)),
        "c_1": mean("XX", 1, 2) - mean("X", 1) * mean("X", 2),
        **{f"z_{k}": mean("Z", k) for k in range(3)},
    }


@pytest.mark.slow
@pytest.mark.statistical
def test_each_site_follows_qutip_and_a_quench_goes_on_from_there():
    result = solve(SYSTEM, time={"end": 0.6}, observables=OBSERVABLES, exact=True)
    hamiltonian, jumps, rho = qutip_model(SYSTEM)
    states = qutip.mesolve(hamiltonian, rho, result.times, jumps).states
    assert_follows(result, SYSTEM, 0.005)
    for name, curve in measured(states).items():
        below(np.abs(result.values[name] - curve).max(), 0.01, name)
        assert np.allclose(result.summary["exact"]["values"][name], curve, atol=1e-4)
    below((result.state().to_qobj() - states[-1]).norm("max"), 0.01, "rho")
    again = result.state().measure(OBSERVABLES)
    assert again["r"].value == pytest.approx(result.values["r"][-1], abs=1e-5)

    def quench(positions, folder):
        system = SYSTEM | {"lattice": {"positions": positions}, "initial": {"checkpoint": "run"}}
        return solve(
            system, folder=folder, time={"end": 0.01}, observables=OBSERVABLES, **CHEAP_FIT
        )

    wider = quench(2 * np.array(SYSTEM["lattice"]["positions"]), "wider")
    assert wider.values["z_0"][0] == pytest.approx(result.values["z_0"][-1], abs=1e-5)
    with pytest.raises(InputError, match=r"the checkpoint has 3 positions in 2D, \[\[2.2"):
        quench(SYSTEM["lattice"]["positions"][::-1], "renumbered")


@pytest.mark.slow
@pytest.mark.statistical
def test_the_steady_state_is_qutips():
    result = solve(SYSTEM, task="steady_state", observables=OBSERVABLES, exact=True)
    for name, value in measured(qutip.steadystate(liouvillian_of(SYSTEM))).items():
        below(abs(result.final[name].value - value), 0.02, name)
        assert result.summary["exact"]["values"][name][-1] == pytest.approx(value, abs=1e-4)


@pytest.mark.slow
def test_a_sampled_run_with_every_new_key_resumes_to_the_same_files():
    system = SYSTEM | {
        "hamiltonian": [{"op": "ZZ", "strength": 1, "power": 3, "axis": [1, 1, 0]}],
        "jumps": [{"op": "-", "rate_matrix": [[1, "0.5i"], ["-0.5i", 1]], "sites": [2, 0]}],
        "initial": ["singlet", "up"],
    }
    time = {"end": 0.1, "step": 0.05}
    config = write_config(system=system, time=time, observables=OBSERVABLES, **CHEAP_SAMPLED)
    assert fit(config, "whole") == 0
    assert fit(config, "parts", "--trainer.max_epochs", "2") == 3
    assert fit("whole/config.yaml", "parts", "--ckpt_path", "last") == 0
    assert same_files("whole", "parts")


@pytest.mark.slow
def test_a_sweep_of_steady_states_may_move_an_atom_past_another():
    """Each atom's own decay is strong, so that only the reading order can forbid a warm start."""
    steady, system = {"max_steps": 2}, SYSTEM | {"jumps": [{"op": "-", "rate": 3}]}
    config = write_config(system=system, task="steady_state", steady=steady, **CHEAP_FIT)
    scan = ["--key", "system.lattice.positions[0][0]", "--values", "2.2,2.5,-1.2"]
    assert main(flags(config, "run", *scan, command="sweep")) == 0
    starts = [Path(f"run/value={value}/config.yaml").read_text() for value in (2.5, -1.2)]
    assert ["checkpoint:" in start for start in starts] == [True, False]


@pytest.mark.slow
def test_an_ensemble_averages_the_emission_of_a_named_lattice():
    system = SYSTEM | {"lattice": {"kind": "kagome", "shape": [1, 1]}}
    config = write_config(system=system, time={"end": 0.05}, observables=OBSERVABLES, **CHEAP_FIT)
    assert main(flags(config, "run", "--runs", "2", command="ensemble")) == 0
    runs = [Result.load(f"run/seed={seed}").final["r"].value for seed in (0, 1)]
    found = json.loads(Path("run/ensemble.json").read_text())["observables"]["r"]
    assert found["value"] == pytest.approx(np.mean(runs))
