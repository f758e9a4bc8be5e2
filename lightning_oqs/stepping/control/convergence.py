"""Decides when an evolution has reached its steady state, and averages what remains."""

import math
from dataclasses import dataclass, field

import numpy as np

from lightning_oqs.measuring.measurements import Estimates


@dataclass(frozen=True)
class Criteria:
    """Chosen so that the decaying, slow and ringing curves of the tests end near their limits."""

    # A window is this part of the run, and at least this many relaxation times.
    windows_in_run: int = 5
    least_relaxation_times: float = 1.5
    # By then the slowest process has made three quarters of its way, so that it shows as a drift.
    least_slowest_times: float = 1.5
    least_rows: int = 3
    blocks_in_window: int = 3
    noise_sigmas: float = 3.0
    noise_floor: float = 1e-3  # of the tolerance
    slowest_ratio: float = 0.995  # of one window's drift to that of the window before
    earlier_drift: float = 10.0  # times the tolerance
    # Times the tolerance. The network's own bias moves a nearly conserved word for as long as it
    # runs, and waiting for that would only make the state worse.
    unasked_drift: float = 5.0
    oscillation_sigmas: float = 3.0
    # Times the tolerance, or the noise. The shape of a smaller move says nothing about its end.
    telling_move: float = 5.0


CRITERIA = Criteria()
_MOST_ROWS = 512


@dataclass
class History:
    """The measurements of a steady-state search: `[rows][quantities]` at `times`."""

    times: list[float] = field(default_factory=list)
    values: list[list[float]] = field(default_factory=list)
    errors: list[list[float]] = field(default_factory=list)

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
        if len(self.times) > _MOST_ROWS:
            # Dropping the row closest to its predecessor thins the history evenly.
            crowded = 1 + int(np.argmin(np.diff(self.times)[:-1]))
            for column in (self.times, self.values, self.errors):
                del column[crowded]

    def interpolate(self, time: float) -> Estimates:
        """By the polynomial through all rows."""
        weights = [
            math.prod((time - other) / (own - other) for other in self.times if other != own)
            for own in self.times
        ]
        variances = np.square(weights) @ np.square(self.errors)
        return Estimates(weights @ np.array(self.values), np.sqrt(variances))

    def converged(
        self, relaxation_time: float, slowest_time: float, tolerance: np.ndarray, asked: int
    ) -> bool:
        """Whether the means over the last three windows of time have settled.

        A slow mode moves little from window to window, but by the same amount each time. So the
        drift is extrapolated geometrically, unless it is lost in the noise. Only the first
        `asked` quantities must do so. The others are watched for motion that these would not show.
        """
        span = self._span(relaxation_time)
        windows = [self._window(span, k) for k in (2, 1, 0)]
        if self.duration < 3 * span or min(map(len, windows)) < CRITERIA.least_rows:
            return False
        values = np.array(self.values)
        before, last = np.abs(np.diff([values[window].mean(0) for window in windows], axis=0))
        scatter = self._scatter(np.concatenate(windows[1:]))
        noise = CRITERIA.noise_sigmas * scatter * np.sqrt(2 / len(windows[2]))
        wander = CRITERIA.noise_sigmas * self._wander(np.concatenate(windows[1:]))
        # All quantities follow one network, so they share how long its fluctuations last.
        shared = np.median(wander[:asked] / (noise[:asked] + 1e-300))
        noise = np.maximum(noise, np.maximum(wander, shared * noise).clip(max=tolerance))
        noise += CRITERIA.noise_floor * tolerance
        noise[asked:] += CRITERIA.unasked_drift * tolerance[asked:]
        ratio = np.minimum(last / (before + 1e-30), CRITERIA.slowest_ratio)
        # A drift that fades more slowly than any known process may hide another, and counts whole.
        ahead = np.where(ratio <= math.exp(-span / slowest_time), ratio, 1.0) / (1 - ratio)
        decayed = (last * ahead <= tolerance) & (before <= CRITERIA.earlier_drift * tolerance)
        quiet = (last <= noise) & (before <= noise + tolerance)
        still = values[windows[2]].std(0) <= CRITERIA.oscillation_sigmas * scatter + tolerance
        levelled = self._has_levelled(span, np.maximum(tolerance, noise))[:asked]
        return bool(((decayed | quiet) & still).all() and levelled.all())

    def average(self, relaxation_time: float) -> tuple[np.ndarray, np.ndarray]:
        """The means over the last window, with errors that count fluctuation and drift."""
        span = self._span(relaxation_time)
        window, before = self._window(span, 0), self._window(span, 1)
        values, errors = np.array(self.values), np.array(self.errors)
        mean, sampling = values[window].mean(0), np.square(errors[window]).mean(0)
        # The network's fluctuations are correlated in time, so averaging may not cut them.
        fluctuation = (values[window].var(0) - sampling).clip(min=0)
        drift = mean - values[before].mean(0) if len(before) else 0.0
        return mean, np.sqrt(sampling / len(window) + fluctuation + np.square(drift))

    def _has_levelled(self, span: float, slack: np.ndarray) -> np.ndarray:
        """Whether an exponential of the whole curve's height and area has at most `slack` to go.

        Noise can cancel a slow drift for a window or two, but it cannot change that shape.
        """
        times, values = np.array(self.times), np.array(self.values)
        gaps = np.abs(values - values[self._window(span, 0)].mean(0)) / slack
        move = gaps.max(0).clip(min=CRITERIA.telling_move)
        mean_gap = np.diff(times) @ (gaps[1:] + gaps[:-1]) / (2 * self.duration - span)
        return (move == CRITERIA.telling_move) | (mean_gap <= move / np.log1p(move) - 1)

    def _span(self, relaxation_time: float) -> float:
        part_of_run = self.duration / CRITERIA.windows_in_run
        return max(CRITERIA.least_relaxation_times * relaxation_time, part_of_run)

    def _window(self, span: float, back: int) -> np.ndarray:
        age = self.times[-1] - np.array(self.times)
        return np.flatnonzero((back * span <= age) & (age < (back + 1) * span))

    def _wander(self, rows: np.ndarray) -> np.ndarray:
        """The noise between the means of two windows, where it lasts for several rows."""
        if len(rows) < 2 * CRITERIA.blocks_in_window * CRITERIA.least_rows:
            return np.zeros(len(self.values[0]))
        blocks = np.array_split(np.array(self.values)[rows], 2 * CRITERIA.blocks_in_window)
        bends = np.diff([block.mean(0) for block in blocks], 2, axis=0)
        return np.sqrt(np.square(bends).mean(0) / 3 / CRITERIA.blocks_in_window)

    def _scatter(self, rows: np.ndarray) -> np.ndarray:
        """The noise of one row. Third differences see it, and hardly see a smooth curve."""
        jitter = np.median(np.abs(np.diff(np.array(self.values)[rows], 3, axis=0)), 0) / 3
        return np.maximum(jitter, np.array(self.errors)[rows].mean(0))
