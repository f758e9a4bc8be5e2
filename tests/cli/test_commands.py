import csv
import json
from pathlib import Path

import numpy as np
import pytest
import yaml
from pytorch_lightning.cli import LightningCLI
from support.margins import SEED, below
from support.running import (
    fit,
    flags,
    rows,
    write_config,
)
from support.systems import CHEAP, CHEAP_SAMPLED, ring

from lightning_oqs import (
    Config,
    Lattice,
    NetworkSettings,
    Result,
    SolverSettings,
    System,
    TimeSettings,
)
from lightning_oqs.cli.main import main
from lightning_oqs.cli.parser import Cli
from lightning_oqs.cli.small_copy import small_copy

pytestmark = pytest.mark.renders

SHORT = {"time": {"end": 0.1, "step": 0.04}, **CHEAP}


def table(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


@pytest.mark.slow
def test_fit_leaves_the_promised_files_and_its_config_repeats_the_run(capsys):
    watch = [{"name": "z", "op": "Z", "each": True}, {"name": "e", "energy": True}]
    config = write_config(system=ring(4), observables=watch, exact=True, **SHORT)
    assert fit(config, "run", "--seed_everything", "7") == 0
    assert "t = 0.1/0.1" in capsys.readouterr().err
    assert {"time", "sx", "sy", "sz", "sx_err", "sy_err", "sz_err", "loss", "z_3"} <= set(rows()[0])
    assert [row["time"] for row in rows()] == ["0.0", "0.04", "0.08", "0.1"]
    summary = json.loads(Path("run/result.json").read_text())
    assert summary["observables"]["sz"]["value"] == float(rows()[-1]["sz"])
    assert summary["exact"]["values"]["e"][0] == pytest.approx(1.6)
    assert Path("run/observables.png").read_bytes().startswith(b"\x89PNG")
    assert fit("run/config.yaml", "again") == fit(config, "other") == 0
    assert rows("again") == rows("run") != rows("other")


def test_a_users_config_in_the_runs_folder_is_left_alone():
    text = Path(write_config("config.yaml", **SHORT)).read_text()
    assert fit("config.yaml", ".") == 0
    assert Path("config.yaml").read_text() == text
    assert main(["check", "--dry", "--config", "config.resolved.yaml"]) == 0


def test_print_config_shows_every_key_and_runs_nothing(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["fit", "--config", write_config(**SHORT), "--print_config"])
    printed = yaml.safe_load(capsys.readouterr().out)
    assert printed["system"]["jumps"] == [{"op": "-", "rate": 1.0}]
    assert printed["solver"]["method"] == "regression"
    assert not Path("checkpoints").exists()


@pytest.mark.parametrize(
    "fault",
    [["--time.end", "-1"], ["--network.kind", "latice"], ["--trainer.precision", "64"]],
    ids=lambda fault: fault[0],
)
def test_print_config_refuses_a_config_that_is_wrong(fault, capsys):
    assert main(["fit", "--config", write_config(**SHORT), "--print_config", *fault]) == 2
    printed = capsys.readouterr()
    assert fault[0][2:] in printed.err
    assert not printed.out


def test_print_config_without_physics_gives_a_template(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["fit", "--print_config"])
    assert yaml.safe_load(capsys.readouterr().out)["accuracy"] == 1


def test_help_describes_each_key_in_the_words_of_the_schema(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["fit", "--help"])
    shown = "".join(capsys.readouterr().out.split())
    for section in (Config, System, Lattice, TimeSettings, NetworkSettings, SolverSettings):
        for name, field in section.model_fields.items():
            assert field.description, name
            is_section = name in ("system", "lattice", "time", "network", "solver", "steady")
            assert is_section or "".join(field.description.split()) in shown


def test_no_private_method_of_lightnings_cli_is_overridden():
    private = {name for name in vars(LightningCLI) if name.startswith("_") and name[1] != "_"}
    assert not private & set(vars(Cli))


@pytest.mark.slow
@pytest.mark.statistical
def test_a_sweep_starts_each_point_from_its_neighbour_and_resumes():
    system = ring(1, hamiltonian=[{"op": "X", "strength": 0.0}])
    config = write_config(
        system=system,
        task="steady_state",
        network={"width": 16},
        accuracy=0.3,
        seed_everything=SEED,
    )
    sweep = flags(config, "run", "--key", "system.hamiltonian[0].strength", command="sweep")
    assert main([*sweep, "--values", "0.25,0.5", "--trainer.max_epochs", "3"]) == 3
    assert main([*sweep, "--values", "0.25,0.5"]) == 0
    first = rows("run/value=0.25")
    assert main([*sweep, "--values", "0.25:0.75:3"]) == 0
    assert rows("run/value=0.25") == first
    assert float(rows("run/value=0.5")[0]["sz"]) == pytest.approx(float(first[-1]["sz"]), abs=1e-6)
    found = [float(row["sz"]) for row in table("run/sweep.csv")]
    below(np.abs(found + 1 / (1 + 8 * np.array([0.25, 0.5, 0.75]) ** 2)).max(), 0.004)
    assert Path("run/sweep.png").exists()
    assert main([*sweep, "--values", "1", "--key", "system.hamiltonian[1].strength"]) == 2


@pytest.mark.slow
def test_an_ensemble_gives_the_mean_and_the_spread():
    config = write_config(time=SHORT["time"], **CHEAP_SAMPLED)
    assert main(flags(config, "run", "--runs", "3", command="ensemble")) == 0
    values = [Result.load(f"run/seed={seed}").final["sz"].value for seed in range(3)]
    found = json.loads(Path("run/ensemble.json").read_text())["observables"]["sz"]
    assert (found["value"], found["spread"]) == pytest.approx(
        (np.mean(values), np.std(values, ddof=1))
    )
    assert found["spread"] > 0
    assert float(table("run/ensemble.csv")[-1]["sz"]) == pytest.approx(found["value"])


@pytest.mark.slow
def test_check_describes_estimates_and_compares(capsys):
    assert (
        main(
            [
                "check",
                "--config",
                write_config(system=ring(12), time={"end": 0.2, "step": 0.04}, **CHEAP_SAMPLED),
            ]
        )
        == 0
    )
    output = capsys.readouterr().out
    for part in (
        "12 spins",
        "XX, strength 0.8, on 12 pairs of sites",
        "roughly 5 steps",
        "GB",
        "shape [6] differs from QuTiP",
    ):
        assert part in output
    assert not Path("checkpoints").exists()


def test_a_small_copy_keeps_the_baths_at_the_ends_of_a_chain():
    baths = [{"op": "+", "rate": 1, "sites": [0]}, {"op": "-", "rate": 1, "sites": [19]}]
    system = ring(lattice={"shape": [20]}, jumps=baths, initial=["up", "down"] * 10)
    small = small_copy(Config(system=system, time={"end": 1}))
    assert [jump.sites for jump in small.system.jumps] == [[[0]], [[5]]]
    assert (small.system.size, small.on_table) == (6, False)
