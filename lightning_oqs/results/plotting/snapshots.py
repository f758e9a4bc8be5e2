"""An observable along its line or over its plane, in the steady state or at a few times."""

from typing import Any

import numpy as np

from lightning_oqs.results.curves import Curves, values_and_errors
from lightning_oqs.results.plotting.families import LEAST_FOR_A_MAP, Family
from lightning_oqs.results.plotting.maps import BLANK, Colours, draw_cells, spanned_axes

_SNAPSHOTS = 3
_TICKS_ON_A_PLANE = 4


def steady_title(result: Curves) -> str | None:
    """The label of the steady values, or None unless this is a finished steady-state run."""
    if "converged" not in result.summary:
        return None
    return "steady state" if result.summary["converged"] else "not converged"


def _snapshots(result: Curves, family: Family) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Their titles, and their values and errors as `[snapshots, columns]`."""
    if title := steady_title(result):
        final = np.array(list(map(result.final.__getitem__, family.names)))
        return [title], final[None, :, 0], final[None, :, 1]
    times = result.times
    wanted = np.linspace(times[0], times[-1], _SNAPSHOTS + 1)[1:]
    rows = np.unique(np.searchsorted(times, wanted, "right") - 1)
    values, errors = values_and_errors(result, family.names)
    return [f"t = {time:.3g}" for time in times[rows]], values[rows], errors[rows]


def draw_profile(panel: Any, result: Curves, family: Family) -> None:
    """The values against the site, the distance or the wave vector."""
    (along,), (titles, *snapshots) = spanned_axes(family.points), _snapshots(result, family)
    order = np.argsort(family.points[:, along])
    places = family.points[order, along]
    for k, (title, values, errors) in enumerate(zip(titles, *snapshots, strict=True), 1):
        style = {"fmt": "o-", "markersize": 4, "linewidth": 1, "color": "C0", "label": title}
        panel.errorbar(places, values[order], errors[order], alpha=k / len(titles), **style)
    if exact := result.summary.get("exact"):
        row = np.searchsorted(exact["times"], result.times[-1], "right") - 1
        last = np.array([exact["values"][name][row] for name in family.names])
        label = "QuTiP" if steady_title(result) else f"QuTiP, {titles[-1]}"
        panel.plot(places, last[order], "kx", label=label, zorder=3)
    family.mark(panel.xaxis, along)
    panel.set_ylabel(family.title)
    panel.grid(alpha=0.3)
    panel.legend(ncols=4, fontsize="small")


def draw_plane(figure: Any, result: Curves, family: Family) -> Any:
    """Fill and return the `figure`: each snapshot, and then the errors of the last.

    Of three-dimensional points, the layer nearest to the origin is shown.
    """
    points, (titles, values, errors) = family.points, _snapshots(result, family)
    first, second, *third = spanned_axes(points)
    note = ""
    kept: np.ndarray = np.arange(len(points))
    if third:
        depths = points[:, third[0]]
        layer = np.flatnonzero(np.isclose(depths, depth := depths[np.abs(depths).argmin()]))
        if len(layer) >= LEAST_FOR_A_MAP:
            kept, note = layer, f" at {family.coordinate(third[0])} = {depth:.3g}"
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
        family.mark(panel.xaxis, first, _TICKS_ON_A_PLANE)
        family.mark(panel.yaxis, second, _TICKS_ON_A_PLANE)
        panel.set(aspect="equal", **({} if panel is axes[0] else {"ylabel": ""}))
        panel.set_title(title, fontsize="medium")
    figure.suptitle(f"{family.title}{note} ({BLANK})", fontsize="medium")
    return figure
