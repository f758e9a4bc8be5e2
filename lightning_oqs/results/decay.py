"""The slowest rate at which a curve relaxes, from a fit of a few damped oscillations."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import hankel
from scipy.optimize import least_squares

from lightning_oqs.errors import InputError
from lightning_oqs.results.result import Result
from lightning_oqs.results.state import Estimate
from lightning_oqs.schema import suggest


@dataclass(frozen=True)
class Fitting:
    """The constants of the fit. The range of a curve is its largest value minus its least.

    Attributes:
        starts: Where the fits begin, as fractions of the duration. Later, fewer modes are left.
        most_modes: The largest number of exponentials.
        rows_per_mode: The least number of rows for each exponential.
        least_range: In errors. Noise alone has a range of five or six.
        allowed_deviations: Standard deviations by which the residuals may exceed the errors.
        least_error: As a fraction of the range.
        most_even_rows: The largest size of the even grid for the first guess.
    """

    starts: tuple[float, ...] = (0.0, 0.1, 0.2, 0.35, 0.5)
    most_modes: int = 6
    rows_per_mode: int = 4
    least_range: float = 8.0
    allowed_deviations: float = 3.0
    least_error: float = 1e-4
    most_even_rows: int = 200


FITTING = Fitting()


def relaxation_rate(result: Result, name: str) -> Estimate:
    """The least λ among the terms exp(-λt ± iωt) that an observable's curve needs to be fitted.

    Each is a mode of the Liouvillian, so λ only bounds the gap from above: a slower mode stays
    unseen if the start does not excite it, or if it moves this observable by less than its error.

    Args:
        result: Of any run whose terms are constant, or of a two-time correlation. Only its rows
            after the last operation count.
        name: The observable.

    Returns:
        λ with its error, as an `Estimate`.

    Example:
        >>> import lightning_oqs as oqs
        >>> atom = oqs.System(lattice={"shape": [1]}, jumps={"op": "-", "rate": 1}, initial="up")
        >>> result = oqs.evolve(atom, 1.0, time={"step": 0.1}, accuracy=0.3)
        >>> round(oqs.relaxation_rate(result, "sz").value, 1)
        1.0
    """
    if name not in result.values:
        raise InputError(f"name: this result has no {name}; {suggest(name, result.values)}")
    first = max(np.flatnonzero(np.diff(result.times) <= 0) + 1, default=0)
    if result.summary["task"] == "two_time":
        first = np.searchsorted(result.times, 0)
    times, rows = np.unique(result.times[first:], return_index=True)
    values, sampling, total = (
        columns[name][first + rows]
        for columns in (result.values, result.errors, result.total_errors)
    )
    curves = np.c_[values.real, values.imag] if np.iscomplexobj(values) else values[:, None]
    duration, found = times[-1] - times[0], []
    for start in FITTING.starts:
        kept = times >= times[0] + start * duration
        if kept.sum() >= 2 * FITTING.rows_per_mode:
            found += _fit(
                (times[kept] - times[kept][0]) / duration, curves[kept], sampling[kept], total[kept]
            )
    if not found:
        raise InputError(
            f"name: the {len(times)} rows of {name} show no decay beyond their errors; run for "
            "longer or with more rows, or start further from the steady state"
        )
    rate, error = min(found, key=lambda estimate: estimate.error)
    error = max(error, *(abs(other.value - rate) - other.error for other in found))
    return Estimate(float(rate / duration), float(error / duration))


def _fit(
    times: np.ndarray, curves: np.ndarray, sampling: np.ndarray, total: np.ndarray
) -> list[Estimate]:
    """The slowest rate of the fit with the fewest modes whose residuals are within the errors.

    The list is empty if there is no such fit.
    """
    extent = np.ptp(curves, axis=0).max()
    error = max(np.sqrt(np.mean(total**2)), FITTING.least_error * extent)
    if extent <= FITTING.least_range * error:
        return []
    allowed = error * (1 + FITTING.allowed_deviations / (2 * len(times)) ** 0.5)
    for modes in range(1, min(FITTING.most_modes, len(times) // FITTING.rows_per_mode) + 1):
        poles = _first_guess(times, curves, modes)
        ringing = np.flatnonzero(poles.imag)

        def residuals(numbers: np.ndarray, ringing: np.ndarray = ringing) -> np.ndarray:
            rates, omegas = np.split(numbers, [len(numbers) - len(ringing)])
            waves = np.exp(np.outer(times, -rates)).astype(complex)
            waves[:, ringing] *= np.exp(1j * np.outer(times, omegas))
            basis = np.c_[np.ones(len(times)), waves.real, waves[:, ringing].imag]
            return ((basis @ np.linalg.lstsq(basis, curves)[0] - curves) / extent).ravel()

        guess = np.r_[poles.real.clip(min=1e-3), poles.imag[ringing]]
        fit = least_squares(residuals, guess, bounds=(0, np.inf), x_scale="jac")
        if extent * np.sqrt(np.sum(fit.fun**2) / len(times)) <= allowed:
            slowest = fit.x[: len(poles)].argmin()
            rate_by_value = np.linalg.pinv(extent * fit.jac)[slowest].reshape(len(times), -1)
            sizes = np.linalg.norm(rate_by_value, axis=1)
            # The network's errors are correlated from row to row, so they do not average out.
            systematic = np.sqrt(max(error**2 - np.mean(sampling**2), 0.0))
            rate_error = np.hypot(np.linalg.norm(sizes * sampling), systematic * sizes.sum())
            return [Estimate(fit.x[slowest], rate_error)]
    return []


def _first_guess(times: np.ndarray, curves: np.ndarray, modes: int) -> np.ndarray:
    """λ + iω with ω ≥ 0, by the matrix pencil method on an even grid."""
    even, step = np.linspace(0, times[-1], min(len(times), FITTING.most_even_rows), retstep=True)
    half = len(even) // 2
    blocks = [
        hankel(curve[: half + 1], curve[half:]) for curve in CubicSpline(times, curves)(even).T
    ]
    centred = np.hstack([block - block.mean(1, keepdims=True) for block in blocks])
    vectors = np.linalg.svd(centred, full_matrices=False)[0][:, :modes]
    factors = np.linalg.eigvals(np.linalg.lstsq(vectors[:-1], vectors[1:])[0]).astype(complex)
    factors = factors[factors.imag >= 0]
    return (-np.log(np.abs(factors) + 1e-12) + 1j * np.abs(np.angle(factors))) / step
