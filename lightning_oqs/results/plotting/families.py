"""The columns of a result, grouped by observable for a picture."""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from lightning_oqs.physics.observables.observable import SPINS
from lightning_oqs.results.curves import Curves
from lightning_oqs.results.labels import in_units_of_pi
from lightning_oqs.results.plotting.maps import spanned_axes

LEAST_FOR_A_MAP = 4
_LEAST_WAVE_VECTORS = 7  # Fewer are chosen ones, and make no picture of the zone.
_MOST_TICKS = 8
_COORDINATES = {
    "site": ("x", "y", "z"),
    "k": ("$k_x$", "$k_y$", "$k_z$"),
    "displacement": ("Δx", "Δy", "Δz"),
    "pair": ("site i", "site j"),
    "distance": ("distance",),
}


class Family(NamedTuple):
    """The columns of one observable.

    Attributes:
        title: Its name.
        names: Its columns.
        axis: That of result.json; or `column` for columns in a row, or "" if they have no order.
        points: `[columns, coordinates]`, where they lie along the axis.
        scale: The size of a large value.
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
        """Whether it has too many columns for a curve against time each."""
        least = _LEAST_WAVE_VECTORS if self.axis == "k" else LEAST_FOR_A_MAP
        return bool(self.axis) and len(self.names) >= least

    @property
    def is_plane(self) -> bool:
        return self.is_map and len(spanned_axes(self.points)) > 1

    def coordinate(self, number: int) -> str:
        return self.axis_title or _COORDINATES[self.axis][number]

    def mark(self, axis: Any, number: int, most_ticks: int = _MOST_TICKS) -> None:
        """Name a matplotlib axis after a coordinate, and give it ticks that suit this."""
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
        elif (places == places.round()).all():
            axis.set_major_locator(MaxNLocator(most_ticks, integer=True, steps=[1, 2, 5, 10]))


def families_of(result: Curves) -> list[Family]:
    """The requested observables in their order, and then sx, sy and sz."""
    is_two_time = result.summary["task"] == "two_time"
    axes = result.summary.get("axes", {})
    placed = {name: title for title, found in axes.items() for name in found["columns"]}
    groups: dict[tuple[str, bool], list[str]] = {}
    for name in sorted(result.values, key=SPINS.__contains__):
        groups.setdefault((placed.get(name) or _title(name), name in placed), []).append(name)
    return [
        _on_axis(title, axes[title], is_two_time) if has_axis else _by_names(title, names)
        for (title, has_axis), names in groups.items()
    ]


def _title(name: str) -> str:
    stem = re.sub(r"_[xyz]{2}$", "_ab", re.sub(r"_(\d+|[xyz])$", "", name))
    return "site average" if name in SPINS else stem


def _on_axis(title: str, found: dict[str, Any], is_two_time: bool) -> Family:
    """A two-time correlation is drawn against its delays, wherever its sites lie."""
    points, sites = np.array(found["points"], dtype=float), found.get("sites", [])
    family = Family(title, found["columns"], found["axis"], points, found.get("scale", 1.0))
    if is_two_time:
        return _in_a_row(family, "site", [*map(str, sites)]) if sites else family._replace(axis="")
    if family.axis == "placement":
        return _in_a_row(family, "sites", ["-".join(map(str, at)) for at in found["points"]])
    if family.axis == "site" and np.array_equal(points.ravel(), sites):
        return family._replace(axis_title="site")
    return (
        family._replace(axis_title="k") if family.axis == "k" and points.shape[1] == 1 else family
    )


def _by_names(title: str, names: list[str]) -> Family:
    """Results of earlier formats name no axes, and are grouped by the numbers in their names."""
    family = Family(title, names)
    if not all(name[-1].isdigit() for name in names):
        return family
    return _in_a_row(family, "column", names)


def _in_a_row(family: Family, axis_title: str, ticks: list[str]) -> Family:
    points = np.arange(len(ticks), dtype=float)[:, None]
    return family._replace(axis="column", points=points, ticks=tuple(ticks), axis_title=axis_title)
