"""Ends a fit after a number of time steps."""

from pytorch_lightning import Callback, LightningModule, Trainer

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
