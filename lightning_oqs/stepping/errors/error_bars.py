"""Gives each observable its error after a step, and notes what a warning must name."""

import math
from functools import cached_property

import numpy as np

from lightning_oqs.measuring.measurements import Estimates, Measurements
from lightning_oqs.problem import Problem
from lightning_oqs.solvers.base import Step
from lightning_oqs.stepping.errors.beyond_window import beyond_window
from lightning_oqs.stepping.errors.companion import Companion
from lightning_oqs.stepping.errors.gaps import lasting_gaps, pooled_gaps
from lightning_oqs.stepping.errors.warning_log import Cause
from lightning_oqs.stepping.progress import Progress

# A state at the very edge of the range scatters across it. This much of the half-width is no sign.
_BEYOND_RANGE = 0.01
# Up to this many warning levels, more effort may still bring an error from the misfit below one.
_HOPELESS_MISFIT = 4


class ErrorBars:
    """Updates the gaps, `network_errors` and `doubts` of a run's progress."""

    def __init__(self, problem: Problem, measurements: Measurements, progress: Progress) -> None:
        self._problem, self._measurements, self._progress = problem, measurements, progress
        self._scales = measurements.scales[: len(measurements.names)]
        if progress.rows and not progress.network_errors:  # Formats 1 and 2 had one for all.
            progress.network_errors = (progress.last_row["network_error"] * self._scales).tolist()

    def update(self, step: Step, own: Estimates, companion: Companion | None) -> dict[str, float]:
        """The whole error of each observable, of sampling and of the network."""
        progress, names = self._progress, self._measurements.names
        low, high = self._measurements.limits(step.end)
        units, beyond = self._measurements.units, np.maximum(own.values - high, low - own.values)
        radii = np.where(units > 0, np.maximum(units, np.abs(own.values)), (high - low) / 2)
        sources = self._sources(step, own, companion)
        network = np.maximum(np.minimum(np.max([*sources.values()], axis=0), high - low), beyond)
        progress.network_errors = network.tolist()
        total = np.hypot(network, own.errors)
        errors = dict(zip(names, total.tolist(), strict=True))
        levels = self._measurements.warning_levels(own.values)
        causes = {
            names[k]: self._cause(k, sources, levels[k], own)
            for k in np.flatnonzero(total > levels).tolist()
        }
        if self._problem.config.task == "steady_state":
            progress.doubts.forget_errors()
        progress.doubts.note_errors(errors, causes, step.start)
        for k in np.flatnonzero(beyond > _BEYOND_RANGE * radii + 1e-6 * self._scales):
            progress.doubts.note_unphysical(names[k], step.end, float(own.values[k]))
        return errors

    def _sources(
        self, step: Step, own: Estimates, companion: Companion | None
    ) -> dict[Cause, np.ndarray]:
        """Estimates of the network's error, of which the largest counts.

        They are ordered as causes: more effort cannot remove an error while an earlier one lasts.
        """
        symptoms, sensitivities = self._progress.symptoms, self._measurements.sensitivities
        sources: dict[Cause, np.ndarray] = {}
        gaps, floor = np.zeros_like(self._scales), symptoms.floor * self._scales
        if companion is not None:
            if (other := companion.follow(step)) is None:
                sources["companion"] = 2 * companion.share * self._scales
            else:
                gaps = companion.share * self._gaps(step, own, other, companion.is_exact)
        sources["start"] = symptoms.errors_of_start(sensitivities)
        sources["misfit"] = symptoms.errors_of_misfit(sensitivities)
        if self._problem.config.system.checkpoint is not None:
            sources["stored"] = floor
        sources["accuracy"] = np.hypot(gaps, floor)
        if companion is not None and companion.is_exact:
            # The gap is then the error, and the other estimates only tell its cause.
            return {cause: np.minimum(one, sources["accuracy"]) for cause, one in sources.items()}
        checks = symptoms.least_errors(self._scales), self._progress.drifts.least_errors(own.errors)
        sources["accuracy"] = np.max([sources["accuracy"], *checks], axis=0)
        return sources

    def _cause(
        self, column: int, sources: dict[Cause, np.ndarray], level: float, own: Estimates
    ) -> Cause:
        """The first source that would bring a warning by itself, if there is one."""
        least = dict.fromkeys(sources, level) | {"misfit": _HOPELESS_MISFIT * level}
        cause = next((c for c, errors in sources.items() if errors[column] > least[c]), None)
        if cause is None:
            is_noise = own.errors[column] > self._progress.network_errors[column]
            return "sampling" if is_noise else "accuracy"
        if cause != "accuracy":
            return cause
        in_part, wholly = self._beyond_window[:, column]
        if wholly and abs(own.values[column]) > level:
            return "window"
        return "partly_window" if in_part else "accuracy"

    @cached_property
    def _beyond_window(self) -> np.ndarray:
        return beyond_window(self._problem, self._measurements.quantities)

    def _gaps(self, step: Step, own: Estimates, other: Estimates, is_exact: bool) -> np.ndarray:
        progress, none = self._progress, np.zeros(len(own.values))
        gaps, noise = own.values - other.values, np.hypot(own.errors, other.errors)
        lasting = gaps
        if not is_exact:
            lasting = lasting_gaps(gaps, np.array(progress.lasting_gaps or none))
        kept = math.exp(-self._problem.generator.decay_rate(step.inside[1]) * step.length)
        earlier = kept * np.array(progress.gaps or none)
        pooled = pooled_gaps(gaps, lasting, noise, self._measurements.families, earlier)
        progress.gaps, progress.lasting_gaps = pooled.tolist(), lasting.tolist()
        return pooled
