"""What a fit makes of the trainer's arguments and of torch's settings. gloo runs with one rank."""

import json
import os
from unittest import mock

import pytest
import torch
from pytorch_lightning.accelerators import CPUAccelerator
from pytorch_lightning.callbacks import EarlyStopping, LambdaCallback
from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.strategies import DDPStrategy, SingleDeviceStrategy
from support.running import fit, rows, solve, write_config
from support.systems import CHEAP, ring
from torch import distributed

from lightning_oqs.cli.execution import execute
from lightning_oqs.cli.parser import Cli

SHORT = {"time": {"end": 0.1, "step": 0.05}, **CHEAP}


@pytest.fixture(autouse=True)
def _leave_no_process_group():
    with mock.patch.dict(os.environ):
        yield
    if distributed.is_initialized():
        distributed.destroy_process_group()


def test_a_fault_in_setting_up_gloo_is_shown_with_its_cause(monkeypatch, capsys):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "misspelt0")
    assert fit(write_config(**SHORT), "run", "--trainer.strategy", "ddp") == 1
    message = capsys.readouterr().err
    assert "stopped: the ranks cannot communicate" in message
    assert "misspelt0" in message


def test_an_error_of_nccl_is_shown_whole_and_one_of_the_users_is_raised(capsys):
    text = "NCCL error in: NCCLUtils.cpp:77, invalid usage\nLast error:\nDuplicate GPU detected"
    assert execute(mock.Mock(side_effect=distributed.DistBackendError(text)), []) == 1
    assert text in capsys.readouterr().err
    with pytest.raises(RuntimeError, match="database"):
        execute(mock.Mock(side_effect=RuntimeError("Connection to my database failed")), [])


@pytest.mark.filterwarnings("error:It is recommended to use")
def test_more_columns_take_no_more_exchanges_between_the_ranks(monkeypatch):
    barrier, counts = mock.Mock(wraps=distributed.barrier), []
    monkeypatch.setattr(distributed, "barrier", barrier)
    for folder, watch in (("few", []), ("many", {"name": "z", "op": "Z", "each": True})):
        trainer = {"strategy": "ddp", "logger": CSVLogger(folder)}
        solve(ring(), folder=folder, trainer=trainer, observables=watch, **SHORT)
        counts.append(barrier.call_count)
        barrier.reset_mock()
    assert counts[0] == counts[1] > 0
    assert {"z_2", "errors/z_2"} <= set(trainer["logger"].experiment.metrics_keys)


@pytest.mark.parametrize(
    "strategy", [DDPStrategy(), SingleDeviceStrategy(accelerator=CPUAccelerator())], ids=type
)
def test_one_strategy_serves_every_accuracy(strategy):
    result = solve(ring(), trainer={"strategy": strategy}, tolerance=1e-6, max_accuracy=2, **SHORT)
    assert result.summary["accuracy"] == 2


def test_early_stopping_does_not_compare_a_run_with_the_one_before():
    trainer = {"callbacks": [EarlyStopping("time", mode="max", patience=1)]}
    for folder in ("first", "second"):
        solve(ring(), folder=folder, trainer=trainer, **SHORT)
    assert len(rows("second")) == 3


@pytest.mark.parametrize("way", ["general", "by backend", "inherited"])
def test_a_fit_has_full_precision_and_restores_the_callers_setting(way):
    backends, seen = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul), []

    def note(*_):
        seen.append([backend.fp32_precision for backend in backends])

    try:
        if way == "general":
            torch.set_float32_matmul_precision("medium")
        else:
            (backends[0] if way == "by backend" else torch.backends).fp32_precision = "tf32"
        note()
        solve(ring(), trainer={"callbacks": [LambdaCallback(on_train_epoch_end=note)]}, **SHORT)
        note()
        assert seen[0] == seen[-1]
        assert seen[0][0] == "tf32"
        assert seen[1:-1] == [["ieee", "ieee"]] * 3
        assert way != "general" or torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
        for owner in (torch.backends, *backends):
            owner.fp32_precision = "none"


def test_a_class_path_may_have_either_of_lightnings_names():
    stop = {
        "class_path": "lightning.pytorch.callbacks.EarlyStopping",
        "init_args": {"monitor": "sz"},
    }
    config = write_config(trainer={"callbacks": [stop]}, **SHORT)
    logger = {
        "class_path": "lightning.pytorch.loggers.CSVLogger",
        "init_args": {"save_dir": "logs"},
    }
    flags = ["--trainer.logger", json.dumps(logger)]
    built = Cli(["--config", config, *flags], "fit").trainer_arguments()
    assert list(map(type, [*built["callbacks"], built["logger"]])) == [EarlyStopping, CSVLogger]
