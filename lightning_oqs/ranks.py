"""Sharing samples and statistics between the processes of a DDP run. DDP shares the gradients."""

import numpy as np
import torch
from torch import Tensor, distributed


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


def random_stream(device: torch.device, *key: int) -> torch.Generator:
    """Random numbers that depend only on `key` and the rank, so that resumption repeats them."""
    rank = distributed.get_rank() if count() > 1 else 0
    seed = np.random.SeedSequence([rank, *key]).generate_state(1, np.uint64)[0]
    return torch.Generator(device).manual_seed(int(seed))
