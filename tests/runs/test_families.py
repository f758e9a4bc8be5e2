"""Whole runs of scans and of random systems, against QuTiP and closed forms."""

import json
from pathlib import Path

import numpy as np
import pytest
import qutip
from support.margins import SEED, above, below
from support.oracle import qutip_model, spin_operators
from support.running import finish, fit, flags, launch, same_files, solve, write_config
from support.systems import CHEAP_SAMPLED, family_of, ring
from support.wandb_files import as_dict, stored

import lightning_oqs as oqs
from lightning_oqs.cli.main import main

SPINS = ("sx", "sy", "sz")
SHORT = {"time": {"end": 0.1, "step": 0.05}, **CHEAP_SAMPLED}
ATOM = {"lattice": {"shape": [1]}, "initial": "down"}
FAMILY = family_of({"shape": [2]})


def driven_atom(drive, **changes):
    keys = {"hamiltonian": {"op": "X", "strength": "g/2"}, "jumps": {"op": "-", "rate": 1}}
    return ATOM | keys | {"parameters": {"g": drive}} | changes


def ising(g, size=4):
    terms = [{"op": "ZZ", "strength": 0.5}, {"op": "X", "strength": g}]
    return ring(size, hamiltonian=terms)


def spins_of(system, times):
    hamiltonian, jumps, rho = qutip_model(system)
    operators = spin_operators(system["lattice"]["shape"][0])
    return np.array(qutip.mesolve(hamiltonian, rho, times, jumps, e_ops=operators).expect)


def assert_covered(values, errors, expected, limit):
    misses = np.abs(np.asarray(values) - expected)
    below(misses.max(), limit)
    above((misses <= 2 * np.asarray(errors) + 1e-4).mean(), 0.7, "covered", margin=1)


@pytest.mark.slow
@pytest.mark.statistical
def test_a_scan_follows_qutip_at_every_point_and_so_do_its_derivatives():
    system = ising("g") | {"parameters": {"g": {"range": [0, 1.5], "points": 4}}}
    times = np.linspace(0, 1, 5)
    result = oqs.evolve(oqs.System(**system), times, accuracy=0.4, exact=True, seed=SEED)
    data = result.to_xarray()
    assert data.sx.dims == data.sz_by_g_error.dims == ("time", "g")
    expected = np.array([spins_of(ising(g), times) for g in data.g.values])
    slopes = (np.array([spins_of(ising(g + 1e-3), times) for g in data.g.values]) - expected) / 1e-3
    for kind, truth, limit in (("", expected, 0.04), ("_by_g", slopes, 0.25)):
        values, errors = (
            np.array([data[s + kind + part] for s in SPINS]) for part in ("", "_error")
        )
        assert_covered(values, errors, truth.transpose(1, 2, 0), limit)
    # `values` are for the middle of the range, which is no point of this scan.
    below(np.abs([result.values[s] for s in SPINS] - spins_of(ising(0.75), times)).max(), 0.04)
    between = result.state().at(g=1.2).measure()
    below(
        np.abs([between[s].value for s in SPINS] - spins_of(ising(1.2), times)[:, -1]).max(), 0.04
    )
    members = result.summary["exact"]["members"]
    assert [member["parameters"]["g"] for member in members] == [0.75, 0, 1.5]
    misses = np.abs([data[s].sel(g=1.5) for s in SPINS] - expected[-1])
    assert misses.max() - 1e-4 <= members[-1]["largest_error"] < 0.04
    with pytest.raises(oqs.InputError, match=r"g: this state holds a whole scan.*at\(g=0.75\)"):
        result.state().measure()


@pytest.mark.slow
@pytest.mark.statistical
def test_a_steady_scan_gives_the_saturation_curve_of_an_atom():
    system = oqs.System(**driven_atom({"range": [0, 2], "points": 9}))
    result = oqs.steady_state(system, accuracy=0.2, steady={"tolerance": 0.02}, seed=SEED)
    scan, g = result.scan, np.linspace(0, 2, 9)
    assert result.summary["converged"]
    assert scan["g"].tolist() == g.tolist()
    assert_covered(scan["sz"], scan["sz_err"], -1 / (1 + 2 * g**2), 0.03)
    assert_covered(scan["sz_by_g"], scan["sz_by_g_err"], 4 * g / (1 + 2 * g**2) ** 2, 0.25)
    assert result.to_xarray().sz.dims == ("g",)


