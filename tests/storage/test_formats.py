"""Runs that earlier releases have stored."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from support.margins import SEED
from support.oracle import assert_follows
from support.running import (
    ROOT,
    fit,
    rows,
)
from support.systems import ring

from lightning_oqs import Config, InputError, Result, State, TimeStep
from lightning_oqs.stepping.errors.indicators import ErrorIndicators
from lightning_oqs.storage.migrations import FORMAT_VERSION

DATA = ROOT / "tests/data"
DYNAMICS = [DATA / f"format-{version}" for version in range(1, FORMAT_VERSION + 1)]
EACH_FORMAT = pytest.mark.parametrize("stored", DYNAMICS, ids=lambda path: path.name)


def change_checkpoint(change, folder="run"):
    (path,) = Path(folder).glob("checkpoints/*.ckpt")
    checkpoint = torch.load(path, weights_only=True)
    change(checkpoint)
    torch.save(checkpoint, path)
    return path


@pytest.mark.statistical
@EACH_FORMAT
def test_a_stored_run_opens_and_goes_on(stored):
    shutil.copytree(stored, "run")
    change_checkpoint(lambda checkpoint: checkpoint["oqs"].update(seed=SEED))
    expected = json.loads(Path("run/result.json").read_text())["observables"]
    for name, estimate in State.load("run").measure().items():
        stored_value, error = expected[name]["value"], expected[name]["statistical_error"]
        assert estimate.value == pytest.approx(stored_value, abs=4 * error)
    assert Result.load("run").final["sz"].value == expected["sz"]["value"]
    assert fit("run/config.yaml", "run", "--ckpt_path", "last", "--time.end", "0.3") == 0
    assert rows()[: len(rows(stored))] == rows(stored)
    assert_follows(Result.load("run"), ring(), 0.02)
    old, new = (Result.load(folder).total_errors["sz"] for folder in (stored, "run"))
    assert old[-1] == pytest.approx(expected["sz"]["error"])
    assert new[: len(old)] == pytest.approx(old)
    assert len(new) == len(rows())


@EACH_FORMAT
def test_resuming_a_finished_run_changes_none_of_its_results(stored):
    shutil.copytree(stored, "run")
    assert fit("run/config.yaml", "run", "--ckpt_path", "last") == 0
    for path in [stored / "observables.csv", *stored.glob("checkpoints/*")]:
        assert path.read_bytes() == Path("run", path.relative_to(stored)).read_bytes()
    assert Result.load("run").final == Result.load(stored).final


@EACH_FORMAT
def test_a_new_run_starts_from_a_stored_one_with_or_without_its_result(stored):
    (path,) = stored.glob("checkpoints/*.ckpt")
    for source in (stored, shutil.copy(path, "alone.ckpt")):
        system = ring(initial={"checkpoint": str(source)})
        module = TimeStep(Config(system=system, time={"end": 1}))
        assert not module.simulation.provenance.inherited_warnings
        assert module.state.network.width == 32
        table = TimeStep.load_from_checkpoint(path).state.table()
        torch.testing.assert_close(module.state.table(), table)


def test_a_run_of_format_6_passes_on_that_it_is_unfinished_and_doubtful():
    def spoil(checkpoint):
        checkpoint["oqs"]["config"]["time"]["end"] = 1.0
        checkpoint["oqs"]["progress"]["doubts"]["doubted"] = {"sy": 0.1}

    shutil.copytree(DATA / "format-6", "run", ignore=shutil.ignore_patterns("result.json"))
    change_checkpoint(spoil)
    module = TimeStep(Config(system=ring(initial={"checkpoint": "run"}), time={"end": 1}))
    unfinished, doubtful = module.simulation.provenance.inherited_warnings
    assert "time 0.2 of a run to time 1" in unfinished
    assert "sy may be far off" in doubtful


def test_all_of_a_search_in_format_1_survives_its_migration():
    """That release stopped this run in its second stage, which gave it a history to average."""
    stored = DATA / "format-1-steady"
    shutil.copytree(stored, "run")
    (path,) = Path("run").glob("checkpoints/*.ckpt")
    old, module = torch.load(path, weights_only=True), TimeStep.load_from_checkpoint(path)
    before, progress = old["oqs"]["progress"], module.progress
    assert (progress.stage, progress.rows_in_stage, progress.updates) == (2, 3, 20 + 3 * 6)
    error_bars, control = module.simulation.error_bars, module.integrator.controller.state
    assert vars(module.integrator.stage.history) == before["series"] | {"misfit": 0.0}
    del before["trust"]["residual"]  # Only the fitted estimate used it, whose result is kept.
    before["trust"]["unmeasured"] = before["trust"].pop("floor")
    assert error_bars.audit.indicators == ErrorIndicators(**before["trust"])
    assert error_bars.network_errors == pytest.approx([before["last_row"]["network_error"]] * 3)
    assert module.simulation.last_row == before["last_row"]
    assert before["clock"].items() <= (vars(progress) | vars(control)).items()
    for key, weight in old["state_dict"].items():
        assert torch.equal(module.state_dict()[key.replace("strings", "orders")], weight)
    moments = module.configure_optimizers().state_dict()["state"]
    torch.testing.assert_close(moments, old["optimizer_states"][0]["state"], atol=0, rtol=0)
    assert fit("run/config.yaml", "run", "--ckpt_path", "last") == 0
    assert rows()[:6] == rows(stored)
    now, then = (Result.load(folder).summary["observables"]["sz"] for folder in ("run", stored))
    # It had not converged, and its error now also covers the way that it had still to go.
    assert now.pop("error") > then.pop("error")
    assert now == pytest.approx(then)


def test_the_middle_of_a_step_in_format_1_opens_but_does_not_go_on(capsys):
    shutil.copytree(DYNAMICS[0], "old")
    path = change_checkpoint(lambda saved: saved["oqs"].update(between_steps=False), "old")
    assert State.load(path).time == 0.2
    assert fit("old/config.yaml", "run", "--ckpt_path", str(path)) == 2
    assert "whole step" in capsys.readouterr().err


def test_a_later_format_asks_for_an_upgrade():
    shutil.copytree(DYNAMICS[-1], "run")
    change_checkpoint(lambda saved: saved["oqs"].update(format_version=FORMAT_VERSION + 1))
    with pytest.raises(InputError, match="upgrade"):
        State.load("run")
