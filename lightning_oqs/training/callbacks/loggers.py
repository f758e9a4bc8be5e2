"""Sends each step to the trainer's loggers."""

import time
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.loggers import WandbLogger

_TRACE_POINTS = 12
_LOSSES = ("loss", "network_error", "misfit")
_THROUGHPUT = ("seconds_per_step", "samples_per_second")


def plot_against(trainer: Trainer, axis: str, names: list[str]) -> None:
    """Tell W&B the x axis of some metrics. It matches exact names only."""
    for logger in trainer.loggers:
        if isinstance(logger, WandbLogger):
            for name in names:
                logger.experiment.define_metric(name, step_metric=axis)


def send(trainer: Trainer, metrics: dict[str, float], step: int) -> None:
    for logger in trainer.loggers:
        logger.log_metrics(metrics, step)


def _axis(module: Any) -> str:
    """A variational search takes no physical time."""
    return "step" if module.config.steady.method in ("variational", "fixed_point") else "time"


class LogObservables(Callback):
    """Logs the observables and their standard errors against physical time, and the summary."""

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._names = [name + end for name in pl_module.course.gauges.names for end in ("", "_err")]
        plot_against(trainer, _axis(pl_module), self._names)
        for logger in trainer.loggers:
            logger.log_hyperparams({**pl_module.config.model_dump(), "seed": pl_module.seed})

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if (row := pl_module.row) is not None:
            send(trainer, {key: row[key] for key in ("time", "step", *self._names)}, row["step"])

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        for logger in trainer.loggers:
            if (
                isinstance(logger, WandbLogger)
                and trainer.is_global_zero
                and pl_module.course.finished
            ):
                logger.experiment.summary.update({"result": pl_module.course.summary()})


class LogLoss(Callback):
    """Logs the L1 loss and the throughput against time, and the training loss by iteration."""

    def __init__(self) -> None:
        self._iteration = 0

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        plot_against(trainer, _axis(pl_module), [*_LOSSES, *_THROUGHPUT])
        plot_against(trainer, "iteration", ["fit_loss"])

    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._began, self._first = time.perf_counter(), self._iteration

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        self._iteration = self._first + len(pl_module.solver.trace)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        row, solver = pl_module.row, pl_module.solver
        if row is None:
            return
        seconds = time.perf_counter() - self._began
        trace = torch.stack(solver.trace).tolist() if solver.trace else []
        for k in reversed(range(len(trace) - 1, -1, -max(1, len(trace) // _TRACE_POINTS))):
            send(trainer, {"iteration": self._first + k, "fit_loss": trace[k]}, row["step"])
        rates = (seconds, solver.samples * solver.batches / seconds if trace else 0.0)
        metrics = {key: row[key] for key in ("time", "step", *_LOSSES)}
        send(trainer, metrics | dict(zip(_THROUGHPUT, rates, strict=True)), row["step"])

    def state_dict(self) -> dict[str, Any]:
        return {"iteration": self._iteration}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._iteration = state_dict["iteration"]
