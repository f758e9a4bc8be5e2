"""Values as colours: against time, on the lattice, or over the Brillouin zone. Noise is white."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

_SIGNIFICANT = 2  # errors
_ERRORS_FOR_FULL_COLOUR = 10
_LEAST_FULL_COLOUR = 0.05
_DIGITS = 6
BLANK = f"white: within {_SIGNIFICANT} errors of 0"


class Colours:
    """A colour scale for values with errors, on which noise stays pale.

    The darkest colour stands for the largest value, but at least for `_ERRORS_FOR_FULL_COLOUR`
    median errors, and for the fraction `_LEAST_FULL_COLOUR` of the observable's scale.

    Attributes:
        shown: The values, with 0 for each that its error cannot tell from 0.
        style: The colour map and its limits for the values, as keywords of matplotlib.
        error_style: The same for the errors.
    """

    def __init__(self, values: np.ndarray, errors: np.ndarray, scale: float) -> None:
        self.shown = np.where(np.abs(values) <= _SIGNIFICANT * errors, 0.0, values)
        least = max(_ERRORS_FOR_FULL_COLOUR * np.nanmedian(errors), _LEAST_FULL_COLOUR * scale)
        limit = max(np.nanmax(np.abs(self.shown)), least) or 1.0
        self.style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
        if np.nanmin(self.shown) >= 0 and np.nanmax(self.shown) > 0:
            self.style = {"cmap": "Reds", "vmin": 0.0, "vmax": limit}
        top = max(np.nanmax(errors), limit / _ERRORS_FOR_FULL_COLOUR)
        self.error_style = {"cmap": "Oranges", "vmin": 0.0, "vmax": top}


def spanned_axes(points: np.ndarray) -> list[int]:
    """The numbers of the coordinates along which the points vary; only one if they form a line."""
    spans = np.ptp(points, axis=0)
    if np.linalg.matrix_rank(points - points[0], tol=10.0**-_DIGITS * spans.max()) < 2:
        return [int(spans.argmax())]
    return np.flatnonzero(spans > 10.0**-_DIGITS * spans.max()).tolist()


def draw_cells(
    axes: Any, points: np.ndarray, values: np.ndarray, style: dict[str, Any], is_grid: bool = False
) -> Any:
    """Colour a rectangle for each of the points `[count, 2]` if they form a grid, or a disc."""
    from matplotlib.collections import EllipseCollection

    units = np.ptp(points, axis=0) + 1e-300
    marks = [np.unique(c.round(_DIGITS), True, True) for c in (points / units).T]
    (_, first_x, column), (_, first_y, row) = marks
    if is_grid or len(first_x) * len(first_y) == len(points):
        grid = np.full((len(first_y), len(first_x)), np.nan)
        grid[row, column] = values
        axes.set_facecolor("0.8")
        x, y = points[first_x, 0], points[first_y, 1]
        return axes.pcolormesh(x, y, grid, shading="nearest", **style)
    width = np.median(KDTree(points).query(points, 2)[0][:, 1])
    placed = {"offsets": points, "offset_transform": axes.transData, "edgecolors": "0.6"}
    discs = EllipseCollection(width, width, 0, units="xy", linewidths=0.3, **placed)
    discs.set(array=values, cmap=style["cmap"], clim=(style["vmin"], style["vmax"]))
    axes.add_collection(discs)
    low, high = points.min(0) - 0.6 * width, points.max(0) + 0.6 * width
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    return discs
