"""Decides when an evolution has reached its steady state, and averages what remains."""

import math
from dataclasses import dataclass, field

import numpy as np

from lightning_oqs.measuring.expectations import Estimates


@dataclass(frozen=True)
class Criteria:
    """Chosen so that the decaying, slow and ringing curves of the tests end near their limits.

    The test compares the means over the last three intervals of time. Its formulas are in the
    section "The test" of docs/steady-states.md.

    Attributes:
        intervals_in_run: An interval lasts T = max(t / this, `least_jump_times` / γ), for the
            duration t of the run and the mean jump rate γ.
        least_slowest_times: The run must last this many times the slowest relaxation time τ. The
            slowest mode has then decayed by three quarters, so that it shows as a drift.
        blocks_in_interval: Noise that lasts for several rows is estimated from this many blocks.
        noise_floor: The least noise, in units of the tolerance. So are the next four.
        least_creep_in_scan: A scan is allowed at least this creep. Its misfit is a mean over its
            range, and some of its many points always creep by more than that.
        earlier_drift: The most that a mean may have moved between the two earlier intervals.
        unasked_drift: The drift that is allowed in a quantity that the user did not ask for. The
            network's bias moves a nearly conserved Pauli string for as long as it runs, and waiting
            for that would only make the state worse.
        most_creep: The network's errors also move a quantity that is at rest. So a drift below the
            misfit counts as noise, up to this many times the tolerance.
        smoothing: The weight of the latest step in the mean of the misfit.
        least_move: The shape of a curve that moves less says nothing about its end.
        slowest_ratio: The largest ratio of successive drifts that is extrapolated.
    """

    intervals_in_run: int = 5
    least_jump_times: float = 1.5
    least_slowest_times: float = 1.5
    least_rows: int = 3
    blocks_in_interval: int = 3
    noise_sigmas: float = 3.0
    oscillation_sigmas: float = 3.0
    noise_floor: float = 1e-3
    least_creep_in_scan: float = 0.5
    earlier_drift: float = 10.0
    unasked_drift: float = 5.0
    most_creep: float = 8.0
    smoothing: float = 0.1
    least_move: float = 5.0
    slowest_ratio: float = 0.995


CRITERIA = Criteria()
# Every checkpoint holds the history, so one with many columns keeps fewer rows.
_MOST_ROWS, _LEAST_ROWS, _MOST_VALUES = 512, 96, 500_000


