"""Sums over CPU ranks that share a machine.

Gloo hands each message to a helper thread, which must first win a core from the ranks, and that
takes about as long as an update. Here the ranks poll Unix sockets themselves.
"""

import contextlib
import functools
import socket
import tempfile
import time
import weakref
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, distributed

from lightning_oqs.errors import RunError

Transfer = tuple[Callable[[memoryview], int], memoryview]

# Every rank sends everything to every other, which stops paying with many of them.
_MOST_RANKS = 8
# Seconds: polling without a pause, each pause after that, and the longest wait.
_EAGER, _PAUSE, _PATIENCE = 0.005, 0.0005, 1800


class LocalPeers:
    """Connections to all other ranks, by their number."""

    def __init__(self, links: dict[int, socket.socket]) -> None:
        self._links = links
        for link in links.values():
            link.setblocking(False)
            weakref.finalize(self, link.close)

    def sum(self, values: Tensor) -> Tensor:
        """The same on every rank, digit for digit."""
        parts = values.detach().reshape(1, -1).repeat(len(self._links) + 1, 1)
        rows = [row.data for row in parts.view(torch.uint8).numpy()]
        pending: list[Transfer] = []
        for rank, link in self._links.items():
            pending += [(link.send, rows[distributed.get_rank()]), (link.recv_into, rows[rank])]
        began = time.monotonic()
        while pending := [(move, rest) for move, data in pending if (rest := _advance(move, data))]:
            if (waited := time.monotonic() - began) > _PATIENCE:
                raise RunError(f"another rank has not answered for {_PATIENCE} s")
            if waited > _EAGER:
                time.sleep(_PAUSE)
        return functools.reduce(torch.add, parts).view_as(values)


def _advance(move: Callable[[memoryview], int], data: memoryview) -> memoryview:
    """Send or receive what the socket allows, and return the rest."""
    try:
        if count := move(data):
            return data[count:]
    except BlockingIOError:
        return data
    except ConnectionError:
        pass
    raise RunError("another rank has ended")


_known: weakref.WeakKeyDictionary[object, LocalPeers | None] = weakref.WeakKeyDictionary()


def local_peers() -> LocalPeers | None:
    """All ranks must call this together, and all get None unless each can reach the others."""
    if (group := distributed.group.WORLD) not in _known:
        _known[group] = _connect()
    return _known[group]


def _connect() -> LocalPeers | None:
    rank, size = distributed.get_rank(), distributed.get_world_size()
    if size > _MOST_RANKS or not hasattr(socket, "AF_UNIX"):
        return None
    links: dict[int, socket.socket] = {}
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as listener:
        paths = [str(Path(folder) / "rank")] * size
        with contextlib.suppress(OSError):  # Then nobody can connect, which is noticed below.
            listener.bind(paths[rank])
            listener.listen(size)
        distributed.all_gather_object(paths, paths[rank])
        reached = torch.ones(1)
        try:
            for other in range(rank):
                links[other] = socket.socket(socket.AF_UNIX)
                links[other].connect(paths[other])
                links[other].sendall(bytes([rank]))
        except OSError:
            reached.zero_()
        distributed.all_reduce(reached, distributed.ReduceOp.MIN)
        if not reached:
            for link in links.values():
                link.close()
            return None
        for _ in range(rank + 1, size):
            link = listener.accept()[0]
            links[link.recv(1)[0]] = link
    return LocalPeers(links)
