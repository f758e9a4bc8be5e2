"""The picture of a table that has a row for each of several runs or points."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from lightning_oqs.errors import InputError
from lightning_oqs.notebook import new_figure
from lightning_oqs.results.labels import column_labels
from lightning_oqs.results.plotting.maps import Colours, draw_cells
from lightning_oqs.results.plotting.plots import draw_curve, keep_noise_small
from lightning_oqs.results.scans import Columns
from lightning_oqs.results.selection import Axes, requested_first, table_entries
from lightning_oqs.results.tables import measured_names, stacked

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 12
_PANELS_IN_ROW = 3
_MOST_PROFILES = 8  # in one panel
_PROFILE_AXES = ("site", "placement", "distance")


def plot_table(
    columns: Columns, keys: list[str], axes: Axes, names: Sequence[str] | None = None
) -> "Figure":
    """A `TablePicture` with a line for each size and leg, the way forth or back in a loop."""
    parts = [columns[key] for key in ("size", "leg") if key in columns and keys != ["spins"]]
    labels = np.array([", ".join(own) for own in zip(*parts, strict=True)]) if parts else None
    picture = TablePicture(columns, labels, keys, axes, names)
    return picture.draw(new_figure(*picture.size))


class TablePicture:
    """A panel for each name: a curve for each label of the rows, or with two keys a map for each.

    Without `names` the requested observables come first. With one key, an observable along the
    sites or the distances is then drawn as its profiles, in a panel for each label.

    Attributes:
        size: The width and the height that it needs, in inches.
    """

    def __init__(
        self,
        columns: Columns,
        labels: np.ndarray | None,
        keys: list[str],
        axes: Axes,
        names: Sequence[str] | None = None,
    ) -> None:
        self._columns, self._keys, self._axes, known = columns, keys, axes, measured_names(columns)
        if not known or set(names or ()) - set(known):
            raise InputError(f"names: {names} is not among the finished columns, {known[:20]}")
        profiles = {t: a for t, a in axes.items() if a["axis"] in _PROFILE_AXES and len(keys) == 1}
        self._groups = table_entries(known, {} if names else profiles)
        labels = np.full(len(columns[keys[0]]), "") if labels is None else labels
        self._lines = {own: np.flatnonzero(labels == own) for own in dict.fromkeys(labels.tolist())}
        self._panels = [
            (name, label)
            for name in names or requested_first(list(self._groups), _MOST_PANELS)
            for label in (self._lines if len(keys) == 2 or len(self._groups[name]) > 1 else [""])
        ]
        has_several_maps = len(keys) == 2 and len(self._lines) > 1
        width = len(self._lines) if has_several_maps else min(len(self._panels), _PANELS_IN_ROW)
        self._shape = math.ceil(len(self._panels) / width), width
        self.size = 4.2 * width, 3.2 * self._shape[0]

    def draw(self, figure: Any) -> Any:
        """Draw into a figure or a subfigure, and return that."""
        columns, keys, lines = self._columns, self._keys, self._lines
        places = column_labels({"axes": self._axes})
        for number, (name, label) in enumerate(self._panels, 1):
            panel = figure.add_subplot(*self._shape, number)
            panel.set_title(", ".join(filter(None, [places.get(name), label])), fontsize="medium")
            if len(keys) == 2:
                _draw_map(panel, columns, keys, name, lines[label])
            elif len(self._groups[name]) > 1:
                _draw_profiles(panel, columns, keys[0], name, self._axes[name], lines[label])
            else:
                _draw_lines(panel, columns, keys[0], name, lines)
        return figure


def _draw_map(panel: Any, columns: Columns, keys: list[str], name: str, rows: np.ndarray) -> None:
    values, errors = columns[name], columns[f"{name}_err"]
    colours, points = Colours(values, errors, scale=1.0), np.c_[*(columns[key] for key in keys)]
    cells = draw_cells(panel, points[rows], colours.shown[rows], colours.style, is_grid=True)
    panel.figure.colorbar(cells, ax=panel, label=f"{name}, errors to {np.nanmax(errors):.1g}")
    panel.set(xlabel=keys[0], ylabel=keys[1])


def _draw_profiles(
    panel: Any, columns: Columns, key: str, title: str, axis: Mapping[str, Any], rows: np.ndarray
) -> None:
    """Of many rows, evenly spaced ones from the first to the last are drawn."""
    numbers = np.array(axis.get("sites") or [int(n.rpartition("_")[2]) for n in axis["columns"]])
    x, names = np.sort(numbers), [axis["columns"][k] for k in numbers.argsort()]
    values, errors = (stacked(columns, names, suffix) for suffix in ("", "_err"))
    rows = rows[np.argsort(columns[key][rows])]
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, _MOST_PROFILES).round().astype(int))]
    for row in rows:
        draw_curve(panel, x, values[row], errors[row], f"{columns[key][row]:.6g}")
    if all(f"{name}_exact" in columns for name in names):
        exact = stacked(columns, names, "_exact")[rows]
        panel.plot(np.tile(x, len(rows)), exact.ravel(), "kx", label="QuTiP")
    panel.set(xlabel=axis["axis"], ylabel=title)
    panel.xaxis.get_major_locator().set_params(integer=True)
    keep_noise_small(panel, errors[rows])
    panel.legend(title=key, fontsize="small", title_fontsize="small", ncols=2)


def _draw_lines(
    panel: Any, columns: Columns, key: str, name: str, lines: dict[str, np.ndarray]
) -> None:
    for label, rows in lines.items():
        rows = rows[np.argsort(columns[key][rows])]
        x, y, error = (columns[column][rows] for column in (key, name, f"{name}_err"))
        draw_curve(panel, x, y, error, label)
    if f"{name}_exact" in columns:
        panel.plot(columns[key], columns[f"{name}_exact"], "kx", label="QuTiP")
    panel.set(xlabel=key, ylabel=name)
    keep_noise_small(panel, columns[f"{name}_err"])
    if any(panel.get_legend_handles_labels()[1]):
        panel.legend(fontsize="small")
