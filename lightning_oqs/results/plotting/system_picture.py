"""Draws the sites of a system and what couples them."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lightning_oqs.notebook import new_figure
from lightning_oqs.physics.geometry.lattice import Lattice
from lightning_oqs.physics.geometry.site_map import SiteMap
from lightning_oqs.physics.model.description import op_name
from lightning_oqs.physics.model.system import System
from lightning_oqs.physics.model.terms import Jump

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_TERMS = 4
_LINKS_PER_SITE = 3  # A triangular lattice has as many. More lines than that hide each other.
_LINEAR_RANGE = 100  # Couplings of one sign that span a larger factor get a logarithmic axis.
_TITLE_LENGTH = 44
_COLOURS = "coolwarm"


class _Couplings(NamedTuple):
    """One term: the sites or pairs that it acts on, `[count, 1 or 2]`, and a number for each."""

    title: str
    label: str
    sites: np.ndarray
    values: np.ndarray


def draw_system(system: System) -> "Figure":
    """The sites, bonds and sampling order; then a map and a graph of each term that varies."""
    lattice, terms = system.lattice, list(_varying_terms(system.examples()[0]))
    columns = 1 + min(len(terms), _MOST_TERMS)
    figure = new_figure(5 * columns, 8.5)
    more = f"; the first {_MOST_TERMS} of {len(terms)} terms" if terms[_MOST_TERMS:] else ""
    member = "; one member of the family" if system.varies and terms else ""
    figure.suptitle(lattice.describe() + more + member)
    bonds = SiteMap(figure, (2, columns, 1), lattice, f"Sites, and bonds ({len(lattice.pairs())})")
    bonds.numbered_with_bonds()
    order = SiteMap(figure, (2, columns, columns + 1), lattice, "Sampling order, from the star")
    order.path(lattice.string(0))
    for column, term in enumerate(terms[:_MOST_TERMS], 2):
        _draw_map(SiteMap(figure, (2, columns, column), lattice, term.title), term)
        _draw_graph(figure.add_subplot(2, columns, columns + column), term, lattice)
    return figure


def _varying_terms(system: System) -> Iterator[_Couplings]:
    """The terms on one or two sites, except those that are equal on every site or bond."""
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
                    yield _Couplings(title, f"|{label}|", sites, np.abs(values))
                else:
                    yield _Couplings(title, label, sites, values.real)


def _draw_map(panel: SiteMap, term: _Couplings) -> None:
    """A few couplings are drawn as lines. If there are many, only those of one site are shown.

    That is the most central site, and each other site takes the colour of its coupling to it.
    """
    from matplotlib.colors import CenteredNorm

    sites, values, label = term.sites, term.values, term.label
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


def _draw_graph(axes: Any, term: _Couplings, lattice: Lattice) -> None:
    if term.sites.shape[1] == 1:
        x, name = term.sites[:, 0], "site"
    else:
        x = lattice.distances()[tuple(term.sites.T)]
        name = "distance in bonds" if lattice.is_graph else "distance"
    values = term.values
    axes.plot(x, values, ".", markersize=7 if len(x) < 300 else 4)
    axes.set(
        xlabel=name,
        ylabel=term.label,
        title=f"All {len(x)} {'sites' if name == 'site' else 'pairs'}",
    )
    if values.min() > 0 and values.max() > _LINEAR_RANGE * values.min():
        axes.set_yscale("log")
    else:
        axes.axhline(0, color="0.5", linewidth=0.6)
    axes.grid(alpha=0.3)