@dataclass
class History:
    """The measurements of a steady-state search: `[rows][quantities]` at `times`.

    `misfit` is a running mean over its latest time steps.
    """

    times: list[float] = field(default_factory=list)
    values: list[list[float]] = field(default_factory=list)
    errors: list[list[float]] = field(default_factory=list)
    misfit: float = 0.0

    @property
    def duration(self) -> float:
        return self.times[-1] - self.times[0] if self.times else 0.0

    def append(
        self, time: float, values: np.ndarray, errors: np.ndarray, last: int | None = None
    ) -> None:
        """With `last`, only that many of the latest rows are kept."""
        self.times.append(time)
        self.values.append(values.tolist())
        self.errors.append(errors.tolist())
        if last is not None:
            del self.times[:-last], self.values[:-last], self.errors[:-last]
        if len(self.times) > min(_MOST_ROWS, max(_LEAST_ROWS, _MOST_VALUES / len(values))):
            # Dropping the row closest to its predecessor thins the history evenly.
            crowded = 1 + int(np.argmin(np.diff(self.times)[:-1]))
            for column in (self.times, self.values, self.errors):
                del column[crowded]

    def note_misfit(self, misfit: float) -> None:
        self.misfit += CRITERIA.smoothing * (misfit - self.misfit)

    def interpolate(self, time: float) -> Estimates:
        """By the polynomial through all rows."""
        weights = [
            math.prod((time - other) / (own - other) for other in self.times if other != own)
            for own in self.times
        ]
        variances = np.square(weights) @ np.square(self.errors)
        return Estimates(weights @ np.array(self.values), np.sqrt(variances))

    def converged(
        self,
        jump_time: float,
        slowest_time: float,
        delta: float,
        scales: np.ndarray,
        asked: int,
        is_scan: bool = False,
        period: float = 0.0,
    ) -> bool:
        """Whether the means over the last three intervals of time have settled.

        A slow mode moves little from interval to interval, but by the same amount each time. So the
        drift is extrapolated geometrically, unless it is lost in the noise. Only the first
        `asked` quantities must do so. The others are watched for motion that these would not show.
        `jump_time` is 1/γ, `slowest_time` is τ, and a quantity's tolerance is `delta` · its scale.
        With a `period`, the rows are at its multiples, and an interval is a whole number of them.
        """
        span, tolerance = self._span(jump_time, period), delta * scales
        intervals = [self._interval(span, k, period) for k in (2, 1, 0)]
        least_rows = 1 if period else CRITERIA.least_rows
        if self.duration + 1.5 * period < 3 * span or min(map(len, intervals)) < least_rows:
            return False
        values = np.array(self.values)
        before, last = np.abs(np.diff([values[interval].mean(0) for interval in intervals], axis=0))
        # A state that repeats only after several periods jumps from row to row, as noise does.
        most_jitter = CRITERIA.most_creep * tolerance if period else np.inf
        scatter = self._scatter(np.concatenate(intervals[1:]), most_jitter)
        noise = CRITERIA.noise_sigmas * scatter * np.sqrt(2 / len(intervals[2]))
        correlated = CRITERIA.noise_sigmas * self._correlated_noise(np.concatenate(intervals[1:]))
        # All quantities follow one network, so they share how long its fluctuations last.
        shared = np.median(correlated[:asked] / (noise[:asked] + 1e-300))
        noise = np.maximum(noise, np.maximum(correlated, shared * noise).clip(max=tolerance))
        least = is_scan * CRITERIA.least_creep_in_scan * delta
        creep = min(max(self.misfit, least), CRITERIA.most_creep * delta) * scales
        noise = np.maximum(noise, creep) + CRITERIA.noise_floor * tolerance
        noise[asked:] += CRITERIA.unasked_drift * tolerance[asked:]
        ratio = np.minimum(last / (before + 1e-30), CRITERIA.slowest_ratio)
        # d r/(1 - r) is still to come, or d/(1 - r) if the decay is slower than any known mode.
        ahead = np.where(ratio <= math.exp(-span / slowest_time), ratio, 1.0) / (1 - ratio)
        decayed = (last * ahead <= tolerance) & (before <= CRITERIA.earlier_drift * tolerance)
        quiet = (last <= noise) & (before <= noise + tolerance)
        swing = values[intervals[2]].std(0) - CRITERIA.oscillation_sigmas * scatter
        still = swing <= np.maximum(tolerance, creep)
        levelled = self._has_levelled(span, intervals[2], np.maximum(tolerance, noise))
        return bool(((decayed | quiet) & still).all() and levelled[:asked].all())

    def average(self, jump_time: float, period: float = 0.0) -> Estimates:
        """The means over the last interval, with errors that count fluctuation and drift."""
        span = self._span(jump_time, period)
        interval, before = (self._interval(span, back, period) for back in (0, 1))
        values, errors = np.array(self.values), np.array(self.errors)
        mean, sampling = values[interval].mean(0), np.square(errors[interval]).mean(0)
        # The network's fluctuations are correlated in time, so averaging may not cut them.
        fluctuation = (values[interval].var(0) - sampling).clip(min=0)
        drift = mean - values[before].mean(0) if len(before) else 0.0
        return Estimates(mean, np.sqrt(sampling / len(interval) + fluctuation + np.square(drift)))

    def _has_levelled(self, span: float, last: np.ndarray, slack: np.ndarray) -> np.ndarray:
        """Whether an exponential with the tail's height and area is within `slack` of its end.

        Noise can cancel a slow drift for an interval or two, but it cannot change that shape. The
        tail begins where a curve has made half of its move, so a late start does not count as slow.
        """
        times, values = np.array(self.times), np.array(self.values)
        gaps = np.abs(values - values[last].mean(0)) / slack
        move, is_past_peak = gaps.max(0), np.arange(len(times))[:, None] >= gaps.argmax(0)
        first = (is_past_peak & (gaps <= move / 2)).argmax(0)
        in_tail = np.arange(len(times) - 1)[:, None] >= first
        area = np.diff(times) @ ((gaps[1:] + gaps[:-1]) / 2 * in_tail)
        height = move.clip(min=CRITERIA.least_move) / 2
        allowed = (times[-1] - span / 2 - times[first]) * (height / np.log1p(height) - 1)
        return (move <= CRITERIA.least_move) | (area <= allowed)

    def _span(self, jump_time: float, period: float) -> float:
        span = max(CRITERIA.least_jump_times * jump_time, self.duration / CRITERIA.intervals_in_run)
        return period * math.ceil(span / period - 1e-9) if period else span

    def _interval(self, span: float, back: int, period: float) -> np.ndarray:
        age = self.times[-1] - np.array(self.times) + period / 2
        return np.flatnonzero((back * span <= age) & (age < (back + 1) * span))

    def _correlated_noise(self, rows: np.ndarray) -> np.ndarray:
        """The noise between the means of two intervals, where it lasts for several rows."""
        if len(rows) < 2 * CRITERIA.blocks_in_interval * CRITERIA.least_rows:
            return np.zeros(len(self.values[0]))
        blocks = np.array_split(np.array(self.values)[rows], 2 * CRITERIA.blocks_in_interval)
        second_differences = np.diff([block.mean(0) for block in blocks], 2, axis=0)
        return np.sqrt(np.square(second_differences).mean(0) / 3 / CRITERIA.blocks_in_interval)

    def _scatter(self, rows: np.ndarray, most_jitter: np.ndarray | float) -> np.ndarray:
        """The noise of one row. Third differences see it, and hardly see a smooth curve."""
        differences = np.abs(np.diff(np.array(self.values)[rows], 3, axis=0))
        jitter = np.median(differences, 0) / 3 if len(differences) else 0.0
        return np.maximum(np.minimum(jitter, most_jitter), np.array(self.errors)[rows].mean(0))
