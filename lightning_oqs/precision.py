"""Keeps torch from rounding the factors of float32 matrix products."""

import contextlib
from collections.abc import Iterator

import torch


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Forbid TF32 and bfloat16 products inside, and restore the caller's settings afterwards.

    They keep 11 and 8 bits of each factor. That would spoil the ratios of probabilities in Lp/p,
    and also the propagation of the table, from which a small system takes its error bars.
    """
    # From torch 2.9 each backend has a setting of its own, beside the general one.
    candidates = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)
    own = [
        (one, one.fp32_precision) for one in candidates if one and hasattr(one, "fp32_precision")
    ]
    for backend, _ in own:
        backend.fp32_precision = "ieee"  # Otherwise torch may refuse to tell the general setting.
    general = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(general)
        for backend, setting in own:
            backend.fp32_precision = "none"  # It then inherits `torch.backends.fp32_precision`.
            if backend.fp32_precision != setting:
                backend.fp32_precision = setting
