"""Sharing samples between the processes of a DDP run."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor, distributed

from lightning_oqs.training.local_peers import local_peers


def count() -> int:
    return (
        distributed.get_world_size()
        if distributed.is_available() and distributed.is_initialized()
        else 1
    )


def share(total: int) -> int:
    """This rank's part of `total` samples. All parts are equal, so means need no weights."""
    return -(-total // count())


def mean(values: Tensor) -> Tensor:
    """The mean over all ranks."""
    if count() == 1:
        return values
    if values.is_cpu and (peers := local_peers()):
        return peers.sum(values) / count()
    values = values.clone()
    distributed.all_reduce(values)
    return values / count()


def average_gradients(parameters: Iterable[Tensor]) -> None:
    """One exchange for the whole network, however many chunks have added to its gradients."""
    if count() > 1:
        gradients = [parameter.grad for parameter in parameters if parameter.grad is not None]
        flat = mean(torch.cat([gradient.flatten() for gradient in gradients]))
        parts = flat.split_with_sizes([gradient.numel() for gradient in gradients])
        for gradient, part in zip(gradients, parts, strict=True):
            gradient.copy_(part.view_as(gradient))


def random_stream(device: torch.device, *key: int) -> torch.Generator:
    """Random numbers that depend only on `key` and the rank, so that resumption repeats them."""
    rank = distributed.get_rank() if count() > 1 else 0
    seed = np.random.SeedSequence([rank, *key]).generate_state(1, np.uint64)[0]
    return torch.Generator(device).manual_seed(int(seed))
