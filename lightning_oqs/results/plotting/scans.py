"""Pictures of a scan: its curves or phase diagrams, their derivatives, and their course in time."""

from typing import TYPE_CHECKING, Any

import numpy as np

from lightning_oqs.notebook import new_figure
from lightning_oqs.results.curves import Curves
from lightning_oqs.results.plotting.plots import add_warnings
from lightning_oqs.results.plotting.tables import TablePicture
from lightning_oqs.results.scans import Columns, at_rows, shape_of
from lightning_oqs.results.selection import requested_first

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMES = 6
_MOST_CUTS, _MOST_MAPS = 5, 3  # curves in one panel, and values of a third parameter


def plot_scan(result: Curves) -> "Figure":
    """The parts of `scan_pictures`, below one another."""
    pictures = scan_pictures(result)
    widths, heights = zip(*(picture.size for picture in pictures.values()), strict=True)
    figure = new_figure(max(widths), 0.6 + sum(heights))
    parts: Any = figure.subfigures(len(pictures), height_ratios=heights, squeeze=False)
    for part, (title, picture) in zip(parts[:, 0], pictures.items(), strict=True):
        picture.draw(part).suptitle(title)
    return add_warnings(figure, result)


def scan_pictures(result: Curves) -> dict[str, TablePicture]:
    """By their titles. All but the last are for the last time or the steady state."""
    summary, keys = result.summary, list(result.summary["scan"])
    last = _with_exact(at_rows(result.scan, summary, [-1]), summary)
    is_steady, names = summary["task"] == "steady_state", list(summary["observables"])
    when = "In the steady state" if is_steady else f"At time {last['time'][0]:g}"
    axes, chosen = summary.get("axes", {}), requested_first(names, _MOST_NAMES)

    def picture(table: Columns, along: list[str], shown: list[str], most: int) -> TablePicture:
        others = [key for key in keys if key not in along]
        return TablePicture(*_cuts(table, others, most), along, axes, shown)

    if len(keys) == 1:
        wanted = {*keys, *(name + part for name in names for part in ("", "_err", "_exact"))}
        values = {name: own for name, own in last.items() if name in wanted}
        pictures = {when: TablePicture(values, None, keys, axes)}
    else:
        pictures = {when: picture(last, keys[:2], chosen, _MOST_MAPS)}
        pictures["Along some lines"] = picture(last, keys[:1], chosen, _MOST_CUTS)
    for key in keys:
        derivatives = [f"{name}_by_{key}" for name in chosen]
        pictures[f"Derivatives by {key}"] = picture(last, [key], derivatives, _MOST_CUTS)
    if len(result.scan["time"]) > np.prod(shape_of(summary)):
        pictures["Against time"] = picture(result.scan, ["time"], chosen, _MOST_CUTS)
    return pictures


def _cuts(table: Columns, keys: list[str], most: int) -> tuple[Columns, np.ndarray | None]:
    """The rows at up to `most` points on a diagonal through the `keys`, and their labels."""
    if not keys:
        return table, None
    points = np.transpose([table[key] for key in keys])
    grids = map(np.unique, points.T)
    wanted = np.transpose([g[np.linspace(0, len(g) - 1, most).round().astype(int)] for g in grids])
    rows = np.flatnonzero((points[:, None] == wanted).all(2).any(1))
    labels = [", ".join(map("{} = {:g}".format, keys, point)) for point in points[rows]]
    return {name: own[rows] for name, own in table.items()}, np.array(labels)


def _with_exact(last: dict[str, np.ndarray], summary: dict[str, Any]) -> dict[str, np.ndarray]:
    """With QuTiP's values as `NAME_exact`, which is NaN at the points that it has not solved."""
    for member in summary.get("exact", {}).get("members", []) * ("averaged" not in summary):
        is_there = np.all([np.isclose(last[k], x) for k, x in member["parameters"].items()], 0)
        for name, value in member["last"].items():
            last.setdefault(f"{name}_exact", np.full(len(is_there), np.nan))[is_there] = value
    return last
