"""The spectrum of a two-time correlation."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from lightning_oqs.errors import InputError, reading, warn
from lightning_oqs.results.aliasing import aliasing_error
from lightning_oqs.results.result import Result
from lightning_oqs.schema import as_many, suggest, to_real

_LEAST_DELAYS = 5
_LEAST_FREQUENCIES = 401
_TAIL_FRACTION = 0.15  # of the longest delay; in this last part the correlation should have decayed
_WARNED_REMAINDER = 0.03  # of the correlation's largest value


class Spectrum(NamedTuple):
    """S(ω), without its line of zero width at ω = 0.

    Attributes:
        frequencies: The angular frequencies ω.
        values: S(ω).
        errors: Bounds on the errors of S(ω). They include those of the correlation, of the
            interpolation between the delays, and of cutting the integral off at the last delay.
        coherent: ⟨A⟩⟨B⟩. The line that is left out is 2π δ(ω) times this.

    Example:
        >>> import lightning_oqs as oqs
        >>> baths = [oqs.Jump(op="-", rate=1.0), oqs.Jump(op="+", rate=1.0)]
        >>> atom = oqs.System(lattice={"shape": [1]}, jumps=baths, initial="mixed")
        >>> result = oqs.two_time_correlation(atom, range(5), ("+", 0), ("-", 0), accuracy=0.05)
        >>> line = oqs.spectrum(result, frequencies=[0, 1])
        >>> abs(line.values - [1, 1 / 2]) < 0.1 + line.errors  # 1 / (1 + ω²)
        array([ True,  True])
    """

    frequencies: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    coherent: complex


def spectrum(
    result: Result,
    frequencies: Sequence[float] | np.ndarray | None = None,
    name: str = "correlation",
) -> Spectrum:
    """S(ω) = 2 Re ∫₀^∞ dτ exp(-iωτ) [⟨A(τ) B(0)⟩ - ⟨A⟩⟨B⟩], as in QuTiP's `spectrum`.

    Args:
        result: Of `two_time_correlation`, from τ = 0 until it has decayed. If that was `after` a
            time, ⟨B⟩ is the mean at that time, and ⟨A⟩ that at the last delay.
        frequencies: By default an even grid, up to half the Nyquist frequency π / Δτ.
        name: The column to use, if A was measured on several sites.

    Returns:
        A `Spectrum`, with the `values` and their `errors` at the `frequencies`. A warning says
        if the delays end too early, or are too far apart for the correlation's fastest line.

    Example:
        >>> import lightning_oqs as oqs
        >>> baths = [oqs.Jump(op="-", rate=1.0), oqs.Jump(op="+", rate=1.0)]
        >>> atom = oqs.System(lattice={"shape": [1]}, jumps=baths, initial="mixed")
        >>> result = oqs.two_time_correlation(atom, range(5), ("+", 0), ("-", 0), accuracy=0.05)
        >>> line = oqs.spectrum(result, frequencies=[0, 1])
        >>> abs(line.values - [1, 1 / 2]) < 0.1 + line.errors  # 1 / (1 + ω²)
        array([ True,  True])
    """
    limits = result.summary.get("limits")
    if not limits:
        raise InputError(
            "result: a spectrum needs one of `two_time_correlation`, with delays from 0 on; if it "
            "is one with `after` from an earlier release, repeat its call with `resume=True`"
        )
    if name not in limits:
        raise InputError(f"name: this result has no {name}; {suggest(name, limits)}")
    delays, rows = np.unique(result.times, return_index=True)
    delays, rows = delays[delays >= 0], rows[delays >= 0]
    if delays[0] or len(delays) < _LEAST_DELAYS:
        raise InputError(
            f"result: its {len(delays)} delays start at {delays[0]:g}; a spectrum needs "
            f"{_LEAST_DELAYS} or more, from 0"
        )
    omegas = _read_frequencies(frequencies, delays)
    coherent = complex(limits[name]["value"])
    curve, sampling = result.values[name][rows] - coherent, result.errors[name][rows]
    network = np.sqrt((result.total_errors[name][rows] ** 2 - sampling**2).clip(min=0))
    weights = 2 * _transform(delays, omegas)
    values, sizes = (weights @ curve).real, np.abs(weights)
    # A cubic spline through every second delay has 16 times the error, but only if it resolves the
    # curve. To be safe, half the difference between the two splines is taken as the error.
    half = np.unique(np.r_[0 : len(delays) : 2, len(delays) - 1])
    spacing = np.abs(2 * _transform(delays[half], omegas) @ curve[half] - weights @ curve) / 2
    spacing = np.maximum(spacing, aliasing_error(result, name, rows, coherent))
    offset = np.abs(weights.sum(1)) * limits[name]["error"]
    parts = [sizes @ network, np.sqrt(sizes**2 @ sampling**2), offset, spacing]
    tail = _tail(delays, np.abs(curve), result.total_errors[name][rows], name)
    return Spectrum(omegas, values, np.hypot(np.linalg.norm(parts, axis=0), tail), coherent)


def _transform(delays: np.ndarray, omegas: np.ndarray) -> np.ndarray:
    """The matrix `[omegas, delays]` that maps values to ∫ exp(-iωτ) spline(τ) dτ."""
    widths = np.diff(delays)
    nodes, node_weights = np.polynomial.legendre.leggauss(
        3 + math.ceil(np.abs(omegas).max() * widths.max())
    )
    spline = CubicSpline(delays, np.eye(len(delays)))
    weights = np.zeros((len(omegas), len(delays)), dtype=complex)
    for node, weight in zip(nodes, node_weights, strict=True):
        times = delays[:-1] + widths * (node + 1) / 2
        weights += (np.exp(-1j * np.outer(omegas, times)) * weight * widths / 2) @ spline(times)
    return weights


def _tail(delays: np.ndarray, sizes: np.ndarray, errors: np.ndarray, name: str) -> float:
    """2 ∫ |C| dτ beyond the last delay, if C decays exponentially at its mean rate so far."""
    left = (sizes - 2 * errors)[delays >= (1 - _TAIL_FRACTION) * delays[-1]].max()
    if left <= 0:
        return 0.0
    if left > _WARNED_REMAINDER * sizes.max():
        warn(
            f"At the delay {delays[-1]:g}, {name} still has {left / sizes.max():.0%} of its size, "
            "so the spectrum rings and its lines are too wide. Use longer delays.",
            depth=2,
        )
    return 2 * left * delays[-1] / max(math.log(sizes.max() / left), 0.1)


def _read_frequencies(given: object, delays: np.ndarray) -> np.ndarray:
    highest = np.pi / np.diff(delays).max()
    if given is None:
        return np.linspace(-highest / 2, highest / 2, max(_LEAST_FREQUENCIES, len(delays) | 1))
    with reading("frequencies"):
        omegas = np.array([to_real(value) for value in as_many(given)])
    if not len(omegas) or np.abs(omegas).max() > (1 + 1e-9) * highest:
        raise InputError(
            f"frequencies: the delays resolve those within ±{highest:.3g}; ask for some of these, "
            "or use closer delays"
        )
    return omegas
