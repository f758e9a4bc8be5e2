"""Pictures of results."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from lightning_oqs.notebook import new_figure, png
from lightning_oqs.physics.observables.standard import is_standard
from lightning_oqs.results.curves import Curves, values_and_errors
from lightning_oqs.results.labels import column_labels
from lightning_oqs.results.plotting.families import Family, families_of
from lightning_oqs.results.plotting.maps import BLANK, Colours, spanned_axes
from lightning_oqs.results.plotting.snapshots import draw_plane, draw_profile, steady_title
from lightning_oqs.storage.files import write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ERRORS_IN_PANEL = 20  # the least height of a panel, in typical errors
_PANEL_HEIGHT = 2.4  # inches
_PLANE_HEIGHT = 2.7


class _Panel(NamedTuple):
    """One row of the picture. All but a `plane` and a `profile` are drawn against time."""

    kind: Literal["plane", "profile", "curves", "map", "error map", "loss"]
    family: Family = Family("", [])
    part: Literal["", "Re", "Im"] = ""

    @property
    def title(self) -> str:
        return f"{self.part} {self.family.title}".lstrip()

    def real(self, values: Any) -> np.ndarray:
        return np.imag(values) if self.part == "Im" else np.real(values)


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
    """Widen the range of the y axis if noise alone would fill it."""
    low, high = axes.get_ylim()
    if (missing := _ERRORS_IN_PANEL * np.nanmedian(errors) - (high - low)) > 0:
        axes.set_ylim(low - missing / 2, high + missing / 2)


def plot_result(result: Curves) -> "Figure":
    """The requested observables in their order, then the standard columns, and last the loss."""
    return _draw_figure(result, _layout(result))


def plot_in_parts(result: Curves) -> tuple["Figure", list["Figure"]]:
    """The same as `plot_result`, with a figure of its own for each plane."""
    layout = _layout(result)
    planes = [row.family for row in layout if row.kind == "plane"]
    curves = _draw_figure(result, [row for row in layout if row.kind != "plane"])
    return curves, [draw_plane(new_figure(9.5, 2.9), result, family) for family in planes]


def _draw_figure(result: Curves, layout: list[_Panel]) -> "Figure":
    """Each plane gets a subfigure, and so does each series of other panels."""
    blocks: list[list[_Panel]] = []
    for row in layout:
        if not blocks or "plane" in (row.kind, blocks[-1][0].kind):
            blocks.append([])
        blocks[-1].append(row)
    heights = [_PLANE_HEIGHT if b[0].kind == "plane" else _PANEL_HEIGHT * len(b) for b in blocks]
    figure = new_figure(9.5 if blocks[1:] else 7.5, 1.2 + sum(heights))
    parts: Any = figure.subfigures(len(blocks), height_ratios=heights) if blocks[1:] else [figure]
    for part, block in zip(parts, blocks, strict=True):
        if block[0].kind == "plane":
            draw_plane(part, result, block[0].family)
        else:
            _draw_panels(part, result, block)
    return add_warnings(figure, result)


def add_warnings(figure: "Figure", result: Curves) -> "Figure":
    if result.warnings:
        figure.suptitle("\n".join(result.warnings), color="firebrick", fontsize="small", wrap=True)
    return figure


def _layout(result: Curves) -> list[_Panel]:
    """One panel for each requested observable; any space-time maps; the standard ones; the loss."""
    first, maps, averages = [], [], []
    for family in families_of(result):
        is_complex = np.iscomplexobj(result.values[family.names[0]])
        parts = [_Panel("curves", family, part) for part in (("Re", "Im") if is_complex else ("",))]
        if is_standard(family.names[0]):
            averages += parts
        elif family.is_plane:
            first.append(_Panel("plane", family))
        elif not family.is_map:
            first += [_Panel("profile", family)] if _is_short_profile(result, family) else parts
        else:
            if result.summary["task"] != "two_time":
                first.append(_Panel("profile", family))
            maps += [part._replace(kind="map") for part in parts]
            maps.append(_Panel("error map", family))
    return [*first, *maps, *averages, _Panel("loss")]


def _is_short_profile(result: Curves, family: Family) -> bool:
    """Whether these are the steady values on a line of two or three sites."""
    is_line = family.axis == "site" and len(family.names) > 1
    return bool(steady_title(result)) and is_line and len(spanned_axes(family.points)) == 1


def _draw_panels(figure: Any, result: Curves, rows: list[_Panel]) -> None:
    task, against_time = result.summary["task"], None
    by_step = task == "steady_state" and bool((np.diff(result.times) <= 0).any())
    x = np.arange(len(result.times)) if by_step else result.times
    for panel, row in zip(figure.subplots(len(rows), squeeze=False)[:, 0], rows, strict=True):
        if row.kind == "profile":
            draw_profile(panel, result, row.family)
            continue
        against_time = against_time or panel
        if panel is not against_time:
            panel.sharex(against_time)
        panel.set_xlabel("step" if by_step else "delay" if task == "two_time" else "time")
        if row.kind == "curves":
            _draw_curves(panel, x, result, row, by_step)
        elif row.kind == "loss":
            _draw_loss(panel, x, result)
        else:
            _draw_map(panel, x, result, row)


def _draw_curves(panel: Any, x: np.ndarray, result: Curves, row: _Panel, by_step: bool) -> None:
    """A steady value is a mean over several rows, so the legend gives it."""
    exact, names = result.summary.get("exact", {}), row.family.names
    joined = by_step or not result.summary.get("turns_between_rows")
    labels, steady = column_labels(result.summary), steady_title(result)
    for name in names:
        label = labels.get(name, name) + (f": {result.final[name]}" if steady else "")
        values = row.real(result.values[name])
        draw_curve(panel, x, values, result.total_errors[name], label, joined)
    for name in names if exact.get("values") else ():
        panel.plot(
            x[[0, -1]] if by_step else exact["times"],
            row.real([complex(value) for value in exact["values"][name]]),
            "k--" if joined else "k+",
            linewidth=0.9,
            label="QuTiP" if name == names[-1] else None,
        )
    panel.set_ylabel(row.title)
    panel.legend(ncols=2 if steady else 4, fontsize="small", title=steady, title_fontsize="small")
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


def _draw_map(panel: Any, x: np.ndarray, result: Curves, row: _Panel) -> None:
    """A space-time picture of the values, or of their errors."""
    family = row.family
    values, errors = (part.T for part in values_and_errors(result, family.names))
    colours = Colours(row.real(values), errors, family.scale)
    shown, style, title = errors, colours.error_style, f"error of {row.title}"
    if row.kind == "map":
        shown, style, title = colours.shown, colours.style, row.title
        panel.set_title(BLANK, fontsize="small", loc="right")
    (along,) = spanned_axes(family.points)
    order = np.argsort(family.points[:, along])
    mesh = panel.pcolormesh(
        x, family.points[order, along], shown[order], shading="nearest", **style
    )
    panel.figure.colorbar(mesh, ax=panel, label=title)
    family.mark(panel.yaxis, along)
    if x[-1] > x[0]:
        panel.set_xlim(x[0], x[-1])
