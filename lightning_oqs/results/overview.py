"""The last or steady values of a result, as the rows of a short table."""

from typing import Any, NamedTuple

import numpy as np

from lightning_oqs.physics.observables.standard import is_standard
from lightning_oqs.results.labels import column_labels
from lightning_oqs.results.selection import group_columns
from lightning_oqs.results.state import Estimate

_MOST_ROWS = 24  # of the requested observables


class Row(NamedTuple):
    """A column with its value and its place, such as a site; or an observable with its range."""

    name: str
    value: str
    place: str = ""

    def __str__(self) -> str:
        head = f"{self.name} = {self.value}" if self.name else self.value
        return f"{head}  {self.place}".rstrip()


def overview(final: dict[str, Estimate], summary: dict[str, Any]) -> list[Row]:
    """The requested observables in their order, and then the standard columns.

    Where there are too many columns, the observables with the most show only their range.
    """
    labels, requested = column_labels(summary), [name for name in final if not is_standard(name)]
    places = {name: f"at {label}" for name, label in labels.items()}
    rows = {name: Row(name, str(final[name]), places.get(name, "")) for name in requested}
    groups = group_columns(requested, summary.get("axes", {}))
    for (title, has_axis), columns in sorted(groups.items(), key=lambda item: -len(item[1])):
        if len(rows) > _MOST_ROWS and has_axis and len(columns) > 1:
            rows[columns[0]] = _range(title, {name: final[name] for name in columns}, labels)
            for name in columns[1:]:
                del rows[name]
    shown = list(rows.values())
    if (more := len(shown) - _MOST_ROWS) > 0:
        shown[-more:] = [Row("", f"and {more} more")]
    return shown + [Row(name, str(final[name])) for name in filter(is_standard, final)]


def _range(title: str, columns: dict[str, Estimate], labels: dict[str, str]) -> Row:
    values, errors = map(np.array, zip(*columns.values(), strict=True))
    if np.iscomplexobj(values):
        title, values = f"|{title}|", np.abs(values)
    least, largest = (labels[list(columns)[k]] for k in (values.argmin(), values.argmax()))
    return Row(
        title,
        f"{values.min():+.4f} to {values.max():+.4f}, errors up to {errors.max():.4f}",
        f"({len(values)} values; least at {least}; largest at {largest})",
    )
