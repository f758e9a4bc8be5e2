"""Which columns of several runs a short summary or a plot shows, and in what order."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from lightning_oqs.physics.observables.observable import SPINS

# The section `axes` of result.json: for each observable its `axis`, `columns` and `points`.
Axes = Mapping[str, Mapping[str, Any]]

_FEW_COLUMNS = 3


def grouped(names: Sequence[str], axes: Axes) -> dict[str, list[str]]:
    """The columns under their titles. Only an observable with many columns forms one group."""
    titles = {
        name: title
        for title, axis in axes.items()
        if len(axis["columns"]) > _FEW_COLUMNS and title not in names
        for name in axis["columns"]
    }
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(titles.get(name, name), []).append(name)
    return groups


def requested_first(names: Sequence[str], most: int) -> list[str]:
    """Up to `most` names: those that were asked for, and then sx, sy and sz if all three fit.

    If there are too many, the first column of every observable is chosen before any second one.
    """
    counts: Counter[str] = Counter()
    ranks = {}
    for name in (name for name in names if name not in SPINS):
        counts[observable := re.sub(r"(_\d+|_[xyz]{1,2})+$", "", name)] += 1
        ranks[name] = counts[observable]
    chosen = set(sorted(ranks, key=ranks.__getitem__)[:most])
    requested = [name for name in ranks if name in chosen]
    return [*requested, *SPINS] if len(requested) + len(SPINS) <= most else requested


def common_axes(all_axes: Iterable[Axes]) -> dict[str, Mapping[str, Any]]:
    """The longest axis of each observable, unless a column has other meanings in other runs.

    That happens in a sweep of the size, for example to the wave vectors of the whole zone.
    """
    by_title: dict[str, list[Mapping[str, Any]]] = {}
    for axes in all_axes:
        for title, axis in axes.items():
            by_title.setdefault(title, []).append(axis)
    common = {}
    for title, found in by_title.items():
        longest = max(found, key=lambda axis: len(axis["columns"]))
        meanings = _meanings(longest)
        if all(_meanings(axis).items() <= meanings.items() for axis in found):
            common[title] = longest
    return common


def _meanings(axis: Mapping[str, Any]) -> dict[str, Any]:
    return dict(zip(axis["columns"], axis.get("sites", axis["points"]), strict=True))
