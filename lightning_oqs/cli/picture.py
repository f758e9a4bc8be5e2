"""Draws the sites of a system and what couples them."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lightning_oqs.physics.lattice import Lattice
from lightning_oqs.physics.system import System
from lightning_oqs.physics.terms import Jump, Term
from lightning_oqs.schema import plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_TERMS = 4
_MOST_NUMBERED = 150
_LINKS_PER_SITE = 3  # A triangular lattice has as many. More lines than that hide each other.
_LINEAR_RANGE = 100  # Couplings of one sign that span a larger factor get a logarithmic axis.
_TITLE_LENGTH = 44
_COLOURS = "coolwarm"


class _Layer(NamedTuple):
    """One term: `[placements, 1 or 2]` sites, and a real number for each placement."""

    title: str
    label: str
    sites: np.ndarray
    values: np.ndarray


def op_name(entry: Term | Jump) -> str:
    return " + ".join(word if c == 1 else f"({plain(c)}) {word}" for word, c in entry.op.items())


def draw_system(system: System) -> "Figure":
    """The sites, bonds and reading order; then a map and a graph of each term that varies."""
    from matplotlib.figure import Figure

    lattice, layers = system.lattice, list(_layers(system))
    columns = 1 + min(len(layers), _MOST_TERMS)
    figure = Figure(figsize=(5 * columns, 8.5), layout="constrained")
    more = f"; the first {_MOST_TERMS} of {len(layers)} terms" if layers[_MOST_TERMS:] else ""
    figure.suptitle(lattice.describe() + more)
    bonds = _Map(figure, (2, columns, 1), lattice, f"Sites, and bonds ({len(lattice.pairs())})")
    bonds.links(np.array(lattice.pairs(), dtype=int).reshape(-1, 2), colors="0.5")
    bonds.sites(numbered=True)
    order = _Map(figure, (2, columns, columns + 1), lattice, "The order of reading, from the star")
    order.path(lattice.string(0))
    for column, layer in enumerate(layers[:_MOST_TERMS], 2):
        _draw_map(_Map(figure, (2, columns, column), lattice, layer.title), layer)
        _draw_graph(figure.add_subplot(2, columns, columns + column), layer, lattice)
    return figure


def _layers(system: System) -> Iterator[_Layer]:
    """The terms on one or two sites, but for those that are alike on every site or bond."""
    for key, label in (("hamiltonian", "strength"), ("jumps", "rate")):
        for k, entry in enumerate(getattr(system, key)):
            where, values = entry.placed(system.lattice, "")
            sites = np.array(where)
            shared = entry.shared(system.lattice, "") if isinstance(entry, Jump) else None
            if shared and shared.cross_rates.any():
                sites = np.argwhere(np.triu(shared.cross_rates))
                values = shared.rates[tuple(sites.T)]
            if not values.any() or sites.shape[1] > 2:
                continue
            is_everywhere = entry.sites is None and entry.power is None
            is_shared = shared is not None and sites.shape[1] == 2
            if is_shared or not is_everywhere or (values != values[0]).any():
                title = f"{key}[{k}]: {op_name(entry)}"
                title = title if len(title) <= _TITLE_LENGTH else title[:_TITLE_LENGTH] + "..."
                if values.imag.any():
                    yield _Layer(title, f"|{label}|", sites, np.abs(values))
                else:
                    yield _Layer(title, label, sites, values.real)


class _Map:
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

    def dots(self) -> None:
        self.sites(s=self._area / 6, c="0.2")

    def path(self, order: np.ndarray) -> None:
        self.axes.plot(*self.points[order].T, linewidth=0.8)
        self.dots()
        self.sites(chosen=order[:1], marker="*", c="gold", s=200)

    def links(self, pairs: np.ndarray, **style: Any) -> Any:
        """Those across a periodic edge are dotted. They, and those of a line, are bent."""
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


def _draw_map(panel: _Map, layer: _Layer) -> None:
    """Lines for a few couplings. Of many, those of the most central site colour the others."""
    from matplotlib.colors import CenteredNorm

    sites, values, label = layer.sites, layer.values, layer.label
    style: dict[str, Any] = {"cmap": _COLOURS, "norm": CenteredNorm(halfrange=np.abs(values).max())}
    if sites.shape[1] == 1:
        panel.dots()
        drawn = panel.sites(chosen=sites[:, 0], c=values, **style)
    elif len(sites) <= _LINKS_PER_SITE * len(panel.points):
        drawn = panel.links(sites, array=values, **style)
        panel.dots()
    else:
        coupled = np.unique(sites[values != 0])
        offsets = panel.points[coupled] - panel.points[coupled].mean(0)
        centre = coupled[np.linalg.norm(offsets, axis=1).argmin()]
        own = (sites == centre).any(1)
        style["norm"] = CenteredNorm(halfrange=np.abs(values[own]).max())
        panel.dots()
        drawn = panel.sites(chosen=sites[own].sum(1) - centre, c=values[own], **style)
        panel.sites(chosen=[centre], marker="*", c="gold", s=200)
        label += f" with site {centre}, the star"
    panel.axes.figure.colorbar(drawn, ax=panel.axes, label=label, shrink=0.8)


def _draw_graph(axes: Any, layer: _Layer, lattice: Lattice) -> None:
    if layer.sites.shape[1] == 1:
        x, name = layer.sites[:, 0], "site"
    else:
        x = lattice.distances()[tuple(layer.sites.T)]
        name = "distance in bonds" if lattice.is_graph else "distance"
    values = layer.values
    axes.plot(x, values, ".", markersize=7 if len(x) < 300 else 4)
    axes.set(xlabel=name, ylabel=layer.label, title=f"All placements ({len(x)})")
    if values.min() > 0 and values.max() > _LINEAR_RANGE * values.min():
        axes.set_yscale("log")
    else:
        axes.axhline(0, color="0.5", linewidth=0.6)
    axes.grid(alpha=0.3)
