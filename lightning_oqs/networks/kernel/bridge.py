"""The bridge from torch tensors to the compiled kernel, `_kernel.c`."""

import contextlib
import ctypes
import importlib.util
import itertools
from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from lightning_oqs.networks.base import ForecastAxes
from lightning_oqs.networks.outcomes import PADDING, Outcomes

SOFTNESS = 0.1
# A batch that is a multiple of this fills the vectors of every build.
LANES = 48
_WEIGHTS = ("scores", "values", "site", "mixers", "readout", "bias")
_WIRING = ("seen", "slots", "kind")
_SIZES = ("size", "width", "heads", "blocks", "kinds", "window", "keys", "pooled", "may_round")
_OF_CONTEXT = ("members", "repeats")
_OF_OUTCOMES = ("counts", "shifted")


class KernelNetwork(Protocol):
    """What the kernel reads of a lattice transformer, besides `_WEIGHTS` and `_WIRING`."""

    size: int
    width: int
    heads: int
    blocks: int
    window: int
    is_pooled: bool
    may_round: bool
    sink: float
    gain: float
    damping: float
    outcome_space: Outcomes

    @property
    def scores(self) -> Tensor: ...

    @property
    def bias(self) -> Tensor: ...

    @property
    def context(self) -> Tensor | None: ...


def builds() -> dict[str, Any]:
    """The installed builds of the kernel that this processor can run, the fastest first."""
    names = ["avx512", "avx2", "default"]
    capability = torch.backends.cpu.get_cpu_capability().lower()
    runnable = names[names.index(capability) if capability in names else -1 :]
    found = {}
    for name in runnable:
        if spec := importlib.util.find_spec(f"{__package__}._kernel_{name}"):
            # A wheel from another machine may need a library that this one lacks.
            with contextlib.suppress(OSError):
                found[name] = ctypes.CDLL(spec.origin)
    return found


# None where the package was installed without a C compiler; torch then does the same work.
library: Any = next(iter(builds().values()), None)
if hasattr(library, "kmp_set_blocktime"):
    # Clang brings an OpenMP of its own, whose idle threads would spin on the cores of torch's.
    library.kmp_set_blocktime(0)


class _Net(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int) for name in (*_SIZES, "outcomes", *_OF_CONTEXT)),
        *((name, ctypes.c_float) for name in ("sink", "gain", "softness", "damping")),
        *((name, ctypes.c_void_p) for name in ("context", "dcontext")),
        *((name, ctypes.c_void_p) for name in (*_OF_OUTCOMES, *_WIRING, *_WEIGHTS)),
    )


def serves(parameter: Tensor) -> bool:
    return library is not None and parameter.is_cpu and parameter.dtype == torch.float32


