"""Pictures of results."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lightning_oqs.notebook import new_figure, png
from lightning_oqs.physics.observables import SPINS
from lightning_oqs.results.curves import Curves
from lightning_oqs.results.maps import BLANK, Colours, draw_cells, spanned_axes
from lightning_oqs.storage.files import write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_FOR_A_MAP = 4
_LEAST_WAVE_VECTORS = 7  # Fewer are chosen ones, and make no picture of the zone.
_SNAPSHOTS = 3
_ERRORS_IN_PANEL = 20  # the least height of a panel, in typical errors
_LABELS = {
    "site": ("x", "y", "z"),
    "k": ("$k_x$", "$k_y$", "$k_z$"),
    "displacement": ("Δx", "Δy", "Δz"),
    "pair": ("site i", "site j"),
    "distance": ("distance",),
}


class _Family(NamedTuple):
    """The columns of one observable. `axis` and `points` come from result.json, if at all."""

    title: str
    names: list[str]
    axis: str = ""
    points: np.ndarray = np.zeros((0, 1))
    scale: float = 1.0

    @property
    def is_map(self) -> bool:
        least = _LEAST_WAVE_VECTORS if self.axis == "k" else _LEAST_FOR_A_MAP
        return len(self.names) >= least and self.axis != "lines"

    @property
    def is_plane(self) -> bool:
        return self.is_map and self.axis in _LABELS and len(spanned_axes(self.points)) > 1


def panels(count: int) -> tuple["Figure", list[Any]]:
    """A figure with `count` panels above one another."""
    figure = new_figure(7.5, 1.2 + 2.4 * count)
    return figure, list(figure.subplots(count, sharex=True, squeeze=False)[:, 0])


def save_png(figure: "Figure", path: Path) -> None:
    write_atomically(path, png(figure))


def draw_curve(
    axes: Any, x: np.ndarray, y: np.ndarray, error: np.ndarray, label: str, joined: bool = True
) -> None:
    if joined and len(x) > 1:
        (line,) = axes.plot(x, y, ".-", markersize=4, linewidth=1, label=label)
        axes.fill_between(x, y - error, y + error, color=line.get_color(), alpha=0.25, linewidth=0)
    else:
        axes.errorbar(x, y, error, fmt=".", markersize=4, linewidth=1, label=label)
    axes.grid(alpha=0.3)


def keep_noise_small(axes: Any, errors: np.ndarray) -> None:
    """Widen a panel that would be filled by what is only noise."""
    low, high = axes.get_ylim()
    if (missing := _ERRORS_IN_PANEL * np.nanmedian(errors) - (high - low)) > 0:
        axes.set_ylim(low - missing / 2, high + missing / 2)


def plot_result(result: Curves) -> "Figure":
    """Panels against time for the observables and the loss, and below them snapshots of planes."""
    others, planes, count = _layout(result)
    figure = new_figure(9.5 if planes else 7.5, 1.2 + 2.4 * count + 2.7 * len(planes))
    parts: Any = [figure]
    if planes:
        parts = figure.subfigures(1 + len(planes), height_ratios=[count, *[1.1] * len(planes)])
    _draw_against_time(parts[0], result, others, count)
    for part, family in zip(parts[1:], planes, strict=True):
        _draw_snapshots(part, result, family)
    _draw_warnings(figure, result)
    return figure


def plot_in_parts(result: Curves) -> tuple["Figure", list["Figure"]]:
    """The same as `plot_result`, with a figure of its own for each plane."""
    others, planes, count = _layout(result)
    curves, maps = new_figure(7.5, 1.2 + 2.4 * count), [new_figure(9.5, 2.9) for _ in planes]
    _draw_against_time(curves, result, others, count)
    _draw_warnings(curves, result)
    for figure, family in zip(maps, planes, strict=True):
        _draw_snapshots(figure, result, family)
    return curves, maps


def _layout(result: Curves) -> tuple[list[_Family], list[_Family], int]:
    """What is drawn against time, what as a plane, and the number of panels against time."""
    families = list(_families(result))
    others = [family for family in families if not family.is_plane]
    count = 1 + sum(_parts(result, family) * (1 + family.is_map) for family in others)
    return others, [family for family in families if family.is_plane], count


def _draw_against_time(figure: Any, result: Curves, others: list[_Family], count: int) -> None:
    axes = list(figure.subplots(count, sharex=True, squeeze=False)[:, 0])
    task, free = result.summary["task"], iter(axes)
    by_step = task == "steady_state" and bool((np.diff(result.times) <= 0).any())
    x = np.arange(len(result.times)) if by_step else result.times
    for family in others:
        for part in (np.real, np.imag)[: _parts(result, family)]:
            title = family.title
            if _parts(result, family) == 2:
                title = f"{'Re' if part is np.real else 'Im'} {title}"
            values = part([result.values[name] for name in family.names])
            if family.is_map:
                _draw_maps(
                    (next(free), next(free)), x, values, result, family._replace(title=title)
                )
            else:
                _draw_lines(next(free), x, part, result, family._replace(title=title), by_step)
    _draw_loss(axes[-1], x, result)
    axes[-1].set_xlabel("step" if by_step else "delay" if task == "two_time" else "time")


def _draw_warnings(figure: "Figure", result: Curves) -> None:
    if result.warnings:
        figure.suptitle("\n".join(result.warnings), color="firebrick", fontsize="small", wrap=True)


def _families(result: Curves) -> Iterator[_Family]:
    """Results of earlier releases name no axes, and are grouped by the numbers in their names."""
    placed: dict[str, _Family] = {}
    # A two-time correlation is drawn against its delays, wherever its sites lie.
    axes = {} if result.summary["task"] == "two_time" else result.summary.get("axes", {})
    for title, found in axes.items():
        points = np.array(found["points"], dtype=float)
        family = _Family(title, found["columns"], found["axis"], points, found["scale"])
        placed |= dict.fromkeys(family.names, family)
    groups: dict[str, list[str]] = {}
    for name in result.values:
        title = "site average" if name in SPINS else re.sub(r"_(\d+|[xyz])$", "", name)
        title = placed[name].title if name in placed else re.sub(r"_[xyz]{2}$", "_ab", title)
        groups.setdefault(title, []).append(name)
    for title, names in groups.items():
        is_numbered = all(name[-1].isdigit() for name in names)
        own = placed.get(names[0])
        if own and own.names == names:
            yield own
        else:
            yield _Family(title, names, "" if is_numbered else "lines")


def _parts(result: Curves, family: _Family) -> int:
    return 1 + np.iscomplexobj(result.values[family.names[0]])


def _draw_lines(
    panel: Any, x: np.ndarray, part: Any, result: Curves, family: _Family, by_step: bool
) -> None:
    exact, names = result.summary.get("exact", {}), family.names
    joined = by_step or not result.summary.get("turns_between_rows")
    for name in names:
        draw_curve(panel, x, part(result.values[name]), result.total_errors[name], name, joined)
    for name in names if exact else ():
        panel.plot(
            x[[0, -1]] if by_step else exact["times"],
            part([complex(value) for value in exact["values"][name]]),
            "k--" if joined else "k+",
            linewidth=0.9,
            label="QuTiP" if name == names[-1] else None,
        )
    panel.set_ylabel(family.title)
    panel.legend(ncols=4, fontsize="small")
    keep_noise_small(panel, np.array([result.total_errors[name] for name in names]))


def _draw_loss(panel: Any, x: np.ndarray, result: Curves) -> None:
    for values, label in (
        (result.loss, "L1 loss"),
        (np.max(list(result.total_errors.values()), axis=0), "largest estimated error"),
    ):
        shown = np.where(values > 0, values, np.nan) if result.loss.any() else values
        panel.plot(x[1:], shown[1:], ".-", markersize=4, linewidth=1, label=label)
    panel.set_yscale("log" if result.loss[1:].any() else "linear")
    panel.grid(alpha=0.3)
    panel.legend(fontsize="small")


def _draw_maps(
    both: tuple[Any, Any], x: np.ndarray, values: np.ndarray, result: Curves, family: _Family
) -> None:
    """Space-time pictures of the values and of their errors."""
    errors = np.array([result.total_errors[name] for name in family.names])
    colours = Colours(values, errors, family.scale)
    if family.axis in _LABELS:
        (along,) = spanned_axes(family.points)
        places, label = family.points[:, along], _LABELS[family.axis][along]
    else:
        places = int(re.sub(r"^.*\D", "", family.names[0]) or 0) + np.arange(len(values))
        label = "distance" if places[0] else "site or placement"
    order = np.argsort(places)
    for axes, shown, style, title in (
        (both[0], colours.shown, colours.style, family.title),
        (both[1], errors, colours.error_style, f"error of {family.title}"),
    ):
        mesh = axes.pcolormesh(x, places[order], shown[order], shading="nearest", **style)
        axes.figure.colorbar(mesh, ax=axes, label=title)
        axes.set(ylabel=label, **({"xlim": (x[0], x[-1])} if x[-1] > x[0] else {}))
        axes.yaxis.get_major_locator().set_params(integer=True)
    both[0].set_title(BLANK, fontsize="small", loc="right")


def _draw_snapshots(figure: Any, result: Curves, family: _Family) -> None:
    """A few times, or the steady state; then the errors of the last. A solid shows one layer."""
    points, times = family.points, result.times
    if "converged" in result.summary:
        final = [result.summary["observables"][name] for name in family.names]
        values, errors = (np.array([[found[k] for found in final]]) for k in ("value", "error"))
        titles = ["steady state"]
    else:
        wanted = np.linspace(times[0], times[-1], _SNAPSHOTS + 1)[1:]
        rows = np.unique(np.searchsorted(times, wanted, "right") - 1)
        values, errors = (
            np.array([columns[name][rows] for name in family.names]).T
            for columns in (result.values, result.total_errors)
        )
        titles = [f"t = {time:.3g}" for time in times[rows]]
    first, second, *third = spanned_axes(points)
    labels, note = _LABELS[family.axis], ""
    kept: np.ndarray = np.arange(len(points))
    if third:
        depths = points[:, third[0]]
        layer = np.flatnonzero(np.isclose(depths, depth := depths[np.abs(depths).argmin()]))
        if len(layer) >= _LEAST_FOR_A_MAP:
            kept, note = layer, f" at {labels[third[0]]} = {depth:.3g}"
    flat = points[kept][:, [first, second]]
    if family.axis == "pair" and (flat[:, 0] <= flat[:, 1]).all():
        mirrored = np.flatnonzero(flat[:, 0] < flat[:, 1])
        flat, kept = np.r_[flat, flat[mirrored, ::-1]], np.r_[kept, mirrored]
    colours, axes = Colours(values, errors, family.scale), figure.subplots(1, len(titles) + 1)
    for panel, shown in zip(axes, colours.shown, strict=False):
        cells = draw_cells(panel, flat, shown[kept], colours.style)
    figure.colorbar(cells, ax=axes[-2])
    figure.colorbar(draw_cells(axes[-1], flat, errors[-1, kept], colours.error_style), ax=axes[-1])
    for panel, title in zip(axes, [*titles, "its error"], strict=True):
        panel.set(aspect="equal", xlabel=labels[first])
        panel.set_title(title, fontsize="medium")
    axes[0].set_ylabel(labels[second])
    figure.suptitle(f"{family.title}{note} ({BLANK})", fontsize="medium")
