"""A run's folder: its lock, its checkpoints and its table of observables."""

import logging
import os
import zlib
from pathlib import Path
from typing import Any

import filelock

from lightning_oqs.errors import InputError
from lightning_oqs.training.checkpoints import (
    DamagedCheckpoint,
    read_checkpoint,
    write_atomically,
    write_failure,
)

log = logging.getLogger(__name__)

_TAIL_BYTES = 2**18
_CHECKPOINTS_KEPT = 2
_CONFIG_HEADER = b"# Resolved by lightning-oqs.\n"


class RunFolder:
    """The files of one run."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.observables = self.path / "observables.csv"
        self.result = self.path / "result.json"
        self.config = self.path / "config.yaml"
        self.checkpoints = self.path / "checkpoints"
        self._lock = filelock.FileLock(self.path / ".lock", timeout=0)

    def step_checkpoint(self, step: int) -> Path:
        return self.checkpoints / f"step-{step:06d}.ckpt"

    def kept_checkpoint(self, time: float) -> Path:
        return self.checkpoints / f"time-{time:.12g}.ckpt"

    def steps(self) -> list[Path]:
        """The checkpoints of the latest steps, oldest first."""
        return sorted(self.checkpoints.glob("step-*.ckpt"), key=lambda p: (len(p.name), p.name))

    def write_config(self, text: str) -> None:
        """Store the resolved config, beside any file of that name which the user wrote."""
        ours = not self.config.exists() or self.config.read_bytes().startswith(_CONFIG_HEADER)
        path = self.config if ours else self.config.with_suffix(".resolved.yaml")
        write_atomically(path, _CONFIG_HEADER + text.encode())

    def prune(self) -> None:
        for path in self.steps()[:-_CHECKPOINTS_KEPT]:
            path.unlink()

    def last_good(self, quiet: bool = False) -> Path | None:
        """The newest checkpoint that opens, or None if there has never been one."""
        steps = self.steps()
        for path in reversed(steps):
            try:
                read_checkpoint(path)
            except DamagedCheckpoint as error:
                if not quiet:
                    log.warning("%s; falling back on the one before it.", error)
            else:
                return path
        if steps:
            raise InputError(
                f"every checkpoint step-*.ckpt in {self.checkpoints} is damaged; start again, or "
                "resume a kept one, in a new folder"
            )
        return None

    def claim(self) -> None:
        """Take the folder for this process. The system frees it if the process is killed."""
        try:
            if not self._lock.is_locked:
                self.path.mkdir(parents=True, exist_ok=True)
                self._lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"trainer.default_root_dir: another run is using {self.path}; choose another"
            ) from None
        except OSError as error:
            raise InputError(
                f"trainer.default_root_dir: cannot use {self.path}: {error.strerror}; use another"
            ) from None

    def release(self) -> None:
        self._lock.release(force=True)

    def refuse_overwriting(self, checkpoint: Path | None) -> None:
        """Allow only a start in a folder without results, or a resumption from its last step."""
        # A run killed before its first checkpoint has written at most the header and one row.
        rows = self.observables.exists() and self.observables.read_bytes().count(b"\n") > 2
        if not (rows or self.steps() or self.result.exists()):
            return
        last = checkpoint and self.last_good(quiet=True)
        if not (checkpoint and last and checkpoint.read_bytes() == last.read_bytes()):
            raise InputError(
                f"trainer.default_root_dir: {self.path} holds a run that this one would overwrite; "
                "continue it with `--ckpt_path last`, or choose a new folder"
            )


class Journal:
    """observables.csv, which only ever grows by one row.

    A checkpoint holds the file's length, its checksum and its last rows. So a step costs the same
    however long the run, and resuming restores exactly the rows up to the checkpoint.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.state: dict[str, Any] = {"length": 0, "checksum": 0, "tail": ""}

    def restore(self, sources: list[Path]) -> None:
        """Rewrite the file as `state` describes it, with older rows from one of `sources`."""
        tail = self.state["tail"].encode()
        for source in sources:
            head = source.read_bytes() if source.is_file() else b""
            text = head[: self.state["length"] - len(tail)] + tail
            if zlib.crc32(text) == self.state["checksum"]:
                return write_atomically(self.path, text)
        raise InputError(
            f"the earlier rows of {sources[0]} are missing or changed; put the file back"
        )

    def append(self, row: dict[str, Any]) -> None:
        lines = ([] if self.state["length"] else [list(row)]) + [list(row.values())]
        text = "".join(",".join(map(str, line)) + "\n" for line in lines)
        try:
            with self.path.open("ab") as file:
                file.write(text.encode())
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise write_failure(self.path, error) from None
        self.state = {
            "length": self.state["length"] + len(text),
            "checksum": zlib.crc32(text.encode(), self.state["checksum"]),
            "tail": (self.state["tail"] + text)[-_TAIL_BYTES:],
        }


def find_checkpoint(path: str | Path) -> Path:
    """`path` itself, or the last good checkpoint if it is a run's folder."""
    found = RunFolder(path).last_good() if Path(path).is_dir() else Path(path)
    if found is None or not found.is_file():
        raise InputError(f"there is no checkpoint at {path}; name a .ckpt file or a run's folder")
    return found
