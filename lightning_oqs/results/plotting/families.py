"""The columns of a result, grouped by observable for a picture."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from lightning_oqs.physics.observables.standard import is_standard
from lightning_oqs.results.curves import Curves
from lightning_oqs.results.labels import in_units_of_pi
from lightning_oqs.results.plotting.maps import spanned_axes
from lightning_oqs.results.selection import group_columns

LEAST_FOR_A_MAP = 4
_LEAST_WAVE_VECTORS = 7  # Fewer are picked by the user, and do not cover the Brillouin zone.
_MOST_TICKS = 8
_COORDINATES = {
    "site": ("x", "y", "z"),
    "k": ("$k_x$", "$k_y$", "$k_z$"),
    "displacement": ("Δx", "Δy", "Δz"),
    "pair": ("site i", "site j"),
    "distance": ("distance",),
    "direction": ("azimuth φ (°)", "polar angle θ (°)"),
}


class Family(NamedTuple):
    """The columns of one observable.

    Attributes:
        title: Its name.
        names: Its columns.
        axis: Its kind of axis in result.json, such as `site`. It is `column` if the columns are
            only numbered, and empty if they have no order.
        points: `[columns, coordinates]`, where they lie along the axis.
        scale: The order of magnitude that its values can reach.
        ticks: For the axis `column`, the text of each point.
        axis_title: What the axis is called, in place of the name of its coordinate.
    """

    title: str
    names: list[str]
    axis: str = ""
    points: np.ndarray = np.zeros((0, 1))
    scale: float = 1.0
    ticks: tuple[str, ...] = ()
    axis_title: str = ""

    @property
    def is_map(self) -> bool:
        """Whether it has too many columns to draw each as a curve against time."""
        least = _LEAST_WAVE_VECTORS if self.axis == "k" else LEAST_FOR_A_MAP
        return bool(self.axis) and len(self.names) >= least

    @property
    def is_plane(self) -> bool:
        return self.is_map and len(spanned_axes(self.points)) > 1

    def coordinate(self, number: int) -> str:
        return self.axis_title or _COORDINATES[self.axis][number]

    def mark(self, axis: Any, number: int, most_ticks: int = _MOST_TICKS) -> None:
        """Name a matplotlib axis after a coordinate, and give it suitable ticks."""
        from matplotlib.ticker import MaxNLocator, MultipleLocator

        places = self.points[:, number]
        axis.set_label_text(self.coordinate(number))
        if self.ticks:
            step = math.ceil(len(places) / most_ticks)
            axis.set_ticks(places[::step], self.ticks[::step])
        elif self.axis == "k":
            least = (np.ptp(places) or 1.0) / np.pi / most_ticks
            axis.set_major_locator(MultipleLocator(np.pi * 2.0 ** math.ceil(math.log2(least))))
            axis.set_major_formatter(lambda value, _: in_units_of_pi(value))
        elif self.axis == "direction":
            least = (np.ptp(places) or 1.0) / 90 / most_ticks
            axis.set_major_locator(MultipleLocator(90 * 2.0 ** math.ceil(math.log2(least))))
        elif (places == places.round()).all():
            axis.set_major_locator(MaxNLocator(most_ticks, integer=True, steps=[1, 2, 5, 10]))


def families_of(result: Curves) -> list[Family]:
    """The requested observables in their order, and then the standard columns."""
    axes, is_two_time = result.summary.get("axes", {}), result.summary["task"] == "two_time"
    groups = group_columns(sorted(result.values, key=is_standard), axes)
    return [
        _on_axis(title, axes[title], is_two_time) if has_axis else _without_axis(title, names)
        for (title, has_axis), names in groups.items()
    ]


def _on_axis(title: str, axis: Mapping[str, Any], is_two_time: bool) -> Family:
    """The sites of a two-time correlation are put in a row, to leave an axis for its delays."""
    points, sites = np.array(axis["points"], dtype=float), axis.get("sites", [])
    family = Family(title, axis["columns"], axis["axis"], points, axis.get("scale", 1.0))
    if is_two_time:
        return _in_a_row(family, "site", [*map(str, sites)]) if sites else family._replace(axis="")
    if family.axis == "placement":
        return _in_a_row(family, "sites", ["-".join(map(str, at)) for at in axis["points"]])
    if family.axis == "direction":
        x, y, z = points.round(12).T + 0.0
        angles = np.degrees([np.arctan2(y, x) % (2 * np.pi), np.arccos(z)])
        return family._replace(points=angles.T.round(6))
    is_numbered = family.axis == "site" and np.array_equal(points.ravel(), sites)
    is_scalar_k = family.axis == "k" and points.shape[1] == 1
    return family._replace(axis_title=family.axis if is_numbered or is_scalar_k else "")


def _without_axis(title: str, names: list[str]) -> Family:
    """Results of earlier formats name no axes, so numbered columns are drawn in their order."""
    family = Family(title, names)
    return _in_a_row(family, "column", names) if all(n[-1].isdigit() for n in names) else family


def _in_a_row(family: Family, axis_title: str, ticks: list[str]) -> Family:
    points = np.arange(len(ticks), dtype=float)[:, None]
    return family._replace(axis="column", points=points, ticks=tuple(ticks), axis_title=axis_title)
