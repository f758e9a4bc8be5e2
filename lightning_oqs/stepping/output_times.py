"""The times at which a step must end."""

import bisect
import math
from collections.abc import Iterable

import numpy as np

from lightning_oqs.config.settings import TimeSettings

# Unless the user says where rows stand, a curve has at least this many evenly spaced ones.
_EVEN_ROWS = 20
# A step may be longer than wished by this part of itself, if that saves a further step.
_STRETCH = 0.1


class OutputTimes:
    """The end, the times that the user asked for, the edges of pulses, and an even grid."""

    def __init__(self, settings: TimeSettings, edges: Iterable[float]) -> None:
        self._edges = set(edges)
        self._times: list[float] = []
        if (end := settings.end) is None:
            return
        self._times = sorted({end, *(min(t, end) for t in (*settings.outputs, *settings.keep))})
        rows = 0 if settings.step or settings.outputs else _EVEN_ROWS
        grid = [float(f"{end * k / _EVEN_ROWS:.15g}") for k in range(rows)]
        for time in (*self._edges, *grid):
            at = bisect.bisect(self._times, time)
            near = self._times[max(0, at - 1) : at + 1]
            if 0 < time < end and all(abs(time - other) > 1e-10 * end for other in near):
                self._times.insert(at, time)

    def is_edge(self, time: float) -> bool:
        """Whether an envelope may have a jump or a kink at `time`."""
        return time in self._edges

    def after(self, time: float) -> float:
        """The next of the times, or infinity."""
        ahead = bisect.bisect(self._times, time * (1 + 1e-12))
        return self._times[ahead] if ahead < len(self._times) else math.inf

    def end_of_fixed_step(self, start: float, length: float) -> float:
        """Rounded, so that sums of a step such as 0.1 stay the decimals that the user expects."""
        end, stop = float(f"{start + length:.14g}"), self.after(start)
        return stop if end > stop - 1e-6 * length else end

    def end_of_even_step(self, start: float, length: float) -> float:
        """The end of the first of the equal steps, of about `length`, up to the next time."""
        stop = self.after(start)
        if stop == math.inf:
            return start + length
        count = math.ceil((stop - start) / length - _STRETCH)
        return stop if count == 1 else start + (stop - start) / count

    def count_steps(self, length: float, span: float) -> int:
        """How many steps of `length` a run takes. One without an end is taken to last `span`."""
        if not self._times:
            return math.ceil(span / length)
        return int(np.ceil(np.diff([0, *self._times]) / length - _STRETCH).clip(min=1).sum())
