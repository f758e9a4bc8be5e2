"""The times at which a step must end."""

import bisect
import math
from collections.abc import Iterable

import numpy as np

from lightning_oqs.config.settings import TimeSettings

# Unless the user says where rows stand, a curve has at least this many evenly spaced ones.
_EVEN_ROWS = 20
# A step may be longer than wished by this part of itself, if that saves a further step.
STRETCH = 0.1
# An edge or a grid point this near to another time, as a part of the run, is that time.
_NEAR = 1e-10


class OutputTimes:
    """The end, the times that the user asked for, the edges of pulses, and an even grid."""

    def __init__(self, settings: TimeSettings, edges: Iterable[float]) -> None:
        self._settings, self._edges = settings, sorted(edges)
        self._times: list[float] = []
        self._near = 0.0
        start, end = settings.start, settings.end
        if end is None:
            return
        self._near = _NEAR * (end - start)
        self._times = sorted({end, *(min(t, end) for t in (*settings.outputs, *settings.keep))})
        rows = 0 if settings.step or settings.outputs else _EVEN_ROWS
        grid = [float(f"{(start * (rows - k) + end * k) / rows:.15g}") for k in range(rows)]
        for time in (*self._edges, *grid):
            if start + self._near < time < end and not self._is_among(time, self._times):
                self.add(time)

    def add(self, time: float) -> None:
        bisect.insort(self._times, time)

    def is_edge(self, time: float) -> bool:
        """Whether an envelope may have a jump or a kink, or an operation acts, at `time`."""
        return self._is_among(time, self._edges)

    def is_output(self, time: float) -> bool:
        """Whether a row would stand at `time` however long the steps were."""
        is_free = not self._times or self._settings.step or time == self._settings.start
        return bool(is_free) or self._is_among(time, self._times)

    def has_reached(self, now: float, edge: float) -> bool:
        return now >= edge - max(self._near, self._settings.round_off(edge))

    def after(self, time: float) -> float:
        """The next of the times, or infinity."""
        ahead = bisect.bisect(self._times, time + self._settings.round_off(time))
        return self._times[ahead] if ahead < len(self._times) else math.inf

    def end_of_fixed_step(self, start: float, length: float) -> float:
        """Rounded, so that sums of a step such as 0.1 stay the decimals that the user expects."""
        end, stop = float(f"{start + length:.14g}"), self.after(start)
        return stop if end > stop - 1e-6 * length else end

    def end_of_even_step(self, start: float, length: float, limit: float = math.inf) -> float:
        """The end of the first of the equal steps, of about `length`, to the next time or limit."""
        stop = min(self.after(start), limit)
        if stop == math.inf:
            return start + length
        count = math.ceil((stop - start) / length - STRETCH)
        return stop if count <= 1 else start + (stop - start) / count

    def count_steps(self, length: float, span: float) -> int:
        """How many steps of `length` a run takes. One without an end is taken to last `span`."""
        if not self._times:
            return math.ceil(span / length)
        return _steps_through([self._settings.start, *self._times], length)

    def _is_among(self, time: float, times: list[float]) -> bool:
        at = bisect.bisect(times, time)
        return any(abs(time - other) <= self._near for other in times[max(0, at - 1) : at + 1])


class CycleTimes(OutputTimes):
    """For a periodic steady state: the multiples of the `period`, and the `edges` in each period.

    Attributes:
        has_even_rows: Whether the period under way also has an even grid of rows.
    """

    def __init__(self, settings: TimeSettings, edges: Iterable[float], period: float) -> None:
        self.period, self.has_even_rows, near = period, False, _NEAR * period
        super().__init__(settings, (time for time in edges if -near <= time <= period + near))
        self._near, self._stops = near, [period]
        for time in self._edges:
            self._add_phase(time, self._stops)
        self._with_grid = self._stops.copy()
        for row in range(1, _EVEN_ROWS):
            self._add_phase(period * row / _EVEN_ROWS, self._with_grid)

    def is_edge(self, time: float) -> bool:
        return super().is_edge(self._split(time)[1])

    def ends_period(self, time: float) -> bool:
        return abs(self._split(time)[1]) <= self._near

    def after(self, time: float) -> float:
        cycles, phase = self._split(time)
        stops = self._with_grid if self.has_even_rows else self._stops
        stop = stops[bisect.bisect(stops, phase + self._near, hi=len(stops) - 1)]
        return min(super().after(time), cycles * self.period + stop)

    def count_steps(self, length: float, span: float) -> int:
        return math.ceil(span / self.period) * _steps_through([0.0, *self._stops], length)

    def _split(self, time: float) -> tuple[int, float]:
        """The number of whole periods, and the time since then."""
        cycles = math.floor((time + self._near) / self.period)
        return cycles, time - cycles * self.period

    def _add_phase(self, time: float, stops: list[float]) -> None:
        if time > self._near and not self._is_among(time, stops):
            bisect.insort(stops, time)


def _steps_through(times: list[float], length: float) -> int:
    """The number of steps of about `length`, if one ends at each of the `times`."""
    return int(np.ceil(np.diff(times) / length - STRETCH).clip(min=1).sum())
