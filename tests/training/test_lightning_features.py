"""What a Lightning user reaches for, named on the command line."""

import csv
import json
from pathlib import Path

import pytest
import torch
from pytorch_lightning import Callback
from pytorch_lightning.callbacks import EarlyStopping
from support.running import (
    finish,
    fit,
    flags,
    launch,
    rows,
    same_files,
    solve,
    write_config,
)
from support.systems import CHEAP, ring

from lightning_oqs import State
from lightning_oqs.errors import LimitReached

SHORT = {"time": {"end": 0.3, "step": 0.05}, **CHEAP}
CSV = ["--trainer.logger", json.dumps({"class_path": "CSVLogger", "init_args": {"save_dir": "."}})]


def callback(name, **arguments):
    return ["--trainer.callbacks+", json.dumps({"class_path": name, "init_args": arguments})]


def metrics(name):
    paths = sorted(Path("lightning_logs").rglob("metrics.csv"))
    table = [row for path in paths for row in csv.DictReader(path.read_text().splitlines())]
    return {int(row["step"]): float(row[name]) for row in table if row.get(name)}


def test_early_stopping_ends_the_run_where_an_observable_passes_its_threshold():
    stop = callback("EarlyStopping", monitor="sz", stopping_threshold=0.7)
    assert fit(write_config(**SHORT), "run", *stop) == 3
    assert float(rows()[-1]["sz"]) < 0.7 < float(rows()[-2]["sz"])
    assert fit("case.yaml", "run", "--ckpt_path", "last") == fit("case.yaml", "whole") == 0
    assert same_files("run", "whole")


def test_the_start_has_no_loss_to_stop_on_and_a_misspelt_monitor_still_raises():
    stopper = EarlyStopping("loss", stopping_threshold=1e-12, patience=100)
    assert solve(ring(), trainer={"callbacks": [stopper]}, **SHORT).times[-1] == 0.3
    assert stopper.best_score.item() == min(float(row["loss"]) for row in rows()[1:])
    with pytest.raises(RuntimeError, match="`los` which is not available"):
        solve(ring(), folder="other", trainer={"callbacks": [EarlyStopping("los")]}, **SHORT)


def test_the_patience_of_early_stopping_survives_a_resumption():
    stop = callback("EarlyStopping", monitor="time", patience=3)
    assert fit(write_config(**SHORT), "run", *stop, "--trainer.max_epochs", "3") == 3
    assert fit("case.yaml", "run", *stop, "--ckpt_path", "last") == 3
    assert len(rows()) == 4


@pytest.mark.parametrize("monitor", ["loss", "sy"])
def test_model_checkpoint_keeps_the_best_step(monitor):
    saver = callback("ModelCheckpoint", monitor=monitor, dirpath="best")
    assert fit(write_config(**SHORT), "run", *saver) == 0
    (path,) = Path("best").iterdir()
    best = min(rows()[1:], key=lambda row: float(row[monitor]))
    assert State.load(path).time == float(best["time"])


def test_another_logger_gets_each_step_and_the_rates_on_one_rising_axis():
    more = [*CSV, *callback("LearningRateMonitor"), "--trainer.log_every_n_steps", "1"]
    assert fit(write_config(**SHORT), "run", *more, "--trainer.max_epochs", "3") == 3
    assert fit("case.yaml", "run", *more, "--ckpt_path", "last") == 0
    assert list(metrics("sz").values()) == [float(row["sz"]) for row in rows()]
    assert list(metrics("fit_loss")) == list(metrics("lr-Soap")) == list(range(6 * 8))
    rates = [6e-3 * part for part in (1, 1, 1, 1, 1, 0.75, 0.5, 0.25)]
    assert list(metrics("lr-Soap").values()) == pytest.approx(rates * 6)
    assert not Path("run/wandb").exists()


def test_a_monitor_of_the_rate_without_a_logger_is_bad_input(capsys):
    assert fit(write_config(**SHORT), "run", *callback("LearningRateMonitor")) == 2
    assert "LearningRateMonitor" in capsys.readouterr().err


@pytest.mark.slow
def test_the_profiler_reports_and_the_device_is_named():
    output = finish(launch(flags(write_config(**SHORT), "run", "--trainer.profiler", "simple")))
    (line,) = [line for line in output.splitlines() if "Strategy.training_step " in line]
    assert line.split("|")[3].strip() == "48"
    assert "Running on cpu" in output
    assert "GPU available" not in output
    assert "UserWarning" not in output


def test_lightnings_progress_bar_counts_the_updates_of_a_step(capsys):
    assert fit(write_config(**SHORT), "run", *callback("TQDMProgressBar")) == 0
    output = capsys.readouterr().out
    assert "8/8" in output
    assert "sz=" in output


def test_gradients_can_be_clipped():
    class Norms(Callback):
        found = []

        def on_train_batch_end(self, trainer, module, *_):
            gradients = [weight.grad.flatten() for weight in module.state.parameters()]
            self.found.append(torch.cat(gradients).norm().item())

    solve(ring(), trainer={"callbacks": [Norms()], "gradient_clip_val": 1e-3}, **SHORT)
    assert max(Norms.found) == pytest.approx(1e-3, rel=1e-2)


@pytest.mark.parametrize("limit", ["max_steps", "max_epochs"])
def test_the_limits_of_a_config_count_time_steps_and_count_afresh(limit):
    config = write_config(**SHORT)
    for count in (3, 6):
        assert fit(config, "run", f"--trainer.{limit}", "3", "--ckpt_path", "last") == 3
        assert len(rows()) == count
    assert fit(config, "run", f"--trainer.{limit}", "3", "--ckpt_path", "last") == 0


def test_a_stop_in_the_middle_of_a_step_drops_that_step():
    class Impatient(Callback):
        def on_train_batch_end(self, trainer, module, *_):
            trainer.should_stop = trainer.global_step == 12

    with pytest.raises(LimitReached, match=r"at time 0\.05"):
        solve(ring(), trainer={"callbacks": [Impatient()]}, **SHORT)
    solve(ring(), resume="last", **SHORT)
    solve(ring(), folder="whole", **SHORT)
    assert same_files("run", "whole")


def test_a_trainer_without_any_extras_still_runs():
    assert solve(ring(), trainer={"barebones": True}, **SHORT).times[-1] == 0.3


def test_a_gpu_that_cannot_be_used_is_not_passed_over_in_silence(monkeypatch, caplog):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    solve(ring(), **SHORT)
    assert "cannot use one" in caplog.text
