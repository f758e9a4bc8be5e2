"""The table of a scan, scan.csv: a row for each point, and in dynamics for each output time."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

Columns = Mapping[str, np.ndarray]


def shape_of(summary: Mapping[str, Any]) -> tuple[int, ...]:
    """The number of points along each scanned parameter."""
    return tuple(map(len, summary["scan"].values()))


def by_time(scan: Columns, summary: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Each column as `[times, points]`."""
    return {name: own.reshape(-1, math.prod(shape_of(summary))) for name, own in scan.items()}


def at_rows(scan: Columns, summary: Mapping[str, Any], rows: Any) -> dict[str, np.ndarray]:
    """The table with only these of its times."""
    return {name: own[rows].ravel() for name, own in by_time(scan, summary).items()}
