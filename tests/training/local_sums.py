"""Means over the ranks of `torchrun`, by the local sockets and by gloo."""

import os
import socket

import torch
from torch import distributed

from lightning_oqs.training import local_peers, ranks


def arrays(rank):
    """A scalar, a strided array, and one that is far larger than a socket's buffer."""
    random = torch.Generator().manual_seed(rank)
    kinds = [((), torch.float32), ((3, 5), torch.float64), ((10**6,), torch.float32)]
    return [torch.randn(shape, generator=random, dtype=dtype).t() for shape, dtype in kinds]


def elsewhere(*_):
    raise FileNotFoundError


if __name__ == "__main__":
    distributed.init_process_group("gloo")
    rank, found = int(os.environ["RANK"]), []
    for _ in range(2):
        local = local_peers.local_peers() is not None
        found.append((local, [ranks.mean(array) for array in arrays(rank)]))
        local_peers._known.clear()
        if rank == 2:  # As if it ran on another machine.
            socket.socket.connect = elsewhere
    torch.save(found, f"rank{rank}.pt")
    distributed.destroy_process_group()
