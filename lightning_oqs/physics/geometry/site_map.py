"""Draws the sites of a lattice where they are."""

from typing import Any

import numpy as np

from lightning_oqs.physics.geometry.lattice import Lattice

_MOST_NUMBERED = 150


class SiteMap:
    """A panel that shows the sites where they are, in one to three dimensions."""

    def __init__(
        self, figure: Any, place: tuple[int, int, int], lattice: Lattice, title: str
    ) -> None:
        self.lattice, points = lattice, lattice.coordinates()
        used = np.flatnonzero(np.ptp(points, axis=0)).tolist() or [0]
        self._is_line, self._is_solid = len(used) == 1, len(used) == 3
        self.points = np.c_[points[:, used], np.zeros((len(points), int(self._is_line)))]
        self._area = min(260, (4000 if self._is_line else 18000) / len(points))
        self._area /= 2 if self._is_solid else 1
        self.axes = figure.add_subplot(*place, projection="3d" if self._is_solid else None)
        names = {f"{shown}label": "xyz"[k] for shown, k in zip("xyz", used, strict=False)}
        self.axes.set(title=title, **names)
        if self._is_solid:
            self.axes.set_box_aspect(np.ptp(points, axis=0).clip(min=np.ptp(points) / 10), zoom=0.9)
            self.axes.view_init(elev=18, azim=-68)
            self.axes.locator_params(nbins=4)
            self.axes.computed_zorder = False
        elif self._is_line:
            self.axes.set(yticks=[], ylim=(-0.3, 1.1))
        else:
            self.axes.set_aspect("equal", adjustable="datalim")
        self.axes.margins(0.08)

    def sites(self, numbered: bool = False, chosen: Any = slice(None), **style: Any) -> Any:
        if numbered and len(self.points) <= (_MOST_NUMBERED / (5 if self._is_line else 1)):
            size = min(8, 0.5 * self._area**0.5)
            for site, point in enumerate(self.points):
                self.axes.text(*point, site, ha="center", va="center_baseline", size=size, zorder=4)
        style = {"c": "white", "s": self._area, "edgecolors": "0.3", "linewidths": 0.6} | style
        style |= {"depthshade": False} if self._is_solid else {}
        return self.axes.scatter(*self.points[chosen].T, zorder=3, **style)

    def numbered_with_bonds(self) -> None:
        self.links(np.array(self.lattice.pairs(), dtype=int).reshape(-1, 2), colors="0.5")
        self.sites(numbered=True)

    def dots(self) -> None:
        self.sites(s=self._area / 6, c="0.2")

    def path(self, order: np.ndarray) -> None:
        self.axes.plot(*self.points[order].T, linewidth=0.8)
        self.dots()
        self.sites(chosen=order[:1], marker="*", c="gold", s=200)

    def links(self, pairs: np.ndarray, **style: Any) -> Any:
        """Draw lines between pairs of sites.

        A line across a periodic boundary is dotted and curved. On a chain all lines are curved.
        """
        from matplotlib.collections import LineCollection
        from mpl_toolkits.mplot3d.art3d import Line3DCollection  # type: ignore[import-untyped]

        if not len(pairs):
            return None
        first, second = self.points[pairs.T]
        lengths, along = np.linalg.norm(second - first, axis=1), np.linspace(0, 1, 17)[:, None]
        wraps = lengths > 1.001 * self.lattice.distances()[tuple(pairs.T)]
        wraps &= any(self.lattice.closed)
        bends = np.zeros_like(first)
        if self._is_line:
            bends[:, 1] = (lengths / np.ptp(self.points)) ** 0.5
        else:
            bends[:, :2] = (second - first)[:, 1::-1] * [1, -1] * (0.3 * wraps / lengths)[:, None]
        curves = first[:, None] + along * (second - first)[:, None]
        curves += 4 * along * (1 - along) * bends[:, None]
        style |= {"linestyles": np.where(wraps, ":", "-").tolist(), "linewidths": 2 - wraps}
        if self._is_solid:
            return self.axes.add_collection3d(Line3DCollection(curves, **style))
        return self.axes.add_collection(LineCollection(list(curves), **style))
