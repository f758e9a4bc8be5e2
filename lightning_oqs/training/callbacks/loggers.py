"""Logs each step through `self.log`, for the trainer's loggers and for callbacks that monitor."""

import re
import time
import warnings
from collections.abc import Callable, Collection, Mapping
from contextlib import nullcontext
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import EarlyStopping
from pytorch_lightning.loggers import WandbLogger

from lightning_oqs.config.settings import Config
from lightning_oqs.physics.observables.standard import is_standard
from lightning_oqs.results.summary import summarise
from lightning_oqs.training.module import stepping
from lightning_oqs.training.wandb_logger import SafeWandbLogger

_IN_PROGRESS_BAR = ("time", "loss")
_LOSSES = ("loss", "misfit")
_THROUGHPUT = ("seconds_per_step", "samples_per_second")


class LogObservables(Callback):
    """A Lightning callback that logs the observables after each step, and at last the summary.

    The names are `time`, each column NAME, its total error `errors/NAME`, its sampling error
    `NAME_err`, and `network_error`. Every run adds this callback, unless it is given one. It takes
    no arguments.

    Example:
        >>> from pytorch_lightning.loggers import CSVLogger
        >>> import lightning_oqs as oqs
        >>> atom = oqs.System(lattice={"shape": [1]}, jumps={"op": "-", "rate": 1}, initial="up")
        >>> trainer = {"callbacks": [oqs.LogObservables()], "logger": CSVLogger("logs")}
        >>> result = oqs.evolve(atom, 0.1, time={"step": 0.1}, trainer=trainer)
        >>> "errors/sz" in trainer["logger"].experiment.metrics_keys
        True
    """

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = stepping(pl_module)
        names = module.simulation.measurements.names
        self._names = [*names, *(f"{name}_err" for name in names), "network_error"]
        self._errors = {f"errors/{name}": name for name in names}
        # The columns of a map, which may be thousands, have their errors in its picture.
        axes = module.simulation.measurements.axes().values()
        mapped = {name for axis in axes if axis["axis"] != "distance" for name in axis["columns"]}
        self._edges = {
            f"{edge}/{name}": (name, sign)
            for name in names
            for edge, sign in (("lower", -1), ("upper", 1))
            if name not in mapped
        }
        plot_against(trainer, _axis(module.config), [*self._names, *self._errors, *self._edges])
        _expect_no_sync(["time", *self._names, *self._errors])
        for logger in trainer.loggers:
            logger.log_hyperparams({**module.config.model_dump(), "seed": module.seed})

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = stepping(pl_module)
        if (row := module.row) is None:
            return
        _log_step(module, {key: row[key] for key in ("time", *self._names)})
        errors = module.simulation.last_errors
        _log_step(module, {key: errors[name] for key, name in self._errors.items()})
        band = {key: row[name] + sign * errors[name] for key, (name, sign) in self._edges.items()}
        # `self.log` would take a value named `step` for the loggers' own count of updates.
        in_wandb(trainer, lambda run: run.log({"step": row["step"], **band}, commit=False))

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = stepping(pl_module)
        if module.finished:
            summary = {"result": summarise(module.simulation)}
            in_wandb(trainer, lambda run: run.summary.update(summary))


