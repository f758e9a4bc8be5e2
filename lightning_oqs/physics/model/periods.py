"""The common period of a system's envelopes, and their means over it."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from lightning_oqs.physics.model.drives import Drive, Weights
from lightning_oqs.physics.model.envelopes import Pulse

_MOST_REPEATS = 32  # of the longest period, within the common one
_EQUAL_WITHIN = 1e-9
_POINTS = 4093  # for the midpoint rule over one period


def period_of(drives: Sequence[Drive]) -> float | None:
    """The least time after which all envelopes repeat, or None if there is no envelope."""
    periods = {}
    for drive in drives:
        if drive.envelope is not None:
            period = drive.envelope.repeats_after if isinstance(drive.envelope, Pulse) else None
            if period is None:
                raise ValueError(
                    f".system.{drive.key}.envelope: a steady state has constant terms, or periodic "
                    "ones; remove it, or use a `sine`, or a `square` or `table` with a `period`"
                )
            periods[drive.key] = period
    if not periods:
        return None
    slowest, repeats = max(periods, key=periods.__getitem__), 1
    for key, period in periods.items():
        ratio = periods[slowest] / period
        near = Fraction(ratio).limit_denominator(_MOST_REPEATS)
        repeats = math.lcm(repeats, near.denominator)
        if abs(near - ratio) > _EQUAL_WITHIN * ratio or repeats > _MOST_REPEATS:
            raise ValueError(
                f".system.{key}.envelope: its period, {period:.10g}, and that of {slowest}, "
                f"{periods[slowest]:.10g}, do not repeat together, so there is no steady cycle; "
                "give a simple ratio in full digits, as in `2*pi/3`, or use `task: dynamics`"
            )
    return repeats * periods[slowest]


def mean_weights(drives: Sequence[Drive], power: int = 1) -> np.ndarray:
    """The mean of each drive's weight^`power` over the period. A constant drive has 1."""
    if (period := period_of(drives)) is None:
        return np.ones(len(drives))
    weights = Weights(drives)
    corners = [
        time
        for drive in weights.varying
        if isinstance(pulse := drive.envelope, Pulse)
        for time in pulse.in_each_period([*pulse.edges(), *pulse.times], 0.0, period, drive.key)
    ]
    ends = np.union1d(np.linspace(0, period, _POINTS), np.clip(corners, 0, period))
    at_middles = weights.of(weights.envelopes((ends[1:] + ends[:-1]) / 2))
    return np.diff(ends) @ at_middles**power / period
