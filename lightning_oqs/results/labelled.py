"""A result as xarray's and pandas's objects, with named axes."""

from typing import TYPE_CHECKING, Any

import numpy as np

from lightning_oqs.results.curves import Curves
from lightning_oqs.results.scans import by_time

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import Dataset

_DESCRIBED = ("task", "accuracy", "steps", "after", "period")
_DIAGNOSTICS = ("loss", "network_error")


def _claim(name: str, taken: set[str]) -> str:
    """Add the name to those `taken`, with as many trailing underscores as make it new."""
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def _parts(result: Curves, column: str) -> dict[str, np.ndarray]:
    """A column, its errors, and any steady value with its error, by the suffix of their names."""
    if result.scan:
        kinds = ["", *(f"_by_{name}" for name in result.summary["scan"])]
        return {
            kind + suffix: result.scan[column + kind + stored]
            for kind in kinds
            for suffix, stored in (("", ""), ("_error", "_err"))
        }
    parts = {
        "": result.values[column],
        "_error": result.total_errors[column],
        "_sampling_error": result.errors[column],
    }
    if result.summary["task"] == "steady_state":
        final = result.summary["observables"][column]
        parts |= {"_steady": np.array(final["value"]), "_steady_error": np.array(final["error"])}
    return parts


def _leading_axes(result: Curves) -> dict[str, np.ndarray]:
    """The axes along which a column runs: the time, and any scanned parameters."""
    if not result.scan:
        return {"time": result.times}
    axes = {name: np.array(points) for name, points in result.summary["scan"].items()}
    times = by_time(result.scan, result.summary)["time"][:, 0]
    return axes if result.summary["task"] == "steady_state" else {"time": times, **axes}


def _attributes(result: Curves) -> dict[str, Any]:
    """Only numbers and text, which a NetCDF file can hold."""
    summary = result.summary
    found = {key: summary[key] for key in _DESCRIBED if summary.get(key) is not None}
    found |= {key: int(summary[key]) for key in ("companion", "converged") if key in summary}
    return found | {"warnings": "\n".join(result.warnings)}


def to_dataframe(result: Curves) -> "DataFrame":
    import pandas as pd

    taken, columns = set(result.values), {}
    for column in result.values:
        for suffix, part in _parts(result, column).items():
            columns[_claim(column + suffix, taken) if suffix else column] = part
    if result.scan:
        keys = pd.DataFrame({name: result.scan[name] for name in _leading_axes(result)})
        frame = pd.DataFrame(columns, index=keys.set_index(list(keys)).index)
    else:
        columns |= {_claim(name, taken): getattr(result, name) for name in _DIAGNOSTICS}
        frame = pd.DataFrame(columns, index=pd.Index(result.times, name="time"))
    frame.attrs = _attributes(result)
    return frame


def to_xarray(result: Curves) -> "Dataset":
    import xarray as xr

    from lightning_oqs.results.netcdf import ComplexDataset

    families = result.summary.get("axes", {})
    on_an_axis = {column for family in families.values() for column in family["columns"]}
    alone = [column for column in result.values if column not in on_an_axis]
    taken = set(alone)  # The user's columns keep their names.
    titles = {title: _claim(title, taken) for title in families}
    leading = {_claim(name, taken): own for name, own in _leading_axes(result).items()}
    variables: dict[str, Any] = {}
    coordinates: dict[str, Any] = {name: (name, own) for name, own in leading.items()}

    def add(name: str, suffix: str, values: np.ndarray, axes: list[str]) -> None:
        if values.ndim > len(axes):
            values = values.reshape(*map(len, leading.values()), *values.shape[1:])
            axes = [*leading, *axes]
        variables[_claim(name + suffix, taken) if suffix else name] = axes, values

    for column in alone:
        for suffix, part in _parts(result, column).items():
            add(column, suffix, part, [])
    for kind in dict.fromkeys(map(_kind, families.values())):
        own = {titles[title]: found for title, found in families.items() if _kind(found) == kind}
        axis = _Axis(kind, list(own.values()))
        labelled = axis.coordinates()
        free = {name: _claim(name, taken) for name in labelled}
        dimensions = [free[name] for name in axis.dimensions]
        for name, (along, labels) in labelled.items():
            coordinates[free[name]] = free[along], labels
        for title, family in own.items():
            parts = [_parts(result, column) for column in family["columns"]]
            for suffix in parts[0]:
                values = np.stack([part[suffix] for part in parts], -1)
                add(title, suffix, axis.spread(family, values), dimensions)
    if not result.scan:
        (time,) = leading
        variables |= {_claim(name, taken): ([time], getattr(result, name)) for name in _DIAGNOSTICS}
        meaning = {"long_name": "delay"} if result.summary["task"] == "two_time" else {}
        coordinates[time] = time, result.times, meaning
    is_complex = any(map(np.iscomplexobj, result.values.values()))
    kind_of_dataset = ComplexDataset if is_complex else xr.Dataset
    return kind_of_dataset(variables, coordinates, _attributes(result))


def columns_of_pairs(pairs: np.ndarray) -> np.ndarray:
    """`[n, n]`: the number of each pair's column. A symmetric matrix has them only for i ≤ j."""
    numbers = np.zeros((pairs.max() + 1,) * 2, dtype=int)
    numbers[*pairs.T[::-1]] = numbers[*pairs.T] = range(len(pairs))
    return numbers


def _kind(family: dict[str, Any]) -> str:
    """The kind of axis. Earlier results hold the positions of sites, but not their numbers."""
    return "position" if family["axis"] == "site" and "sites" not in family else family["axis"]


class _Axis:
    """An axis with the points of several observables. One that lacks a point has NaN there."""

    def __init__(self, kind: str, families: list[dict[str, Any]]) -> None:
        self._kind = kind
        self._points = {
            key: point
            for family in families
            for key, point in zip(self._keys(family), family["points"], strict=True)
        }
        if kind != "placement" and all(len(key) == 1 for key in self._points):
            self._points = dict(sorted(self._points.items()))
        self.dimensions = ["site_i", "site_j"] if kind == "pair" else [kind]

    def _keys(self, family: dict[str, Any]) -> list[tuple[float, ...]]:
        if self._kind == "site":
            return [(site,) for site in family["sites"]]
        return [tuple(point) for point in family["points"]]

    def coordinates(self) -> dict[str, tuple[str, np.ndarray]]:
        """For each of xarray's coordinates, the dimension that it lies along, and its labels."""
        kind = self._kind
        if kind == "placement":
            return {kind: (kind, np.array(["-".join(map(str, key)) for key in self._points]))}
        keys, points = np.array(list(self._points)), np.array(list(self._points.values()))
        if kind == "pair":
            return {name: (name, np.arange(keys.max() + 1)) for name in self.dimensions}
        found = {kind: (kind, keys[:, 0] if keys.shape[1] == 1 else np.arange(len(keys)))}
        if kind == "site" or points.shape[1] > 1:
            found |= {f"{kind}_{x}": (kind, c) for x, c in zip("xyz", points.T, strict=False)}
        return found

    def spread(self, family: dict[str, Any], values: np.ndarray) -> np.ndarray:
        """`[..., columns]` becomes `[..., points]`, or for pairs `[..., n, n]`."""
        keys, rest = self._keys(family), values.shape[:-1]
        if self._kind == "pair":
            return values[..., columns_of_pairs(np.array(keys))]
        places = {key: place for place, key in enumerate(self._points)}
        spread = np.full((*rest, len(places)), np.nan, values.dtype)
        spread[..., [places[key] for key in keys]] = values
        return spread