@pytest.mark.slow
@pytest.mark.statistical
def test_random_fields_dephase_the_averaged_state():
    """Each spin precesses at 2(w + d). The shared d correlates the spins, but w does not."""
    parameters = {"d": {"normal": [0, 0.4]}, "w": {"uniform": [-0.6, 0.6], "each": True}}
    terms = {"op": "Z", "strength": "w + d"}
    system = oqs.System(
        lattice={"shape": [3]}, parameters=parameters, hamiltonian=terms, initial="+x"
    )
    times = np.linspace(0, 1, 5)
    result = oqs.evolve(system, times, {"name": "yy", "correlation": "YY"}, accuracy=0.4, seed=SEED)
    own, shared = np.sinc(1.2 * times / np.pi), np.exp(-2 * (0.4 * times) ** 2)
    for name, expected in (("sx", own * shared), ("yy_1", own**2 * (1 - shared**4) / 2)):
        assert_covered(result.values[name], result.total_errors[name], expected, 0.04)
    state = result.state()
    below(abs(state.reduced([1]).full()[0, 1].real * 2 - own[-1] * shared[-1]), 0.04)
    below(abs(qutip.expect(spin_operators(3)[0], state.to_qobj()) - own[-1] * shared[-1]), 0.08)
    below(abs(state.at(d=0.3).measure()["sy"].value - own[-1] * np.sin(0.6)), 0.06)
    below(abs(state.at(d=0, w=[0.5] * 3).measure()["sy"].value - np.sin(1)), 0.08)


@pytest.mark.slow
@pytest.mark.statistical
def test_an_echo_undoes_a_random_field_beside_a_large_one():
    """This takes the rotating frame, a rotation and a channel."""
    operations = [
        {"time": 0.5, "rotate": "X", "angle": "pi"},
        {"time": 0.75, "kraus": [{"I": 0.9**0.5}, {"Z": 0.1**0.5}]},
    ]
    keys = {"parameters": {"w": {"normal": [0, 0.8], "each": True}}, "operations": operations}
    system = oqs.System(
        lattice={"shape": [2]},
        hamiltonian={"op": "Z", "strength": "6*pi + w"},
        initial="+x",
        **keys,
    )
    result = oqs.evolve(system, [0.5, 1], accuracy=0.3, seed=SEED)
    assert result.summary["turns_between_rows"]
    below(np.abs(result.values["sx"] - [np.exp(-2 * 0.4**2), 0.8]).max(), 0.05)


@pytest.mark.slow
@pytest.mark.statistical
def test_a_family_starts_from_a_single_state_or_from_itself():
    first = solve(
        ATOM | {"hamiltonian": {"op": "X", "strength": 1}}, folder="one", time={"end": 0.3}
    )
    scan = driven_atom({"range": [-2, 2], "points": 3}, jumps=[])
    keys = {"time": {"end": 0.2, "step": 0.05}, "accuracy": 0.3, "exact": True}
    second = solve(scan | {"initial": {"checkpoint": str(first.folder)}}, folder="two", **keys)
    third = solve(scan | {"initial": {"checkpoint": str(second.folder)}}, folder="three", **keys)
    below(np.abs(third.scan["sz"][-3:] + np.cos(0.6 + 0.4 * np.array([-2, 0, 2]))).max(), 0.04)
    below(third.summary["exact"]["largest_error"], 0.04)
    other = driven_atom({"range": [0, 2]}, initial={"checkpoint": str(second.folder)})
    with pytest.raises(oqs.InputError, match="the checkpoint holds a family in g; give these"):
        solve(other, folder="four", **keys)


def same_scans(first, second):
    tables = (Path(folder, "scan.csv").read_bytes() for folder in (first, second))
    return same_files(first, second) and next(tables) == next(tables)


@pytest.mark.slow
@pytest.mark.parametrize("task", ["dynamics", "steady_state"])
def test_a_resumed_scan_equals_one_that_ran_through(task):
    steady = {"task": task, "steady": {"max_steps": 3}, "time": {"step": 0.05}}
    config = write_config(system=FAMILY, **SHORT | ({} if task == "dynamics" else steady))
    assert fit(config, "whole") == 0
    assert fit(config, "run", "--trainer.max_epochs", "2") != 0
    assert fit("run/config.yaml", "run", "--ckpt_path", "last") == 0
    assert same_scans("run", "whole")
    Path("run/scan.csv").unlink()
    with pytest.raises(oqs.InputError, match=r"scan\.csv is missing"):
        oqs.Result.load("run")
    assert fit(config, "run", "--ckpt_path", "last") == 0
    assert same_scans("run", "whole")


@pytest.mark.slow
@pytest.mark.statistical
def test_two_ranks_solve_a_scan():
    system = driven_atom({"range": [0, 3], "points": 3}, jumps=[])
    config = write_config(system=system, time={"end": 0.3, "step": 0.1}, accuracy=0.3)
    finish(launch(flags(config, "run", "--trainer.devices", "2", "--trainer.strategy", "ddp")))
    scan = oqs.Result.load("run").scan
    below(np.abs(scan["sz"] + np.cos(scan["g"] * scan["time"])).max(), 0.04)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(may be off|tolerance)")
def test_a_range_that_is_too_wide_is_named_and_a_tolerance_raises_the_accuracy():
    """At the far end of the range, the curve has more turns than the network can hold."""
    system = driven_atom({"range": [0, 1], "points": 11}, jumps=[])
    system["hamiltonian"] = {"op": "X", "strength": "8*g^8"}
    keys = {"time": {"end": 1.0}, "accuracy": 0.02, "tolerance": 0.01, "max_accuracy": 0.08}
    result = solve(system, **keys)
    assert result.summary["accuracy"] == 0.08
    assert Path("run/attempts/accuracy=0.02/scan.csv").exists()
    assert any("to 1, " in text and "too wide for one network" in text for text in result.warnings)
    (difficulty,) = oqs.TimeStep.load_from_checkpoint("run").integrator.controller.state.difficulty
    assert np.mean(difficulty[-3:]) > 1.5 * np.mean(difficulty[:3])


