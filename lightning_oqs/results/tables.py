"""A table with a row for each of several runs, and its picture."""

import csv
import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lightning_oqs.errors import InputError
from lightning_oqs.notebook import new_figure
from lightning_oqs.results.maps import Colours, draw_cells
from lightning_oqs.results.plots import draw_curve, keep_noise_small
from lightning_oqs.storage.files import write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 12
_PANELS_IN_ROW = 3

Columns = Mapping[str, np.ndarray]


def columns_of(rows: Sequence[Mapping[str, Any]]) -> dict[str, np.ndarray]:
    """A number that a row lacks is NaN."""
    names = sorted(dict.fromkeys(name for row in rows for name in row), key="warnings".__eq__)
    return {name: np.array([row.get(name, math.nan) for row in rows]) for name in names}


def write_table(path: Path, columns: Columns) -> None:
    text = io.StringIO()
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    csv.writer(text, lineterminator="\n").writerows([list(columns), *rows])
    write_atomically(path, text.getvalue().encode())


def plot_table(columns: Columns, keys: list[str], names: Sequence[str] | None = None) -> "Figure":
    """A panel for each name: a curve for each size and leg, or with two keys a map for each."""
    known = [name for name in columns if f"{name}_err" in columns]
    if not known or set(names or ()) - set(known):
        raise InputError(f"names: {names} is not among the finished columns, {known[:20]}")
    names = names or _first_of(known)
    parts = [columns[key] for key in ("size", "leg") if key in columns and keys != ["spins"]]
    labels = np.array([", ".join(part[k] for part in parts) for k in range(len(columns[keys[0]]))])
    lines = {label: np.flatnonzero(labels == label) for label in dict.fromkeys(labels.tolist())}
    count = len(names) * (len(lines) if len(keys) == 2 else 1)
    width = len(lines) if len(keys) == 2 and len(lines) > 1 else min(count, _PANELS_IN_ROW)
    height = math.ceil(count / width)
    figure = new_figure(4.2 * width, 3.2 * height)
    panels = (figure.add_subplot(height, width, 1 + k) for k in range(count))
    for name in names:
        if len(keys) == 1:
            _draw_lines(next(panels), columns, keys[0], name, lines)
            continue
        values, errors = columns[name], columns[f"{name}_err"]
        colours, points = Colours(values, errors, scale=1.0), np.c_[*(columns[k] for k in keys)]
        for label, rows in lines.items():
            panel = next(panels)
            cells = draw_cells(
                panel, points[rows], colours.shown[rows], colours.style, is_grid=True
            )
            figure.colorbar(cells, ax=panel, label=f"{name}, errors to {np.nanmax(errors):.1g}")
            panel.set(xlabel=keys[0], ylabel=keys[1], title=label)
    return figure


def _first_of(names: list[str]) -> list[str]:
    """Values and susceptibilities get half of the panels each."""
    responses = [name for name in names if name.removeprefix("chi_") in set(names) - {name}]
    responses = responses[: _MOST_PANELS // 2]
    others = [name for name in names if name not in responses]
    return [*others[: _MOST_PANELS - len(responses)], *responses]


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
