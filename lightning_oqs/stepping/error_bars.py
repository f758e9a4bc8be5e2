"""Gives each observable its error after a step, and notes what a warning must name."""

import math

import numpy as np

from lightning_oqs.estimators.error_model import lasting_gaps, pooled_gaps
from lightning_oqs.estimators.measurements import Estimates, Measurements
from lightning_oqs.physics.generator import Generator
from lightning_oqs.solvers.base import Step
from lightning_oqs.stepping.companion import Companion
from lightning_oqs.stepping.progress import Progress

# A state at the very edge of the range scatters across it. This much of the half-width is no sign.
_BEYOND_RANGE = 0.01


class ErrorBars:
    """Updates the gaps, `network_errors` and `doubts` of a run's progress."""

    def __init__(
        self, measurements: Measurements, generator: Generator, progress: Progress
    ) -> None:
        self._measurements, self._generator, self._progress = measurements, generator, progress
        self._scales = measurements.scales[: len(measurements.names)]
        if progress.rows and not progress.network_errors:  # Formats 1 and 2 had one for all.
            progress.network_errors = (progress.last_row["network_error"] * self._scales).tolist()

    def update(self, step: Step, own: Estimates, companion: Companion | None) -> dict[str, float]:
        """The whole error of each observable, of sampling and of the network."""
        progress, names = self._progress, self._measurements.names
        low, high = self._measurements.limits(step.end)
        units, beyond = self._measurements.units, np.maximum(own.values - high, low - own.values)
        radii = np.where(units > 0, np.maximum(units, np.abs(own.values)), (high - low) / 2)
        measured = np.zeros(len(names))
        if companion is not None:
            measured = companion.share * self._gaps(step, own, companion)
        least = [np.hypot(measured, progress.symptoms.floor * self._scales)]
        if companion is None or not companion.is_exact:
            least.append(progress.symptoms.least_errors(self._scales))
        network = np.maximum(np.minimum(np.max(least, axis=0), high - low), beyond)
        progress.network_errors = network.tolist()
        errors = dict(zip(names, np.hypot(network, own.errors).tolist(), strict=True))
        levels = self._measurements.warning_levels(own.values)
        progress.doubts.note_errors(errors, levels.tolist(), step.start)
        for k in np.flatnonzero(beyond > _BEYOND_RANGE * radii + 1e-6 * self._scales):
            progress.doubts.note_unphysical(names[k], step.end, float(own.values[k]))
        return errors

    def _gaps(self, step: Step, own: Estimates, companion: Companion) -> np.ndarray:
        """Once the companion has broken down, nothing is known of them."""
        if (other := companion.follow(step)) is None:
            return 2 * self._scales
        progress, none = self._progress, np.zeros(len(own.values))
        gaps, noise = own.values - other.values, np.hypot(own.errors, other.errors)
        lasting = gaps
        if not companion.is_exact:
            lasting = lasting_gaps(gaps, np.array(progress.lasting_gaps or none))
        kept = math.exp(-self._generator.decay_rate(step.inside[1]) * step.length)
        earlier = kept * np.array(progress.gaps or none)
        pooled = pooled_gaps(gaps, lasting, noise, self._measurements.families, earlier)
        progress.gaps, progress.lasting_gaps = pooled.tolist(), lasting.tolist()
        return pooled