@pytest.mark.slow
@pytest.mark.renders
@pytest.mark.parametrize("names", ["g", "gab"])
def test_the_results_of_a_scan_have_its_parameters_as_axes(names):
    parameters = {name: {"range": [1, 2], "points": 2 + k} for k, name in enumerate(names)}
    system = ring(2, parameters=parameters, hamiltonian={"op": "X", "strength": "*".join(names)})
    keys = SHORT | {"observables": {"name": "z", "op": "Z", "each": True}, "companion": False}
    keys["solver"] = keys["solver"] | {"measurement_samples": 32}
    result = solve(system, trainer={"logger": True}, **keys)
    data, table, point = result.to_xarray(), result.to_dataframe(), dict.fromkeys(names, 2.0)
    assert data.z_by_g_error.dims == ("time", *names, "site")
    assert table.index.names == ["time", *names]
    found = data.z_by_g.sel(time=0.1, site=1, **point)
    assert found == result.scan["z_1_by_g"][-1] == table["z_1_by_g"].iloc[-1]
    header = Path("run/scan.csv").read_text().partition("\n")[0].split(",")
    assert header[: len(names) + 4] == ["time", *names, "sx", "sx_err", "sx_by_g"]
    assert "scan.csv has every point" in repr(result)
    assert "<td" in result._repr_html_()
    assert Path("run/observables.png").stat().st_size > 20_000
    logged = {key for record in stored("history") for key in as_dict(record.item)}
    assert {"pictures/scan.path", "scan.path"} <= logged


def test_flags_and_later_configs_set_single_parameters(capsys):
    config = write_config(system=FAMILY, time={"end": 1})
    changes = ["--system.parameters.half", "-0.7", "--system.parameters.g.points=7"]
    changes += ["--config", "{system.parameters.loss: 2}", "--system.parameters", "{J: 0.25}"]
    assert main(["check", "--dry", "--config", config, *changes]) == 0
    printed = capsys.readouterr().out
    for line in ("half = -0.7", "g is scanned from 0.5 to 2, at 7 points", "loss = 2", "J = 0.25"):
        assert f"Parameter: {line}\n" in printed
    assert "Parameter: w is normal" in printed
    assert main(["check", "--dry", "--config", config, "--system.parameters.Half", "1"]) == 2
    assert "system.parameters.Half: no strength or rate has it" in capsys.readouterr().err


@pytest.mark.slow
def test_check_compares_members_of_a_small_copy_with_qutip(capsys):
    system = family_of({"positions": [[k, k % 2] for k in range(7)]})
    system["hamiltonian"].append({"op": "NN", "strength": "half*g", "power": 3})
    assert main(["check", "--config", write_config(system=system, **SHORT)]) == 0
    assert "That is the worst of 3 members of its family." in capsys.readouterr().out


@pytest.mark.slow
def test_a_sweep_sets_a_parameter_and_lists_the_points_of_a_scan():
    system = driven_atom({"range": [0, 2], "points": 3}, jumps={"op": "-", "rate": "gamma"})
    system |= {"initial": "up", "parameters": system["parameters"] | {"gamma": 1}}
    config = write_config(system=system, time={"end": 0.1, "step": 0.05}, accuracy=0.1)
    assert (
        main(
            flags(
                config,
                "run",
                "--key",
                "system.parameters.gamma",
                "--values",
                "[1, 3]",
                command="sweep",
            )
        )
        == 0
    )
    table = np.genfromtxt("run/sweep.csv", delimiter=",", names=True)
    assert table["g"].tolist() == [0, 1, 2] * 2
    assert table["sz"][::3] == pytest.approx(2 * np.exp([-0.1, -0.3]) - 1, abs=0.03)
    assert table["sy_by_g"][0] == pytest.approx(-0.09, abs=0.05)


@pytest.mark.slow
def test_an_ensemble_averages_the_scans_of_its_seeds():
    config = write_config(system=driven_atom({"range": [0, 2], "points": 3}), **SHORT)
    assert main(flags(config, "run", "--runs", "2", command="ensemble")) == 0
    mean = np.genfromtxt("run/ensemble_scan.csv", delimiter=",", names=True)
    each = [oqs.Result.load(f"run/seed={seed}").scan["sy_by_g"] for seed in (0, 1)]
    assert mean["sy_by_g"] == pytest.approx(np.mean(each, 0))
    assert json.loads(Path("run/ensemble.json").read_text())["seeds"] == [0, 1]


def test_studies_of_one_system_refuse_a_family():
    system = oqs.System(**driven_atom({"range": [0, 2]}))
    with pytest.raises(oqs.InputError, match="`g` is scanned or random, and a two-time"):
        oqs.coherence_g2(system, [0, 1])
    with pytest.raises(oqs.InputError, match="field: `g` is scanned; add the field as a term"):
        oqs.susceptibility(system, "Z")
