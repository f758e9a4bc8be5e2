"""Keeps a second run out of a folder, and frees the folder when its run is killed."""

import errno
import logging
from pathlib import Path

import filelock

from lightning_oqs.errors import InputError

log = logging.getLogger(__name__)

_NO_FLOCK = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP}
_LEASE_SECONDS = 30.0


class FolderLock:
    """The system's own lock, or where the file system has none a lease that its holder renews."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._held: filelock.BaseFileLock | None = None

    def acquire(self) -> None:
        try:
            if self._held is None:
                self._folder.mkdir(parents=True, exist_ok=True)
                self._held = self._lock() or self._lease()
        except filelock.Timeout as error:
            raise InputError(
                f"trainer.default_root_dir: another run is using {self._folder} and holds "
                f"{error.lock_file}; choose another folder"
            ) from None
        except OSError as error:
            raise InputError(
                f"trainer.default_root_dir: cannot use {self._folder}: {error.strerror}; "
                "use another"
            ) from None

    def release(self) -> None:
        if self._held is not None:
            self._held.release(force=True)
            self._held = None

    def _lock(self) -> filelock.BaseFileLock | None:
        lock = filelock.FileLock(self._folder / ".lock", fallback_to_soft=False)
        try:
            lock.acquire(timeout=0)
        except OSError as error:
            if error.errno in _NO_FLOCK:
                return None
            raise
        return lock

    def _lease(self) -> filelock.BaseFileLock:
        marker = self._folder / ".lease"
        if marker.exists():
            log.warning("%s is claimed. Waiting to see whether its run is still alive.", marker)
        lease = filelock.SoftFileLease(marker, lease_duration=_LEASE_SECONDS)
        lease.acquire(timeout=1.5 * _LEASE_SECONDS)
        return lease
