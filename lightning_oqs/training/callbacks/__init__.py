"""All side effects of a run."""

from pytorch_lightning import Callback, Trainer

from lightning_oqs.training.callbacks.freeze import FreezePrevious
from lightning_oqs.training.callbacks.loggers import LogLoss, LogObservables
from lightning_oqs.training.callbacks.pictures import LogPictures
from lightning_oqs.training.callbacks.record import RecordRun, SaveSteps
from lightning_oqs.training.callbacks.replicas import KeepReplicasEqual, WatchRanks
from lightning_oqs.training.callbacks.signals import StopOnSignal
from lightning_oqs.training.callbacks.trainer_check import CheckTrainer

# These run before the user's own, which then find the network frozen and the step logged.
_LEADING: tuple[type[Callback], ...] = (
    WatchRanks,
    CheckTrainer,
    StopOnSignal,
    KeepReplicasEqual,
    FreezePrevious,
    RecordRun,
    LogLoss,
    LogObservables,
    LogPictures,
)


def missing_callbacks(trainer: Trainer) -> list[Callback]:
    """Those that a run needs and the trainer does not have yet."""
    present = trainer.callbacks  # type: ignore[attr-defined]
    for_ddp = (WatchRanks, KeepReplicasEqual)
    needed = [k for k in (*_LEADING, SaveSteps) if trainer.world_size > 1 or k not in for_ddp]
    return [kind() for kind in needed if not any(isinstance(other, kind) for other in present)]


def in_running_order(trainer: Trainer) -> None:
    def place(callback: Callback) -> int:
        places = (k for k, kind in enumerate(_LEADING) if isinstance(callback, kind))
        return next(places, len(_LEADING))

    trainer.callbacks.sort(key=place)  # type: ignore[attr-defined]
