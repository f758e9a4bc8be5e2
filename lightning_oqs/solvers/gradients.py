"""Losses whose gradient is known in another way than by differentiating their value."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from lightning_oqs.solvers.base import Batch


def with_value(surrogate: Tensor, value: Tensor) -> Tensor:
    """A number that equals `value`, and has the gradient of `surrogate`."""
    return surrogate - surrogate.detach() + value.detach()


def chunks_of(batch: Batch, largest: int) -> list[Batch]:
    """Nearly equal parts of at most `largest` samples."""
    count = -(-len(batch["samples"]) // largest)
    if count == 1:
        return [batch]
    columns = [tensor.tensor_split(count) for tensor in batch.values()]
    return [dict(zip(batch, parts, strict=True)) for parts in zip(*columns, strict=True)]


def sum_over_chunks(
    loss: Callable[[Batch], Tensor], chunks: list[Batch], network: nn.Module
) -> Tensor:
    """The sum of `loss` over the chunks, in the memory that one of them needs.

    All chunks but the last are differentiated at once, and only their gradients are kept. So an
    update of any size is one backward pass to Lightning, and one exchange to DDP.
    """
    *early, last = chunks
    if not early:
        return loss(last)
    weights = [weight for weight in network.parameters() if weight.requires_grad]
    gradients, value = [torch.zeros_like(weight) for weight in weights], weights[0].new_zeros(())
    for chunk in early:
        part = loss(chunk)
        torch._foreach_add_(gradients, torch.autograd.grad(part, weights, materialize_grads=True))
        value += part.detach()
    linear = torch.stack([(w * g).sum() for w, g in zip(weights, gradients, strict=True)]).sum()
    return loss(last) + with_value(linear, value)
