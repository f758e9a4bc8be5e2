"""Builds the Trainer of the command line and of the Python API."""

import contextlib
import copy
import functools
import logging
from collections.abc import Iterator
from typing import Any

import torch
from lightning_fabric.plugins.environments import SLURMEnvironment
from lightning_fabric.utilities.exceptions import MisconfigurationException
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import Checkpoint, EarlyStopping, ProgressBar
from pytorch_lightning.loggers import Logger, WandbLogger
from pytorch_lightning.strategies import Strategy

from lightning_oqs.errors import InputError
from lightning_oqs.storage.folder import RunFolder
from lightning_oqs.training import cluster, private_api
from lightning_oqs.training.callbacks.limits import StopAfterSteps
from lightning_oqs.training.callbacks.progress import PhysicalTimeBar
from lightning_oqs.training.callbacks.trainer_check import check_trainer
from lightning_oqs.training.wandb_logger import SafeWandbLogger

# A key beside the trainer's arguments. It is true for each of the several runs of a study.
IN_STUDY = "in_study"
_UPDATES_PER_LOG = 10  # Lightning's 50 would show a step's fit by one or two points.
# Lightning's lines on hardware, products and loops. A run names its own device and its own end.
_CHATTER = (" available: ", "Tip: ", "`Trainer.fit` stopped", "Restor", "distributed_backend=")
_ADVICE_ON_TF32 = "set_float32_matmul_precision"  # A fit overrides that setting.


def trainer_defaults() -> dict[str, Any]:
    """One device, unless torchrun or srun has started more processes."""
    return {
        "max_epochs": -1,
        **cluster.launched()._asdict(),
        "enable_model_summary": False,
    }


def build_trainer(
    given: dict[str, Any], folder: RunFolder, run_id: str, own_callbacks: list[Callback]
) -> Trainer:
    """The objects in `given` may have served an earlier run, and may serve later ones."""
    arguments = {**trainer_defaults(), **given, "default_root_dir": folder.path}
    in_study = arguments.pop(IN_STUDY, False)
    # A trainer writes its accelerator and plugins into the strategy, and the next would refuse it.
    if isinstance(strategy := arguments.get("strategy"), Strategy):
        arguments["strategy"] = copy.copy(strategy)
    callbacks = [*_as_list(arguments.get("callbacks")), *own_callbacks]
    for callback in callbacks:
        if isinstance(callback, EarlyStopping):
            _forget_earlier_runs(callback)
    wants_bar = arguments.get("enable_progress_bar") is not False
    if wants_bar and not any(isinstance(callback, ProgressBar) for callback in callbacks):
        callbacks.append(PhysicalTimeBar())
    if arguments.get("enable_checkpointing") is None:
        arguments["enable_checkpointing"] = any(isinstance(c, Checkpoint) for c in callbacks)
    if arguments.get("log_every_n_steps") is None and not arguments.get("barebones"):
        arguments["log_every_n_steps"] = _UPDATES_PER_LOG
    # As a key of a config `max_steps` counts time steps, where Lightning would count updates.
    if isinstance(limit := arguments.get("max_steps"), int) and limit >= 0:
        callbacks.append(StopAfterSteps(limit))
        epochs = arguments["max_epochs"]
        arguments |= {"max_steps": -1, "max_epochs": -1 if epochs is None else epochs}
    # Lightning would pick Apple's MPS, which lacks the float64 that the statistics need.
    is_chosen = arguments.get("accelerator", "auto") != "auto" or getattr(
        strategy, "accelerator", None
    )
    if not is_chosen and not torch.cuda.is_available():
        arguments["accelerator"] = "cpu"
    arguments["logger"] = _loggers(arguments.get("logger"), folder, run_id, in_study) or False
    arguments["callbacks"] = callbacks
    try:
        with quiet_lightning():
            trainer = Trainer(**arguments)
    except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"trainer: {error}") from None
    check_trainer(trainer)
    _check_slurm_tasks(trainer)
    return trainer


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value] if value else []


def _forget_earlier_runs(stopper: EarlyStopping) -> None:
    """A resumed run takes the stopper's state from its checkpoint afterwards."""
    unused = EarlyStopping(stopper.monitor, patience=stopper.patience, mode=stopper.mode)
    stopper.load_state_dict(stopper.state_dict() | unused.state_dict())


def _loggers(given: Any, folder: RunFolder, run_id: str, in_study: bool) -> list[Logger]:
    """W&B by default, and always in the form whose failures cannot stop a run."""
    safe = functools.partial(SafeWandbLogger, folder.path, run_id, in_study)
    if given in (None, True):
        return [safe()]
    return [safe(logger) if type(logger) is WandbLogger else logger for logger in _as_list(given)]


def _check_slurm_tasks(trainer: Trainer) -> None:
    """With other numbers than srun's, each task would run alone, or wait for ranks in vain."""
    if not isinstance(private_api.cluster_environment(trainer), SLURMEnvironment):
        return
    asked, started = cluster.Launch(trainer.num_devices, trainer.num_nodes), cluster.launched()
    if asked != started:
        raise InputError(
            f"trainer.devices: {asked.devices} on {asked.num_nodes} node(s) is not what SLURM has "
            f"started, {started.devices} task(s) on each of {started.num_nodes}; start one task "
            "for each device with srun, and remove `trainer.devices` and `trainer.num_nodes`"
        )


@contextlib.contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide only those lines, because the profiler and callbacks report through the same log."""

    def is_news(record: logging.LogRecord) -> bool:
        return not any(words in record.getMessage() for words in (*_CHATTER, _ADVICE_ON_TF32))

    packages = ("pytorch_lightning", "lightning_fabric")
    loggers = [logging.getLogger(f"{package}.utilities.rank_zero") for package in packages]
    try:
        for logger in loggers:
            logger.addFilter(is_news)
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(is_news)
