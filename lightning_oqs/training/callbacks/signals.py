"""Stops a run on a signal, and under SLURM puts it back in the queue."""

import contextlib
import logging
import signal
import threading
from collections.abc import Iterator
from types import FrameType
from typing import Any

from lightning_fabric.plugins.environments import SLURMEnvironment
from pytorch_lightning import Callback, LightningModule, Trainer

from lightning_oqs.errors import StopRequested
from lightning_oqs.storage.files import write_atomically
from lightning_oqs.storage.folder import RunFolder
from lightning_oqs.training import cluster, private_api

log = logging.getLogger(__name__)


class StopOnSignal(Callback):
    """Abandons the step under way on SIGTERM, SIGINT or SIGUSR1.

    The last finished step is always on disk, so there is nothing to save and no rank to wait for.
    Lightning's own handlers would broadcast, which can deadlock, and then exit with status 0.
    Lightning puts the previous handlers back when the fit ends.
    """

    def __init__(self, folder_is_named: bool = True) -> None:
        """A job that made up its folder's name would not find it again, and is not requeued."""
        self._folder_is_named, self._received = folder_is_named, 0

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._received = signal.SIGTERM if trainer.received_sigterm else 0
        self._folder = RunFolder(trainer.default_root_dir) if trainer.is_global_zero else None
        place = private_api.cluster_environment(trainer)
        requeues = isinstance(place, SLURMEnvironment) and place.auto_requeue
        self._requeue_signal = getattr(place, "requeue_signal", None) if requeues else None
        numbers = [getattr(signal, name, None) for name in ("SIGTERM", "SIGINT", "SIGUSR1")]
        if threading.current_thread() is threading.main_thread():
            for number in filter(None, [*numbers, self._requeue_signal]):
                signal.signal(number, self._stop)

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        # Python drops an exception that a handler raises inside a destructor.
        if self._received:
            raise StopRequested(self._received)

    @contextlib.contextmanager
    def prevailing(self) -> Iterator[None]:
        """After a signal the block ends in `StopRequested`, whatever became of the first one.

        The handler raises inside any library, which may wrap, replace or swallow the exception.
        """
        try:
            yield
        except Exception:
            if not self._received:
                raise
        if self._received:
            raise StopRequested(self._received)

    def _stop(self, number: int, frame: FrameType | None) -> None:
        if self._received:
            return
        self._received = number
        if number == self._requeue_signal and self._folder is not None:
            self._requeue(self._folder)
        raise StopRequested(number)

    def _requeue(self, folder: RunFolder) -> None:
        if not self._folder_is_named:
            log.warning("The job is not requeued: that needs `--trainer.default_root_dir RUN`.")
            return
        if last := folder.last_good(quiet=True):
            write_atomically(folder.requeue_checkpoint, last.path.read_bytes())
        cluster.requeue()
