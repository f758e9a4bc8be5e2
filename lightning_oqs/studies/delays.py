"""The delays at which a two-time correlation is measured."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lightning_oqs.api import read_times
from lightning_oqs.physics.analysis.frequencies import highest_frequency
from lightning_oqs.physics.model.system import System
from lightning_oqs.results.aliasing import resolving_spacing
from lightning_oqs.schema import to_list

_LEAST_INTERVALS = 20
_MOST_INTERVALS = 2000
_GOLDEN_RATIO = (1 + 5**0.5) / 2

Delays = float | Sequence[float] | np.ndarray


class DelayPlan(NamedTuple):
    """Rising delays, and the purpose of each.

    Attributes:
        values: The delays.
        is_required: Whether a resumed run must have a row at it. Such a run may already be past
            the other delays, which are then left out.
        is_check: Whether it only serves to check the interpolation between the reported ones.
        frequency: The system's `highest_frequency`.
        warnings: One, if the default delays are too few to resolve that frequency.
    """

    values: np.ndarray
    is_required: np.ndarray
    is_check: np.ndarray
    frequency: float
    warnings: list[str]

    @property
    def longest(self) -> float:
        return float(np.abs(self.values).max())


def plan_delays(given: Delays, system: System, start: float, with_checks: bool) -> DelayPlan:
    """From the user's list of delays, or from the longest. `start` is the time of the delay 0."""
    listed = to_list(given)
    values = np.array(read_times(listed if isinstance(listed, list) else [listed], "delays"))
    longest = np.abs(values).max()
    frequency = highest_frequency(system, start, start + longest)
    spacing, parts, warnings = resolving_spacing(frequency), 1, []
    if not isinstance(listed, list):
        parts = max(1, math.ceil(longest / spacing / _LEAST_INTERVALS))
        if parts * _LEAST_INTERVALS > _MOST_INTERVALS:
            warnings.append(
                f"The system has frequencies up to about {frequency:.3g}, and resolving them would "
                f"take {parts * _LEAST_INTERVALS + 1} delays. Only {_LEAST_INTERVALS + 1} are "
                "given, so do not interpolate between them. List the delays that you need, or "
                "write H in a rotating frame."
            )
            parts = 1
        values = np.linspace(min(values[0], 0), max(values[0], 0), parts * _LEAST_INTERVALS + 1)
    is_required = np.arange(len(values)) % parts == 0
    gaps = np.diff(values)
    wide = np.flatnonzero(with_checks & (values[:-1] >= 0) & (gaps > (1 + 1e-9) * spacing))
    # Each check divides its interval in another irrational ratio, so that no frequency can have
    # the phase of its alias at all of them.
    checks = values[wide] + gaps[wide] * (0.2 + 0.6 * ((wide + 1) * _GOLDEN_RATIO % 1))
    return DelayPlan(
        np.insert(values, wide + 1, checks),
        np.insert(is_required, wide + 1, False),
        np.insert(np.zeros(len(values), dtype=bool), wide + 1, True),
        frequency,
        warnings,
    )
