"""Refuses trainers that would give a wrong answer, and stops a run on a signal."""

import signal
import threading
from typing import Any

from pytorch_lightning import Callback, Trainer
from pytorch_lightning.strategies import DDPStrategy, SingleDeviceStrategy

from lightning_oqs.errors import InputError, StopRequested


class CheckTrainer(Callback):
    """Refuses the options of `Trainer` that would cut a step short or be ignored."""

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        check_trainer(trainer)


def check_trainer(trainer: Trainer) -> None:
    required = {
        "precision": "32-true",
        "fast_dev_run": False,
        "overfit_batches": 0,
        "limit_train_batches": 1.0,
        "accumulate_grad_batches": 1,
        "gradient_clip_val": None,
        "min_epochs": None,
        "min_steps": None,
    }
    for key, value in required.items():
        given = getattr(trainer, key)
        if (given or 0) != (value or 0) or (
            key == "limit_train_batches" and isinstance(given, int)
        ):
            raise InputError(f"trainer.{key}: {given} does not apply to a time step; remove it")
    # The spawning and forking kinds of DDP would leave the result behind in a child process.
    launch = getattr(trainer.strategy, "_start_method", "popen")
    if not isinstance(trainer.strategy, DDPStrategy | SingleDeviceStrategy) or launch != "popen":
        name = type(trainer.strategy).__name__ if launch == "popen" else f"ddp_{launch}"
        raise InputError(f"trainer.strategy: {name} is not supported; use ddp")


class StopOnSignal(Callback):
    """Abandons the step under way on SIGTERM, SIGINT or SIGUSR1.

    The last finished step is always on disk, so there is nothing to save and no rank to wait for.
    Lightning's own handlers would broadcast, which can deadlock, and then exit with status 0.
    Lightning puts the previous handlers back when the fit ends.
    """

    _received = 0

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._received = signal.SIGTERM if trainer.received_sigterm else 0
        if threading.current_thread() is threading.main_thread():
            for name in ("SIGTERM", "SIGINT", "SIGUSR1"):
                if hasattr(signal, name):
                    signal.signal(getattr(signal, name), self._stop)

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        # Python drops an exception that a handler raises inside a destructor.
        if self._received:
            raise StopRequested(self._received)

    def _stop(self, number: int, frame: Any) -> None:
        if not self._received:
            self._received = number
            raise StopRequested(number)
