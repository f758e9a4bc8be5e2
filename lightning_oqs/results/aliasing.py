"""Whether the delays of a correlation are close enough for its spectrum.

A line beyond the Nyquist frequency π / Δτ has the same values at the delays as a slower one, so
those values cannot reveal it. A run therefore also measures the correlation once within each
interval that is too wide to resolve the system's highest frequency, and stores these values under
`between_delays` in result.json.
"""

import math

import numpy as np
from scipy.integrate import trapezoid
from scipy.interpolate import CubicSpline

from lightning_oqs.errors import InputError, warn
from lightning_oqs.physics.analysis.frequencies import highest_frequency
from lightning_oqs.results.result import Result
from lightning_oqs.results.state import stored_system
from lightning_oqs.storage.folder import open_checkpoint

_DELAYS_PER_PERIOD = 4  # A cubic spline then follows an oscillation to about 2%.
_SIGNIFICANT = 2  # errors
_WARNED_FRACTION = 0.1  # of the correlation's norm


def resolving_spacing(frequency: float) -> float:
    """The widest spacing of delays that resolves an angular frequency well."""
    return 2 * math.pi / _DELAYS_PER_PERIOD / frequency if frequency else math.inf


def aliasing_error(result: Result, name: str, rows: np.ndarray, limit: complex) -> float:
    """2 ∫ |C(τ) - spline(τ)| dτ, which bounds the error of S(ω). It warns if that is large.

    The spline passes through the `rows` of the correlation C, which tends to `limit`.
    """
    delays, curve = result.times[rows], result.values[name][rows] - limit
    gaps, checks = np.diff(delays), result.summary.get("between_delays")
    if checks is None:
        _check_nyquist_frequency(result, gaps.max())
        return 0.0
    times = np.array(checks["times"])
    measured = np.array([complex(value) for value in checks["values"][name]]) - limit
    noise = np.hypot(
        checks["errors"][name], np.interp(times, delays, result.total_errors[name][rows])
    )
    excess = (np.abs(measured - CubicSpline(delays, curve)(times)) - _SIGNIFICANT * noise).clip(0)
    widths = gaps[np.searchsorted(delays, times) - 1]
    allowed = _WARNED_FRACTION * np.abs(curve)
    # The L1 norm gives more weight to narrow lines, and the L2 norm to broad ones.
    if any(widths @ excess**power > trapezoid(allowed**power, delays) for power in (1, 2)):
        warn(
            f"The delays are too far apart: between them, {name} differs from their "
            f"interpolation by at least {excess.max():.2g}. It has lines near or beyond their "
            f"Nyquist frequency, {np.pi / widths[excess.argmax()]:.3g}, which appear at false "
            f"frequencies in the spectrum. {_remedy(checks['highest_frequency'])}",
            depth=2,
        )
    return 2 * float(widths @ excess)


def _check_nyquist_frequency(result: Result, gap: float) -> None:
    """Formats up to 6 lack values between the delays, so the system's terms are used instead."""
    try:
        system = stored_system(open_checkpoint(result.folder / "start").contents)
    except InputError:
        return
    if (frequency := highest_frequency(system, 0.0, 0.0)) > np.pi / gap:
        warn(
            f"The delays may be too far apart: their Nyquist frequency is {np.pi / gap:.3g}, and "
            f"the system can have lines up to about {frequency:.3g}, which would appear at false "
            f"frequencies in the spectrum. {_remedy(frequency)}",
            depth=3,
        )


def _remedy(frequency: float) -> str:
    return (
        f"Run again with delays at most {resolving_spacing(frequency):.2g} apart, or give only the "
        "last delay."
    )
