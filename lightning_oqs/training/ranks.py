"""Sharing samples between the processes of a DDP run."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor, distributed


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
    if count() == 2 and values.is_cpu:
        # One swap takes under half the time of gloo's ring, which is felt at every update.
        values, other = values.contiguous(), 1 - distributed.get_rank()
        theirs = torch.empty_like(values)
        sending = distributed.isend(values, other)
        distributed.recv(theirs, other)
        if sending is not None:
            sending.wait()
        return (values + theirs) / 2
    values = values.clone()
    distributed.all_reduce(values)
    return values / count()


def average_gradients(parameters: Iterable[Tensor]) -> None:
    """One exchange for the whole network, however many chunks have added to its gradients."""
    if count() > 1:
        gradients = [parameter.grad for parameter in parameters if parameter.grad is not None]
        flat = mean(torch.cat([gradient.flatten() for gradient in gradients]))
        for gradient, part in zip(
            gradients, flat.split([g.numel() for g in gradients]), strict=True
        ):
            gradient.copy_(part.view_as(gradient))


def random_stream(device: torch.device, *key: int) -> torch.Generator:
    """Random numbers that depend only on `key` and the rank, so that resumption repeats them."""
    rank = distributed.get_rank() if count() > 1 else 0
    seed = np.random.SeedSequence([rank, *key]).generate_state(1, np.uint64)[0]
    return torch.Generator(device).manual_seed(int(seed))