class LogLoss(Callback):
    """A Lightning callback that logs how well and how fast each step was solved.

    After a step the names are `loss`, the paper's L1 cost; `misfit`; `seconds_per_step`; and
    `samples_per_second`. Within it they are `fit_loss` and `iteration`. Every run adds this
    callback, unless it is given one. It takes no arguments.

    The start and the operations have no loss, and a 0 would pass for the best one. So the monitors
    never see it, and `EarlyStopping` waits for the first real one.

    Example:
        >>> from pytorch_lightning.loggers import CSVLogger
        >>> import lightning_oqs as oqs
        >>> atom = oqs.System(lattice={"shape": [1]}, jumps={"op": "-", "rate": 1}, initial="up")
        >>> trainer = {"callbacks": [oqs.LogLoss()], "logger": CSVLogger("logs")}
        >>> result = oqs.evolve(atom, 0.1, time={"step": 0.1}, trainer=trainer)
        >>> "fit_loss" in trainer["logger"].experiment.metrics_keys
        True
    """

    def __init__(self) -> None:
        self._waiting: list[EarlyStopping] = []

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        plot_against(trainer, _axis(stepping(pl_module).config), [*_LOSSES, *_THROUGHPUT])
        plot_against(trainer, "iteration", ["fit_loss"])
        _expect_no_sync(_LOSSES)
        self._waiting += [stopper for stopper in trainer.early_stopping_callbacks if stopper.strict]
        for stopper in self._waiting:
            stopper.strict = False

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._began = time.perf_counter()

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        # Logging costs as much as a small update, so only what will be read is logged.
        interval = trainer.log_every_n_steps  # type: ignore[attr-defined]
        is_due = trainer.loggers and interval and trainer.global_step % interval == 0
        if not (is_due or batch_idx + 1 == trainer.num_training_batches):
            return
        iteration = torch.tensor(trainer.global_step - 1, dtype=torch.float64)
        pl_module.log("fit_loss", outputs["loss"], on_step=True, on_epoch=False, batch_size=1)
        pl_module.log("iteration", iteration, on_step=True, on_epoch=False, batch_size=1)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = stepping(pl_module)
        if (row := module.row) is None:
            return
        seconds = time.perf_counter() - self._began
        rates = seconds, module.solver.samples_drawn / seconds
        _log_step(module, dict(zip(_THROUGHPUT, rates, strict=True)))
        if row["step"] and module.solver.step.instant is None:
            _log_step(module, {key: row[key] for key in _LOSSES})
            self._stop_waiting()
        else:
            send(trainer, {key: row[key] for key in ("time", "step", *_LOSSES)})

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._stop_waiting()

    def _stop_waiting(self) -> None:
        while self._waiting:
            self._waiting.pop().strict = True


def plot_against(trainer: Trainer, axis: str, names: Collection[str]) -> None:
    """Tell W&B the x axis of some metrics. It matches exact names only."""
    in_wandb(trainer, lambda run: [run.define_metric(name, step_metric=axis) for name in names])


def send(trainer: Trainer, metrics: dict[str, float]) -> None:
    """To the loggers alone. This also works when the fit is over."""
    for logger in trainer.loggers:
        logger.log_metrics(metrics, trainer.global_step)


def _log_step(module: LightningModule, metrics: Mapping[str, float]) -> None:
    """In double precision.

    Each name that is synchronised costs a barrier and an all-reduce. The ranks already agree on
    all but the timings, of which the largest is logged.
    """
    for name, value in metrics.items():
        module.log(
            name,
            torch.tensor(value, dtype=torch.float64, device=module.device),
            prog_bar=name in _IN_PROGRESS_BAR or is_standard(name),
            reduce_fx="max",
            sync_dist=name in _THROUGHPUT,
        )


def _expect_no_sync(names: Collection[str]) -> None:
    """Hide Lightning's advice to synchronise these names. `CheckTrainer` restores the filters."""
    choices = "|".join(map(re.escape, names))
    warnings.filterwarnings("ignore", rf"It is recommended to use `self\.log\('(?:{choices})'")


def in_wandb(trainer: Trainer, action: Callable[[Any], object]) -> None:
    """Do with each W&B run what Lightning's loggers have no method for."""
    for logger in trainer.loggers if trainer.is_global_zero else ():
        if isinstance(logger, WandbLogger):
            guard = logger.surviving if isinstance(logger, SafeWandbLogger) else nullcontext
            with guard():
                action(logger.experiment)


def _axis(config: Config) -> str:
    """A variational search takes no physical time."""
    return "step" if config.steady.method in ("variational", "fixed_point") else "time"
