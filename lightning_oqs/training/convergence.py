"""Decides when an evolution has reached its steady state, and averages what remains."""

from dataclasses import dataclass, field

import numpy as np

_LEAST_ROWS = 3
_MOST_ROWS = 512
_OSCILLATION = 3.0


@dataclass
class Series:
    """The measurements of a steady-state search: `[rows][quantities]` at `times`."""

    times: list[float] = field(default_factory=list)
    values: list[list[float]] = field(default_factory=list)
    errors: list[list[float]] = field(default_factory=list)

    def append(self, time: float, values: np.ndarray, errors: np.ndarray) -> None:
        self.times.append(time)
        self.values.append(values.tolist())
        self.errors.append(errors.tolist())
        if len(self.times) > _MOST_ROWS:
            # Dropping the row closest to its predecessor thins the series evenly.
            crowded = 1 + int(np.argmin(np.diff(self.times)[:-1]))
            for column in (self.times, self.values, self.errors):
                del column[crowded]

    def converged(self, relaxation_time: float, tolerance: np.ndarray) -> bool:
        """Whether the means over the last three windows of time have settled.

        A slow mode moves little from window to window, but by the same amount each time. So the
        drift is summed as a geometric series, unless it is lost in the noise.
        """
        span = self._span(relaxation_time)
        windows = [self._window(span, k) for k in (2, 1, 0)]
        if self.times[-1] - self.times[0] < 3 * span or min(map(len, windows)) < _LEAST_ROWS:
            return False
        values = np.array(self.values)
        before, last = np.abs(np.diff([values[window].mean(0) for window in windows], axis=0))
        scatter = self._scatter(np.concatenate(windows[1:]))
        noise = 3 * scatter * np.sqrt(2 / len(windows[2])) + 1e-3 * tolerance
        ratio = np.minimum(last / (before + 1e-30), 0.995)
        decayed = (last / (1 - ratio) <= tolerance) & (before <= 10 * tolerance)
        quiet = (last <= noise) & (before <= noise + tolerance)
        still = values[windows[2]].std(0) <= _OSCILLATION * scatter + tolerance
        return bool(((decayed | quiet) & still).all())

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

    def _span(self, relaxation_time: float) -> float:
        return max(1.5 * relaxation_time, (self.times[-1] - self.times[0]) / 5)

    def _window(self, span: float, back: int) -> np.ndarray:
        age = self.times[-1] - np.array(self.times)
        return np.flatnonzero((back * span <= age) & (age < (back + 1) * span))

    def _scatter(self, rows: np.ndarray) -> np.ndarray:
        """The noise of one row. Third differences see it, and hardly see a smooth curve."""
        jitter = np.median(np.abs(np.diff(np.array(self.values)[rows], 3, axis=0)), 0) / 3
        return np.maximum(jitter, np.array(self.errors)[rows].mean(0))
