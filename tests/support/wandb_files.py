"""Reads the runs that W&B has stored on disk."""

import json
import struct
from pathlib import Path

import wandb
from wandb.proto.wandb_internal_pb2 import Record


def records(path):
    """A .wandb file is a LevelDB log: 32 KiB blocks of fragments, each with a 7-byte header."""
    data, at, pending = path.read_bytes(), 7, b""
    while at + 7 <= len(data):
        if -at % 32768 in range(1, 7):
            at += -at % 32768
        _, length, kind = struct.unpack_from("<IHB", data, at)
        pending += data[at + 7 : at + 7 + length]
        at += 7 + length
        if kind in (1, 4):
            yield Record.FromString(pending)
            pending = b""


def as_dict(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


def stored(kind, folder="run"):
    """The records of one kind, from all offline parts of a run."""
    wandb.teardown()  # W&B's background process may still be writing after `finish`.
    paths = sorted(Path(folder, "wandb").glob("offline-*/*.wandb"))
    return [getattr(r, kind) for path in paths for r in records(path) if r.HasField(kind)]


def logged(name, folder="run"):
    history = [as_dict(record.item) for record in stored("history", folder)]
    return [row for row in history if name in row]
