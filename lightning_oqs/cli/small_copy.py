"""Shrinks a model to a size that QuTiP solves in seconds."""

from typing import Any

import numpy as np

from lightning_oqs.cli.patch import compact_patch
from lightning_oqs.config.settings import Config
from lightning_oqs.errors import InputError
from lightning_oqs.physics.model.system import System
from lightning_oqs.physics.observables.observable import Observable, named_quantities
from lightning_oqs.schema import as_many, read_spec

_MOST_SITES, _MOST_STATES = 6, 125
_GROUPS_OF_SITES = ("purity", "renyi2", "entropy")


def small_copy(config: Config) -> Config:
    """The same terms and observables on a few sites, with the same `solver.path` as `config`.

    Those are six spins, four sites of three levels, three of up to five levels, or else two. A
    chain or a rectangular lattice becomes a smaller one if its terms allow that. Of anything else,
    a patch of neighbouring sites is cut out.
    """
    data: dict[str, Any] = config.model_dump(exclude={"tolerance", "max_accuracy"})
    data["exact"] = True
    largest = sorted(config.system.space.dimensions, reverse=True)[:_MOST_SITES]
    count = max(2, int((np.cumprod(largest) <= _MOST_STATES).sum()))
    if config.system.size > count:
        if config.system.checkpoint:
            raise InputError("it starts from a stored state")
        keys, sites = _smaller_box(config.system, count) or compact_patch(config.system, count)
        data["system"] = system = read_spec(System, keys)
        moved = (_on_copy(observable, sites) for observable in config.observables)
        data["observables"] = [one for one in moved if _can_measure(system, one)]
        data["solver"]["path"] = "table" if config.on_table else "sampled"
        data["network"]["strings"] = 0
    return read_spec(Config, data)


def _smaller_box(whole: System, count: int) -> tuple[dict[str, Any], list[int]] | None:
    """The keys of the copy, and for a chain the sites that it keeps: half at each end.

    None unless the system is uniform. Only the two sites at each end of a chain may differ.
    """
    system, shape = whole.model_dump(), whole.lattice.shape
    is_box = whole.lattice.is_box and not whole.lattice.is_graph and len(shape) <= 2
    is_plane = len(shape) == 2 and min(shape) > 1
    if not is_box or isinstance(whole.site, list) or (is_plane and (count < 4 or count % 2)):
        return None
    system["lattice"]["shape"] = [2, count // 2] if is_plane else [min(n, count) for n in shape]
    for term in [*system["hamiltonian"], *system["jumps"]]:
        if site_lists := term["sites"]:
            is_inner = any(2 <= s < shape[0] - 2 for sites in site_lists for s in sites)
            if len(shape) > 1 or count < 4 or is_inner:
                return None
            shift = shape[0] - count
            term["sites"] = [[s if s < 2 else s - shift for s in sites] for sites in site_lists]
        elif any(isinstance(term.get(key), list) for key in ("strength", "rate", "rate_matrix")):
            return None
    if any(one.sites or isinstance(one.angle, list) for one in whole.operations):
        return None
    initial = system["initial"]
    if isinstance(initial, list):
        if len(shape) > 1 or initial != (initial[:2] * whole.size)[: whole.size]:
            return None
        system["initial"] = initial[:count]
    ends = [*range(count // 2), *range(whole.size - count + count // 2, whole.size)]
    return system, ends if len(shape) == 1 else []


def _on_copy(observable: Observable, kept: list[int]) -> Observable:
    """The observable with the copy's numbers for the sites that it names."""
    changes: dict[str, Any] = {}
    if site_lists := observable.sites:
        inside = [sites for sites in site_lists if set(sites) <= set(kept)]
        changes["sites"] = _renumbered(inside or site_lists[:1], kept)
    for key in ("mutual_information", "negativity"):
        if groups := getattr(observable, key):
            changes[key] = _renumbered([*map(as_many, groups)], kept)
    for key in _GROUPS_OF_SITES:
        if sites := getattr(observable, key):
            changes[key] = _renumbered([sites], kept)[0]
    return observable.model_copy(update=changes)


def _renumbered(groups: list[list[int]], kept: list[int]) -> list[list[int]]:
    """The sites as numbered in the copy. If it lacks any of them, its first sites are used."""
    named = {site for sites in groups for site in sites}
    order = kept if named <= set(kept) else sorted(named)
    return [[order.index(site) for site in sites] for sites in groups]


def _can_measure(system: System, observable: Observable) -> bool:
    try:
        named_quantities(system, [observable])
    except ValueError:
        return False
    return True
