"""All side effects of a run."""

from pytorch_lightning import Callback, Trainer

from lightning_oqs.training.callbacks.freeze import FreezePrevious
from lightning_oqs.training.callbacks.guards import CheckTrainer, StopOnSignal
from lightning_oqs.training.callbacks.loggers import LogLoss, LogObservables
from lightning_oqs.training.callbacks.record import RecordRun


def missing_callbacks(trainer: Trainer) -> list[Callback]:
    """Those that a run needs and the trainer does not have yet."""
    present = trainer.callbacks  # type: ignore[attr-defined]
    needed = (CheckTrainer, StopOnSignal, FreezePrevious, RecordRun, LogObservables, LogLoss)
    return [kind() for kind in needed if not any(isinstance(other, kind) for other in present)]
