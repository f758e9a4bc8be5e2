"""The checkpoint format, and files that survive a kill or a full disk."""

import contextlib
import io
import os
import zipfile
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning.plugins.io import CheckpointIO

from lightning_oqs.errors import InputError, RunError

FORMAT_VERSION = 1


class DamagedCheckpoint(InputError):
    """The file is cut short, altered, or not a checkpoint of this package."""


def write_atomically(path: Path, data: bytes) -> None:
    """After a crash at any moment, `path` holds either its old contents or all of `data`."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise write_failure(path, error) from None


def write_failure(path: Path, error: OSError) -> RunError:
    return RunError(f"cannot write {path}: {error.strerror}; free some space or mend the folder")


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Load tensors and plain data only, so that a file cannot import or run anything."""
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise ValueError("a checksum is wrong")
        saved = torch.load(path, map_location="cpu", weights_only=True)
        version = int(saved["oqs"]["format_version"])
    except OSError as error:
        raise DamagedCheckpoint(f"cannot read the checkpoint {path}: {error.strerror}") from None
    except Exception:
        raise DamagedCheckpoint(
            f"{path} is damaged, or is not a lightning-oqs checkpoint"
        ) from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}; "
            "upgrade lightning-oqs"
        )
    return saved


class AtomicCheckpointIO(CheckpointIO):
    """Lightning's own writer has no fsync, and passes through the system's temporary folder."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        write_atomically(Path(path), buffer.getvalue())

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: Any = None
    ) -> dict[str, Any]:
        return read_checkpoint(Path(path))

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)
