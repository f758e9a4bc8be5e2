"""Checks each accepted step against the equations of motion and against positivity."""

import numpy as np

from lightning_oqs.equation import Equation
from lightning_oqs.measuring.expectations import Estimates
from lightning_oqs.measuring.measurements import Measurements
from lightning_oqs.solvers.base import Step
from lightning_oqs.stepping.errors.drifts import Drifts
from lightning_oqs.stepping.errors.indicators import ErrorIndicators, beyond_noise, negativity
from lightning_oqs.stepping.progress import AcceptedStep

# Beyond this error of linear interpolation, or this hΩ, the trapezoid rule's own error would be
# mistaken for the network's drift. The first is 1.5 times what step control allows.
_MOST_INTERPOLATION_ERROR, _LONGEST_PHASE = 0.006, 1.5
_SLOW_CHANGE = 0.1  # A component that can change by less in a step is checked in any step.


class Audit:
    """Owns the `indicators` of error, and the `drifts` of the user's observables.

    In a scan these hold for the middle of the ranges, and `scan_drifts` has those of the standard
    columns at each point.
    """

    def __init__(self, equation: Equation, measurements: Measurements) -> None:
        self._equation, self._generator = equation, equation.generator
        self._measurements = measurements
        self.indicators, self.drifts = ErrorIndicators(), Drifts()
        self.scan_drifts = Drifts()

    def check(self, accepted: AcceptedStep, before: np.ndarray, decay: float) -> None:
        """`before` is the last `Reading.columns`, and `decay` is γh for the mean jump rate γ."""
        step, reading, is_smooth = accepted.step, accepted.reading, False
        values, errors = reading.observables
        changes = (reading.columns.values - before).reshape(-1, len(values))
        moved = changes[0]
        if not accepted.before.rows:
            self._check_start(accepted)
        elif not accepted.follows_time:
            self._check_search(accepted)
        elif step.instant is None:
            phase = step.length * self._generator.fastest_frequency(step.inside[1])
            self._check_time_step(accepted, moved[: self._measurements.standard], phase, decay)
            is_smooth = phase <= _LONGEST_PHASE and self._is_smooth(step)
        mean_state = Estimates(reading.bond_words.values, 0 * reading.bond_words.errors)
        bonds = (
            (self._measurements.mean_bonds, mean_state),
            (self._measurements.bonds, reading.bonds),
        )
        self.indicators.negativity = max(negativity(*pair) for pair in bonds)
        change = Estimates(moved, np.sqrt(2) * errors)
        self.drifts.add_step(change, reading.column_velocities, step.length, decay, is_smooth)
        velocities = Estimates(*map(np.ravel, reading.scan_velocities))
        spins = tuple(map(slice, reading.scan_velocities.values.shape))
        change = Estimates(changes[1:][spins].ravel(), 2**0.5 * reading.scan.errors[spins].ravel())
        self.scan_drifts.add_step(change, velocities, step.length, decay, is_smooth)

    def least_errors(self, errors: np.ndarray) -> np.ndarray:
        """`[rows, observables]`, as the sampling `errors` of `Reading.columns` are."""
        scales, least = self._measurements.scales[: errors.shape[1]], np.zeros_like(errors)
        least[0] = np.maximum(
            self.indicators.least_errors(scales), self.drifts.least_errors(errors[0])
        )
        own = np.s_[1 : self._measurements.value_rows, : self._measurements.standard]
        least[own] = self.scan_drifts.least_errors(errors[own].ravel()).reshape(least[own].shape)
        return least

    def _check_start(self, accepted: AcceptedStep) -> None:
        """Compare the fit of an entangled initial state with the exact state."""
        if accepted.report.misfit:
            values, errors = accepted.reading.observables
            misses = beyond_noise(values - self._measurements.exact_start(), errors)
            self.indicators.start_misfit = accepted.report.misfit
            self.indicators.start_misses = misses.tolist()

    def _check_time_step(
        self, accepted: AcceptedStep, moved: np.ndarray, phase: float, decay: float
    ) -> None:
        """Compare the change of each standard column with the trapezoid rule for its derivative."""
        step, (before, after) = accepted.step, accepted.velocities
        drift = moved - step.length * (after + before) / 2
        weights = self._generator.weights(step.inside[1])
        damping, mixing = step.length * np.abs(weights) @ self._measurements.velocity_sizes
        if self._generator.in_rotating_frame:
            drift *= 0  # The two ends of a step say nothing of the many periods between them.
        elif accepted.interpolation_error > _MOST_INTERPOLATION_ERROR or phase > _LONGEST_PHASE:
            drift *= damping + mixing < _SLOW_CHANGE
        # Damped at the rate Γ and coupled at the rate g, a component relaxes at Γ + g²/γ.
        relaxation = np.minimum(damping + mixing**2 / (decay + 1e-300), decay)
        self.indicators.add_step(drift, decay, relaxation)
        self.indicators.add_misfit(accepted.report.misfit, accepted.report.change)
        self.indicators.unmeasured += accepted.magnus_error

    def _check_search(self, accepted: AcceptedStep) -> None:
        """In a variational search only the present state counts, and it should be at rest.

        For the longest relaxation time τ, the drift is τ d⟨σ⟩/dt, and the error is min(τ ‖Lp‖₁, 1).
        """
        step, report, slowest = accepted.step, accepted.report, self._equation.slowest_time
        cost = report.misfit / step.length if step.length else report.loss
        drift = tuple((accepted.velocities[1] * slowest).tolist())
        self.indicators = ErrorIndicators(drift, unmeasured=min(cost * slowest, 1.0))

    def _is_smooth(self, step: Step) -> bool:
        """Whether the readings at its ends used the same L as the step. An envelope may jump."""
        at_ends = [self._generator.weights(time) for time in (step.start, step.end)]
        inside = [self._generator.weights(time) for time in step.inside]
        return np.allclose(at_ends, inside, atol=1e-6 * np.abs(inside).max(initial=0.0))
