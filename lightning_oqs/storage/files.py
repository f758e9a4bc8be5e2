"""Files that survive a kill or a full disk."""

import contextlib
import json
import os
from pathlib import Path
from typing import Any

from lightning_oqs.errors import RunError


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
    return RunError(f"cannot write {path}: {error.strerror}; free space or check permissions")


def write_json(path: Path, value: dict[str, Any]) -> None:
    write_atomically(path, json.dumps(value, indent=2).encode())
