"""Ends a fit after a number of time steps, or when it can no longer meet its tolerance."""

from pytorch_lightning import Callback, LightningModule, Trainer

from lightning_oqs.results.summary import needs_more_accuracy
from lightning_oqs.training.module import stepping


class StopAfterSteps(Callback):
    """Counts accepted steps, the start among them, and afresh in each fit."""

    def __init__(self, limit: int) -> None:
        self._limit = limit

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._last = stepping(pl_module).progress.rows + self._limit
        self.on_train_epoch_end(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.should_stop |= stepping(pl_module).progress.rows >= self._last


class StopAboveTolerance(Callback):
    """Ends dynamics at the first error above `tolerance`, if a more accurate run can follow."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.on_train_epoch_end(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.should_stop |= needs_more_accuracy(stepping(pl_module).simulation)
