"""The bridge from torch tensors to the compiled kernel, `_kernel.c`."""

import ctypes
import importlib.util
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

if TYPE_CHECKING:
    from lightning_oqs.ansatz.transformer import LatticeTransformer

SOFTNESS = 0.1

_spec = importlib.util.find_spec("lightning_oqs.ansatz._kernel")
# None where the package was installed without a C compiler; torch then does the same work.
library: Any = ctypes.CDLL(_spec.origin) if _spec else None


class Weights(NamedTuple):
    """The weights of a lattice transformer, with keys and values folded into `table`."""

    table: Tensor
    site: Tensor
    bias: Tensor
    mixers: Tensor
    readout: Tensor


class _Net(ctypes.Structure):
    _fields_ = (
        *(
            (name, ctypes.c_int)
            for name in ["size", "width", "heads", "row", "blocks", "kinds", "window"]
        ),
        *((name, ctypes.c_float) for name in ("sink", "softness")),
        *((name, ctypes.c_void_p) for name in ("seen", "slots", "kind", *Weights._fields)),
    )


def serves(parameter: Tensor) -> bool:
    return library is not None and parameter.is_cpu and parameter.dtype == torch.float32


def _call(
    name: str, network: "LatticeTransformer", weights: Weights, samples: Tensor, *rest: Any
) -> None:
    if samples.dtype != torch.uint8 or samples.shape[1:] != (network.size,):
        raise TypeError(f"samples must be uint8 [batch, {network.size}], not {samples.shape}")
    arrays = [t.contiguous() for t in (network.seen, network.slots, network.kind, *weights)]
    samples = samples.contiguous()
    net = _Net(
        *(network.size, network.width, network.heads, weights.table.shape[1], network.blocks),
        *(len(weights.bias), network.window, network.sink, SOFTNESS),
        *(array.data_ptr() for array in arrays),
    )
    arguments = (samples, ctypes.c_int64(len(samples)), torch.get_num_threads(), *rest)
    getattr(library, name)(
        ctypes.byref(net),
        *(ctypes.c_void_p(a.data_ptr()) if isinstance(a, Tensor) else a for a in arguments),
    )


class _Outputs(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, network: "LatticeTransformer", samples: Tensor, tokens: slice, *weights: Tensor
    ) -> Tensor:
        ctx.network, ctx.span = network, (tokens.start, tokens.stop - tokens.start)
        ctx.save_for_backward(samples, *weights)
        result = weights[0].new_empty(ctx.span[1], 4, len(samples))
        _call("oqs_forward", network, Weights(*weights), samples, *ctx.span, result)
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        samples, *weights = ctx.saved_tensors
        sizes = [weight.numel() for weight in weights]
        per_thread = gradient.new_zeros(torch.get_num_threads(), sum(sizes))
        addresses = [part.data_ptr() for row in per_thread for part in row.split(sizes)]
        pointers = (ctypes.c_void_p * len(addresses))(*addresses)
        _call(
            "oqs_backward",
            ctx.network,
            Weights(*weights),
            samples,
            *ctx.span,
            gradient.contiguous(),
            pointers,
        )
        parts = per_thread.sum(0).split(sizes)
        return None, None, None, *(p.view_as(w) for p, w in zip(parts, weights, strict=True))


def outputs(
    network: "LatticeTransformer", weights: Weights, samples: Tensor, tokens: slice
) -> Tensor:
    """`[tokens, 4, batch]`, differentiable in the weights."""
    return _Outputs.apply(network, samples, tokens, *weights)


def variants(
    network: "LatticeTransformer",
    weights: Weights,
    samples: Tensor,
    tokens: Tensor,
    changes: Tensor,
) -> Tensor:
    """See `LatticeTransformer.variants`."""
    starts = torch.searchsorted(tokens, torch.arange(network.size + 1, device=tokens.device))
    result = weights.table.new_empty(len(tokens), 4, len(samples))
    _call(
        "oqs_variants",
        network,
        weights,
        samples,
        starts,
        changes.contiguous(),
        changes.shape[1],
        result,
    )
    return result
