"""Sharing samples and statistics between the processes of a DDP run."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, distributed
from torch.nn.utils import parameters_to_vector


def count() -> int:
    joined = distributed.is_available() and distributed.is_initialized()
    return distributed.get_world_size() if joined else 1


def share(total: int) -> int:
    """This rank's part of `total` samples. All parts are equal, so means need no weights."""
    return -(-total // count())


def mean(values: Tensor) -> Tensor:
    """The mean over all ranks."""
    if count() == 1:
        return values
    values = values.clone()
    distributed.all_reduce(values)
    return values / count()


def average(tensors: Sequence[Tensor]) -> None:
    """Replace each by its mean over all ranks, in one exchange."""
    if count() > 1:
        _write_back(mean(torch.cat([tensor.flatten() for tensor in tensors])), tensors)


@torch.no_grad()
def copy_first(tensors: Sequence[Tensor]) -> None:
    """Replace each by the first rank's, in one exchange."""
    if count() > 1:
        joined = parameters_to_vector(tensors)
        distributed.broadcast(joined, src=0)
        _write_back(joined, tensors)


def _write_back(joined: Tensor, tensors: Sequence[Tensor]) -> None:
    for tensor, part in zip(tensors, joined.split([t.numel() for t in tensors]), strict=True):
        tensor.copy_(part.view_as(tensor))


def random_stream(device: torch.device, *key: int) -> torch.Generator:
    """Random numbers that depend only on `key` and the rank, so that resumption repeats them."""
    rank = distributed.get_rank() if count() > 1 else 0
    seed = np.random.SeedSequence([rank, *key]).generate_state(1, np.uint64)[0]
    return torch.Generator(device).manual_seed(int(seed))
