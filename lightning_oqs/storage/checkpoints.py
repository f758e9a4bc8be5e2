"""Reading and writing checkpoints."""

import io
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import torch

from lightning_oqs.errors import InputError
from lightning_oqs.storage.files import write_atomically
from lightning_oqs.storage.migrations import FORMAT_VERSION, migrate


class DamagedCheckpoint(InputError):
    """The file is cut short, altered, or not a checkpoint of this package."""


class Checkpoint(NamedTuple):
    """A file that has been read. Its `stamp` tells whether a path still holds these `contents`."""

    path: Path
    contents: dict[str, Any]
    stamp: tuple[int, ...]


def read_checkpoint(path: Path, known: Checkpoint | None = None) -> Checkpoint:
    """In today's format. Only tensors and plain data load, so a file cannot run anything.

    A `known` checkpoint is returned as it is if the file is still the one that it was read from.
    """
    try:
        status = path.stat()
        stamp = status.st_dev, status.st_ino, status.st_mtime_ns, status.st_size
        if known and known.stamp == stamp:
            return known
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise ValueError("a checksum is wrong")
        saved = torch.load(path, map_location="cpu", weights_only=True)
        version = int(saved["oqs"]["format_version"])
        migrate(saved)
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
    return Checkpoint(path, saved, stamp)


def write_checkpoint(path: Path, checkpoint: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save(checkpoint, buffer)
    write_atomically(path, buffer.getvalue())
