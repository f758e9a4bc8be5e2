"""A table with a row for each of several runs or points, as a file and as text."""

import csv
import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lightning_oqs.results.labels import column_labels
from lightning_oqs.results.scans import Columns
from lightning_oqs.results.selection import Axes, requested_first, table_entries
from lightning_oqs.storage.files import write_atomically

_MOST_PRINTED = 6


def columns_of(rows: Sequence[Mapping[str, Any]]) -> dict[str, np.ndarray]:
    """The table by columns, with `warnings` last. A number that a row lacks is NaN."""
    names = sorted(dict.fromkeys(name for row in rows for name in row), key="warnings".__eq__)
    return {name: np.array([row.get(name, math.nan) for row in rows]) for name in names}


def write_table(path: Path, columns: Columns) -> None:
    text = io.StringIO()
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    csv.writer(text, lineterminator="\n").writerows([list(columns), *rows])
    write_atomically(path, text.getvalue().encode())


def format_table(columns: Columns, keys: list[str], axes: Axes) -> list[str]:
    """A header and a line for each row. An observable with many columns shows their range."""
    groups, places = table_entries(measured_names(columns), axes), column_labels({"axes": axes})
    table = [[key, *(f"{value:.12g}" for value in columns[key])] for key in keys]
    table += [[key, *columns[key]] for key in ("size", "leg") if key in columns]
    for title in requested_first(list(groups), _MOST_PRINTED):
        values, errors = (stacked(columns, groups[title], suffix) for suffix in ("", "_err"))
        header = f"{title} at {places[title]}" if title in places else title
        table.append([header, *map(_cell, values, errors)])
    widths = [max(map(len, column)) for column in table]
    return ["  ".join(map(str.rjust, row, widths)) for row in zip(*table, strict=True)]


def _cell(values: np.ndarray, errors: np.ndarray) -> str:
    if np.isnan(values).all():
        return "-"
    text = f"{np.nanmin(values):+.4f}" + f" to {np.nanmax(values):+.4f}" * (len(values) > 1)
    return f"{text} ± {np.nanmax(errors):.4f}"


def measured_names(columns: Columns) -> list[str]:
    return [name for name in columns if f"{name}_err" in columns]


def stacked(columns: Columns, names: list[str], suffix: str) -> np.ndarray:
    """The columns `name + suffix` as one array, `[rows, names]`."""
    return np.transpose([columns[name + suffix] for name in names])
