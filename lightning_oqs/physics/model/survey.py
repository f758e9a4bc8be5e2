"""Samples all envelopes finely before a run, so that no time step can skip a pulse."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from lightning_oqs.physics.model.drives import Weights
from lightning_oqs.physics.model.envelopes import Envelope, Pulse, same_envelope

_MOST_INTERVALS = 131_071  # It is prime, so that no round frequency is aliased to a constant.
_LEAST_INTERVALS = 4093
_MOST_EVALUATIONS = 2**19  # over all envelopes, which keeps the survey to about a second
_HALVINGS, _MOST_NAMED_TIMES = 24, 512
_LINEAR_WITHIN, SPIKE = 0.02, 0.3  # as fractions of an envelope's peak-to-peak range


class EnvelopeSurvey:
    """The envelopes from `start` to `end`, sampled so finely that linear interpolation holds.

    With `is_cycle`, that span is one period from 0, and stands for all later ones.

    Attributes:
        period: That period, or None.
        edges: The times of discontinuities and sharp kinks.
        grid: The first and the last of the evenly spaced times, and their number.
        resolved_ranges: The peak-to-peak range of each envelope, or infinity if it is unresolved.
        peaks: For each drive, its largest weight.
        unresolved: By the key of its term, why an envelope may have features that were missed.
    """

    def __init__(
        self,
        weights: Weights,
        start: float,
        end: float,
        named: Sequence[float],
        is_cycle: bool = False,
    ) -> None:
        self._weights, self.period = weights, end if is_cycle else None
        self.grid = (start, end, 2)
        self.unresolved: dict[str, str] = {}
        pulses = {
            drive.key: drive.envelope
            for drive in weights.varying
            if isinstance(drive.envelope, Pulse) and drive.envelope.shape != "sine"
        }
        self._to_probe = np.array([d.key not in pulses for d in weights.varying], dtype=bool)
        self.edges: list[float] = []
        known = [start, end]
        for key, pulse in pulses.items():
            self.edges += pulse.in_each_period(pulse.edges(), start, end, key)
            known += pulse.in_each_period(pulse.times or pulse.edges(), start, end, key)
        self._times = np.unique(np.clip(known, start, end))
        self._values = weights.envelopes(self._times)
        if self._to_probe.any():
            self._probe(start, end, named)
        is_unresolved = [drive.key in self.unresolved for drive in weights.varying]
        self.resolved_ranges = np.where(is_unresolved, np.inf, self._ranges())
        self.peaks = np.abs(weights.of(self._values)).max(0)

    def between(self, early: float, late: float) -> tuple[np.ndarray, np.ndarray]:
        """The surveyed times in an interval, and the envelopes at them. It lies in one period."""
        shift = early - early % self.period if self.period and math.isfinite(early) else 0.0
        rows = slice(*np.searchsorted(self._times, [early - shift, late - shift]))
        return self._times[rows] + shift, self._values[rows]

    @cached_property
    def other_times(self) -> np.ndarray:
        """The surveyed times that are not on the `grid`."""
        return np.setdiff1d(self._times, np.linspace(*self.grid))

    def column_of(self, envelope: Envelope) -> int:
        """The index of an envelope in the surveyed values. Equal envelopes get the same index."""
        drives = enumerate(self._weights.varying)
        return next(k for k, drive in drives if same_envelope(drive.envelope, envelope))

    def _probe(self, start: float, end: float, named: Sequence[float]) -> None:
        """Sample the envelopes on a uniform grid, near the times that the user named, and refine.

        The samples near a named time lie on both sides of it, at 1, 1/2, 1/4, … of the grid's
        spacing. A sample that sticks out from both neighbours by `SPIKE` has hit a pulse that is
        narrower than the grid, so that other such pulses may have been missed.
        """
        affordable = max(_MOST_EVALUATIONS // len(self._to_probe), _LEAST_INTERVALS)
        count = _LEAST_INTERVALS if self.period else min(_MOST_INTERVALS, affordable | 1)
        spacing, self.grid = (end - start) / count, (start, end, count + 1)
        even = self._add(np.linspace(*self.grid))
        if len(named) <= _MOST_NAMED_TIMES:
            offsets = np.outer([-spacing, spacing], 0.5 ** np.arange(_HALVINGS)).ravel()
            self._add(np.add.outer([start, end, *named], offsets).ravel().clip(start, end))
        finished = self._refine(budget=count, finest=4 * np.spacing(max(abs(start), abs(end))))
        rises, ranges = np.diff(even, axis=0), self._ranges()
        spikes = -(rises[1:] * rises[:-1].conj()).real > (SPIKE * ranges) ** 2
        for k in np.flatnonzero(self._to_probe):
            key = self._weights.varying[k].key
            if not self._values[:, k].any():
                self.unresolved[key] = f"is 0 at all the times tried, {spacing:.2g} apart"
            elif spikes[:, k].any() or not finished[k]:
                self.unresolved[key] = f"changes faster than the times tried, {spacing:.2g} apart"

    def _add(self, times: np.ndarray) -> np.ndarray:
        values = self._weights.envelopes(times)
        self._times, first = np.unique(np.r_[self._times, times], return_index=True)
        self._values = np.r_[self._values, values][first]
        return values

    def _refine(self, budget: int, finest: float) -> np.ndarray:
        """Bisect the intervals in which an envelope is not linear, with up to `budget` samples.

        Linear means that the value at the middle is within `_LINEAR_WITHIN` of the mean of those at
        the ends. An interval that is still not linear at the width `finest` holds a discontinuity.
        Returns, for each envelope, whether the budget was enough.
        """
        times, values = self._times, self._values
        limit = np.where(self._to_probe, _LINEAR_WITHIN * self._ranges(), np.inf)
        steep = np.flatnonzero((np.abs(np.diff(values, axis=0)) > limit).any(1))
        ends, heights = times[np.c_[steep, steep + 1]], values[np.c_[steep, steep + 1]]
        found_times, found_values = [times], [values]
        while 0 < len(ends) <= budget:
            budget -= len(ends)
            middles = ends.mean(1)
            centres = self._weights.envelopes(middles)
            found_times.append(middles)
            found_values.append(centres)
            bent = (np.abs(centres - heights.mean(1)) > limit).any(1)
            is_jump = bent & (ends[:, 1] - ends[:, 0] <= finest)
            self.edges += [float(f"{time:.14g}") for time in middles[is_jump]]
            halved = bent & ~is_jump
            ends, heights = _halves(ends, middles, halved), _halves(heights, centres, halved)
        self._times, first = np.unique(np.concatenate(found_times), return_index=True)
        self._values = np.concatenate(found_values)[first]
        return ~(np.abs(heights[:, 1] - heights[:, 0]) > limit).any(0)

    def _ranges(self) -> np.ndarray:
        """The peak-to-peak ranges, with a floor so that round-off does not count as variation."""
        ranges = np.hypot(np.ptp(self._values.real, axis=0), np.ptp(self._values.imag, axis=0))
        return np.maximum(ranges, 1e-9 * np.abs(self._values).max(0))


def _halves(ends: np.ndarray, middles: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    first, middle, last = ends[chosen, 0], middles[chosen], ends[chosen, 1]
    return np.stack([np.r_[first, middle], np.r_[middle, last]], 1)
