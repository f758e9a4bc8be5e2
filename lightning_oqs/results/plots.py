"""Pictures of results. They are plain figures, so they need no display and no pyplot."""

import io
import re
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lightning_oqs.physics.observables import SPINS
from lightning_oqs.results.curves import Curves
from lightning_oqs.storage.files import write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_FOR_A_MAP = 4


def panels(count: int) -> tuple["Figure", list[Any]]:
    """A figure with `count` panels above one another."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 1.2 + 2.4 * count), layout="constrained")
    # Notebooks show a figure by this method when pyplot has not been imported.
    figure._repr_png_ = lambda: _png(figure)  # type: ignore[attr-defined]
    return figure, list(figure.subplots(count, sharex=True, squeeze=False)[:, 0])


def save_png(figure: "Figure", path: Path) -> None:
    write_atomically(path, _png(figure))


def _png(figure: "Figure") -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def draw_curve(
    axes: Any, x: np.ndarray, y: np.ndarray, error: np.ndarray, label: str, joined: bool = True
) -> None:
    if joined:
        (line,) = axes.plot(x, y, ".-", markersize=4, linewidth=1, label=label)
        axes.fill_between(x, y - error, y + error, color=line.get_color(), alpha=0.25, linewidth=0)
    else:
        axes.errorbar(x, y, error, fmt=".", markersize=4, linewidth=1, label=label)
    axes.grid(alpha=0.3)


def plot_result(result: Curves) -> "Figure":
    """Panels for the spin, for each other observable, for the errors of a map, and for the loss."""
    families: dict[str, list[str]] = defaultdict(list)
    for name in result.values:
        families["site average" if name in SPINS else re.sub(r"_\d+$", "", name)].append(name)
    maps = sum(len(names) >= _LEAST_FOR_A_MAP for names in families.values())
    figure, axes = panels(len(families) + maps + 1)
    by_step = bool((np.diff(result.times) <= 0).any())
    x = np.arange(len(result.times)) if by_step else result.times
    exact, free = result.summary.get("exact", {}), iter(axes)
    joined = by_step or not result.summary.get("turns_between_rows")
    for title, names in families.items():
        panel = next(free)
        if len(names) >= _LEAST_FOR_A_MAP:
            _draw_map(panel, x, result.values, names, title)
            _draw_map(next(free), x, result.total_errors, names, f"error of {title}", signed=False)
            continue
        panel.set_ylabel(title)
        for name in names:
            draw_curve(panel, x, result.values[name], result.total_errors[name], name, joined)
        for name in names if exact else ():
            where = x[[0, -1]] if by_step else exact["times"]
            panel.plot(
                where,
                exact["values"][name],
                "k--" if joined else "k+",
                linewidth=0.9,
                label="QuTiP" if name == names[-1] else None,
            )
        panel.legend(ncols=4, fontsize="small")
    for values, label in (
        (result.loss, "L1 loss"),
        (np.max(list(result.total_errors.values()), axis=0), "largest estimated error"),
    ):
        axes[-1].plot(x[1:], values[1:], ".-", markersize=4, linewidth=1, label=label)
    axes[-1].set(
        xlabel="step" if by_step else "time", yscale="log" if result.loss.any() else "linear"
    )
    axes[-1].grid(alpha=0.3)
    axes[-1].legend(fontsize="small")
    if result.warnings:
        figure.suptitle("\n".join(result.warnings), color="firebrick", fontsize="small", wrap=True)
    return figure


def _draw_map(
    axes: Any,
    x: np.ndarray,
    columns: dict[str, np.ndarray],
    names: list[str],
    label: str,
    signed: bool = True,
) -> None:
    """A space-time picture of `name_0`, `name_1`, ..."""
    values = np.array([columns[name] for name in names])
    places = int("0" + re.sub(r"^.*_(\d+)$|^.*$", r"\1", names[0])) + np.arange(len(names))
    limit = np.abs(values).max() or 1.0
    colours = {"cmap": "RdBu_r", "vmin": -limit} if signed else {"cmap": "Oranges", "vmin": 0}
    mesh = axes.pcolormesh(x, places, values, shading="nearest", vmax=limit, **colours)
    axes.figure.colorbar(mesh, ax=axes, label=label)
    axes.set(ylabel="distance" if places[0] else "site or placement", xlim=(x[0], x[-1]))
    axes.yaxis.get_major_locator().set_params(integer=True)
