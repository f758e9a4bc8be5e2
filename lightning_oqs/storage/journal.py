"""observables.csv, errors.csv and scan.csv, which only ever grow by the rows of one step."""

import csv
import os
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lightning_oqs.errors import InputError
from lightning_oqs.storage.files import write_atomically, write_failure

_TAIL_BYTES = 2**18


@dataclass(frozen=True)
class Journal:
    """What a checkpoint holds of the file: its length, its checksum and its last rows.

    So a step costs the same however long the run, and resuming restores exactly the rows up to the
    checkpoint.
    """

    length: int = 0
    checksum: int = 0
    tail: str = ""

    def extended(self, *rows: dict[str, Any]) -> "Journal":
        text = _text(rows, with_header=not self.length)
        return Journal(
            self.length + len(text.encode()),
            zlib.crc32(text.encode(), self.checksum),
            (self.tail + text)[-_TAIL_BYTES:],
        )

    def restore(self, path: Path, sources: list[Path]) -> None:
        """Write the file as it was, with the older rows from `path` or one of `sources`."""
        tail = self.tail.encode()
        for source in (path, *sources):
            head = source.read_bytes() if source.is_file() else b""
            text = head[: self.length - len(tail)] + tail
            if zlib.crc32(text) == self.checksum:
                return write_atomically(path, text)
        raise InputError(f"the earlier rows of {path} are missing or changed; put the file back")


def append_rows(path: Path, *rows: dict[str, Any]) -> None:
    try:
        with path.open("ab") as file:
            file.write(_text(rows, with_header=not file.tell()).encode())
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise write_failure(path, error) from None


def write_rows(path: Path, rows: list[dict[str, Any]]) -> Journal:
    """Replace the file by these rows."""
    write_atomically(path, _text(rows, with_header=True).encode())
    return Journal().extended(*rows)


def read_rows(path: Path) -> list[dict[str, float]]:
    with path.open(newline="", encoding="utf-8") as file:
        return [{key: float(text) for key, text in row.items()} for row in csv.DictReader(file)]


def _text(rows: Sequence[dict[str, Any]], with_header: bool) -> str:
    lines = [*rows[:with_header], *(row.values() for row in rows)]
    return "".join(",".join(map(str, line)) + "\n" for line in lines)
