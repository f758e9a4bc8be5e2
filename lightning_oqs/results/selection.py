"""Groups the columns of a result by observable, and chooses those for a short table or a plot."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from lightning_oqs.physics.observables.standard import is_standard
from lightning_oqs.physics.sites.qubit import SPINS

# The section `axes` of result.json: for each observable its `axis`, `columns` and `points`.
Axes = Mapping[str, Mapping[str, Any]]

_FEW_COLUMNS = 3


def group_columns(names: Iterable[str], axes: Axes) -> dict[tuple[str, bool], list[str]]:
    """The columns of each observable, under its title and whether `axes` has that title.

    Columns without an axis, which in older results are all of them, are grouped by their names:
    `z_0` and `z_1` under `z`, `j_x` under `j`, `j_xy` under `j_ab`, `m_re` and `m_im` together,
    and the standard ones by their kind.
    """
    titles = {name: title for title, axis in axes.items() for name in axis["columns"]}
    groups: dict[tuple[str, bool], list[str]] = {}
    for name in names:
        stem = re.sub(r"_[xyz]{2}$", "_ab", re.sub(r"((_\d+)+|_[xyz])$", "", name))
        stem = re.sub(r"(.+)_(re|im)$", r"amplitude of \1", stem)
        if is_standard(name):
            stem = "site average" if name in SPINS else "population"
        title = titles.get(name, stem)
        groups.setdefault((title, name in titles), []).append(name)
    return groups


def table_entries(names: Sequence[str], axes: Axes) -> dict[str, list[str]]:
    """One entry for each column, but a single one for all of an observable with a long axis."""
    entries = {name: (name, [name]) for name in names}
    for (title, has_axis), columns in group_columns(names, axes).items():
        if has_axis and len(columns) > _FEW_COLUMNS and title not in names:
            entries |= dict.fromkeys(columns, (title, columns))
    return dict(entries.values())


def requested_first(names: Sequence[str], most: int) -> list[str]:
    """Up to `most` names: those that were asked for, and then the standard ones if all fit.

    If there are too many, the first column of every observable is chosen before any second one.
    """
    requested = [name for name in names if not is_standard(name)]
    groups = group_columns(requested, {}).values()
    ranks = {name: rank for columns in groups for rank, name in enumerate(columns)}
    chosen = sorted(sorted(requested, key=ranks.__getitem__)[:most], key=requested.index)
    both = [*chosen, *filter(is_standard, names)]
    return both if len(both) <= most else chosen or both[:most]


def common_axes(all_axes: Iterable[Axes]) -> dict[str, Mapping[str, Any]]:
    """The longest axis of each observable, unless a column lies at other points in other runs.

    That happens in a sweep of the size, for example to the wave vectors of the Brillouin zone.
    """
    by_title: dict[str, list[Mapping[str, Any]]] = {}
    for axes in all_axes:
        for title, axis in axes.items():
            by_title.setdefault(title, []).append(axis)
    common = {}
    for title, found in by_title.items():
        longest = max(found, key=lambda axis: len(axis["columns"]))
        if all(_places(axis).items() <= _places(longest).items() for axis in found):
            common[title] = longest
    return common


def _places(axis: Mapping[str, Any]) -> dict[str, Any]:
    return dict(zip(axis["columns"], axis.get("sites", axis["points"]), strict=True))
