"""Sums over CPU ranks that share a machine.

Gloo hands each message to a helper thread, which must first win a core from the ranks. That takes
longer than a whole update. Here the ranks talk through Unix sockets themselves, and poll them.
"""

import contextlib
import functools
import select
import socket
import tempfile
import time
import weakref
from pathlib import Path

import torch
from torch import Tensor, distributed

# Every rank sends everything to every other, which stops paying with many of them.
_MOST_RANKS = 8
# Seconds. Waking a sleeping process costs more than the usual wait.
_POLLING = 0.005
_PATIENCE = 1800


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
        rows = parts.view(torch.uint8).numpy()
        unsent = dict.fromkeys(self._links.values(), rows[distributed.get_rank()].data)
        unread = {link: rows[rank].data for rank, link in self._links.items()}
        began = time.monotonic()
        while unsent or unread:
            wait = _PATIENCE if time.monotonic() > began + _POLLING else 0
            readable, writable, _ = select.select(unread, unsent, [], wait)
            if wait and not (readable or writable):
                raise RuntimeError(f"another rank has not answered for {_PATIENCE} s")
            for link in writable:
                _advance(unsent, link, link.send(unsent[link]))
            for link in readable:
                _advance(unread, link, link.recv_into(unread[link]))
        return functools.reduce(torch.add, parts).view_as(values)


def _advance(pending: dict[socket.socket, memoryview], link: socket.socket, count: int) -> None:
    if not count:
        raise ConnectionResetError("another rank has ended")
    pending[link] = pending[link][count:]
    if not pending[link]:
        del pending[link]


@functools.lru_cache(maxsize=1)
def local_peers(group: distributed.ProcessGroup) -> LocalPeers | None:
    """Connect the ranks. All must call this, and all get None unless each can reach the others."""
    rank, size = group.rank(), group.size()
    if size > _MOST_RANKS or not hasattr(socket, "AF_UNIX"):
        return None
    links: dict[int, socket.socket] = {}
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as listener:
        paths = [str(Path(folder) / "rank")] * size
        with contextlib.suppress(OSError):  # Then nobody can connect, which is noticed below.
            listener.bind(paths[rank])
            listener.listen(size)
        distributed.all_gather_object(paths, paths[rank], group)
        reached = torch.ones(1)
        try:
            for other in range(rank):
                links[other] = socket.socket(socket.AF_UNIX)
                links[other].connect(paths[other])
                links[other].sendall(bytes([rank]))
        except OSError:
            reached.zero_()
        distributed.all_reduce(reached, distributed.ReduceOp.MIN, group)
        if not reached:
            for link in links.values():
                link.close()
            return None
        for _ in range(rank + 1, size):
            link = listener.accept()[0]
            links[link.recv(1)[0]] = link
    return LocalPeers(links)