def _call(
    name: str, network: KernelNetwork, samples: Tensor, *rest: Any, dcontext: Tensor | None = None
) -> None:
    if samples.dtype != torch.uint8 or samples.shape[1:] != (network.size,):
        raise TypeError(f"samples must be uint8 [batch, {network.size}], not {samples.shape}")
    arrays = [network.outcome_space.lengths, network.outcome_space.shifted]
    arrays += [getattr(network, key).contiguous() for key in (*_WIRING, *_WEIGHTS)]
    outcomes, context = samples.T.contiguous(), network.context
    members = 1 if context is None else context.shape[2]
    if len(samples) % members or (dcontext is not None and members != len(samples)):
        raise TypeError(f"{len(samples)} samples do not fit {members} members of a family")
    net = _Net(
        *(network.size, network.width, network.heads, network.blocks, network.bias.shape[0]),
        *(network.window, network.scores.shape[0], network.is_pooled, network.may_round),
        *(network.outcome_space.most, members, len(samples) // members),
        *(network.sink, network.gain, SOFTNESS, network.damping),
        *(None if array is None else array.data_ptr() for array in (context, dcontext)),
        *[array.data_ptr() for array in arrays],
    )
    arguments = (outcomes, ctypes.c_int64(samples.shape[0]), torch.get_num_threads(), *rest)
    getattr(library, f"{name}_qubits" if network.outcome_space.most == 4 else name)(
        ctypes.byref(net),
        *[ctypes.c_void_p(a.data_ptr()) if isinstance(a, Tensor) else a for a in arguments],
    )


def _result(network: KernelNetwork, padding: float, *shape: int) -> Tensor:
    """The kernel leaves out the entries for outcomes that a site lacks."""
    result = network.bias.new_empty(shape)
    return result.fill_(padding) if network.outcome_space.is_mixed else result


def _forward(network: KernelNetwork, samples: Tensor, span: tuple[int, int]) -> Tensor:
    result = _result(network, PADDING, span[1], network.outcome_space.most, samples.shape[0])
    _call("oqs_forward", network, samples, *span, result)
    return result


def _gradient(
    network: KernelNetwork, samples: Tensor, span: tuple[int, int], loss: list[Tensor | None]
) -> Tensor:
    """The gradient of all `_inputs`, as one vector. `loss` has the fields of the C `Loss`."""
    threads, sizes = torch.get_num_threads(), [getattr(network, w).numel() for w in _WEIGHTS]
    per_thread = network.bias.new_zeros(threads, sum(sizes))
    lengths = [4 * n for n in sizes] * threads
    addresses = itertools.accumulate(lengths, initial=per_thread.data_ptr())
    fields = [None if field is None else field.data_ptr() for field in loss]
    dcontext = None if network.context is None else torch.zeros_like(network.context)
    pointers = _pointers(fields), _pointers([*addresses])
    _call("oqs_backward", network, samples, *span, *pointers, dcontext=dcontext)
    total = per_thread.sum(0)
    return total if dcontext is None else torch.cat([total, dcontext.flatten()])


def _inputs(network: KernelNetwork) -> list[Tensor]:
    """All that the kernel differentiates by: the weights, and any context."""
    weights = [getattr(network, name) for name in _WEIGHTS]
    return weights if network.context is None else [*weights, network.context]


def _pointers(addresses: Sequence[int | None]) -> Any:
    return (ctypes.c_void_p * len(addresses))(*addresses)


def _shaped(gradient: Tensor, weights: Sequence[Tensor]) -> list[Tensor]:
    parts = gradient.split_with_sizes([weight.numel() for weight in weights])
    return [part.view_as(weight) for part, weight in zip(parts, weights, strict=True)]


class _Conditionals(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        network: KernelNetwork,
        samples: Tensor,
        span: tuple[int, int],
        *weights: Tensor,
    ) -> Tensor:
        ctx.network, ctx.span = network, span
        ctx.save_for_backward(samples, *weights)
        return _forward(network, samples, span)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        samples, *weights = ctx.saved_tensors
        loss = [gradient.contiguous(), None, None, None]
        return None, None, None, *_shaped(_gradient(ctx.network, samples, ctx.span, loss), weights)


class _ClippedLoss(torch.autograd.Function):
    """The value and the gradient come from one pass, which saves a quarter of an update."""

    @staticmethod
    def forward(
        ctx: Any,
        network: KernelNetwork,
        samples: Tensor,
        targets: Tensor,
        limits: Tensor,
        *weights: Tensor,
    ) -> Tensor:
        values = targets.new_zeros(torch.get_num_threads())
        loss = [None, targets.contiguous(), limits.contiguous(), values]
        ctx.save_for_backward(_gradient(network, samples, (0, network.size), loss), *weights)
        return values.sum()

    @staticmethod
    def backward(ctx: Any, factor: Tensor) -> tuple[Tensor | None, ...]:
        gradient, *weights = ctx.saved_tensors
        return None, None, None, None, *_shaped(factor * gradient, weights)


def clipped_loss(
    network: KernelNetwork, samples: Tensor, targets: Tensor, limits: Tensor
) -> Tensor:
    """See `LatticeTransformer.clipped_loss`."""
    shape = *samples.shape, network.outcome_space.most
    if any(x.shape != shape or not serves(x) for x in (targets, limits)):
        raise TypeError(f"targets and limits must be float32 {list(shape)}")
    return _ClippedLoss.apply(network, samples, targets, limits, *_inputs(network))


def conditionals(network: KernelNetwork, samples: Tensor, tokens: slice) -> Tensor:
    """`[tokens, outcome, batch]`, differentiable in the weights."""
    span = tokens.start, tokens.stop - tokens.start
    if not torch.is_grad_enabled():
        return _forward(network, samples, span)
    return _Conditionals.apply(network, samples, span, *_inputs(network))


def variants(network: KernelNetwork, samples: Tensor, tokens: Tensor, changes: Tensor) -> Tensor:
    """See `FastNeighbours.variants`."""
    result = _result(network, PADDING, len(tokens), network.outcome_space.most, len(samples))
    rest = changes.contiguous(), changes.shape[1], result
    _call("oqs_variants", network, samples, *_by_token(tokens), *rest)
    return result


def responses(network: KernelNetwork, samples: Tensor, tokens: Tensor, spins: Tensor) -> Tensor:
    """See `FastNeighbours.responses`."""
    most = network.outcome_space.most
    result = _result(network, 0.0, len(tokens), most - 1, most, len(samples))
    _call("oqs_responses", network, samples, *_by_token(tokens), spins.contiguous(), result)
    return result


def forecasts(
    network: KernelNetwork, samples: Tensor, tokens: Tensor, axes: ForecastAxes, means: Tensor
) -> tuple[Tensor, Tensor]:
    """See `FastNeighbours.forecasts`."""
    values = _result(network, PADDING, len(tokens), axes.shifts, axes.outputs, len(samples))
    slopes = _result(network, 0.0, len(tokens), axes.hidden, *axes[2:], len(samples))
    rest = (ctypes.c_int * len(axes))(*axes), means.contiguous(), values, slopes
    _call("oqs_forecasts", network, samples, len(tokens), tokens.contiguous(), *rest)
    return values, slopes


def _by_token(tokens: Tensor) -> tuple[int, int, Tensor]:
    """The first of these ascending tokens, how many there are up to the last, and their starts."""
    first, last = (int(tokens[0]), int(tokens[-1])) if len(tokens) else (0, -1)
    bounds = torch.arange(first, last + 2, device=tokens.device)
    return first, last + 1 - first, torch.searchsorted(tokens.contiguous(), bounds)
