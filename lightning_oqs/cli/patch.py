"""Cuts a few neighbouring sites out of a system, with all terms and jumps that act among them."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from lightning_oqs.physics.model.family import Sites
from lightning_oqs.physics.model.formulas import amounts_of, used_parameters
from lightning_oqs.physics.model.initial import Factor
from lightning_oqs.physics.model.system import System
from lightning_oqs.physics.model.terms import Jump, Term
from lightning_oqs.physics.sites.space import Space


def compact_patch(system: System, count: int) -> tuple[dict[str, Any], list[int]]:
    """The keys of a `System` on `count` of the sites, and their numbers in the whole system.

    The couplings keep their strengths.
    """
    lattice = system.lattice
    entries: list[Term | Jump] = [*system.hamiltonian, *system.jumps]
    placed = [amounts_of(entry, lattice) for entry in entries]
    sites = _choose_sites(system, placed, count)
    number = {site: k for k, site in enumerate(sites)}
    bonds = [[number[i], number[j]] for i, j in lattice.pairs() if i in number and j in number]
    patch: dict[str, Any] = {
        "lattice": {"positions": lattice.coordinates()[sites], "bonds": bonds},
        "site": [system.site[k] for k in sites] if isinstance(system.site, list) else system.site,
        "hamiltonian": [],
        "jumps": [],
        "initial": _initial(system, sites),
        "operations": list(_operations(system, number)),
    }
    for entry, (where, values) in zip(entries, placed, strict=True):
        inside = [k for k, group in enumerate(where) if values[k] and set(group) <= set(number)]
        if not inside:
            continue
        kept = {"op": entry.op, "envelope": entry.envelope}
        places = [[number[site] for site in where[k]] for k in inside]
        own = [values[k] for k in inside]
        if isinstance(entry, Term):
            patch["hamiltonian"].append(kept | {"sites": places, "strength": own})
        elif entry.collective and entry.formulas:
            jump = {"sites": places, "rate": entry.rate, "collective": True}
            patch["jumps"].append(kept | jump)
        elif shared := entry.shared(lattice, ""):
            sharing = [site for (site,) in (where[k] for k in inside)]
            jump = {"sites": places, "rate_matrix": _positive(shared.rates, sharing)}
            patch["jumps"].append(kept | jump)
        else:
            patch["jumps"].append(kept | {"sites": places, "rate": own})
    amounts = [
        one.get("strength", one.get("rate")) for one in patch["hamiltonian"] + patch["jumps"]
    ]
    patch["parameters"] = used_parameters(system.parameters, amounts)
    return patch, sites


def _choose_sites(
    system: System, placed: list[tuple[list[Sites], list[Any]]], count: int
) -> list[int]:
    """One site and those nearest to it: the patch that has the most terms, and is most compact."""
    lattice = system.lattice
    distances = cdist(*[lattice.coordinates()] * 2)
    if lattice.is_graph:
        distances = np.minimum(lattice.hops(), lattice.size) + distances / (1 + distances.max())
    patches = distances.round(9 - int(np.log10(distances.max()))).argsort(kind="stable")[:, :count]
    acting = [np.array(sites)[[x != 0 for x in own]] for sites, own in placed]

    def cost(patch: np.ndarray) -> tuple[int, float]:
        is_inside = np.isin(np.arange(lattice.size), patch)
        absent_terms = sum(not is_inside[sites].all(-1).any() for sites in acting)
        return absent_terms, distances[np.ix_(patch, patch)].sum()

    return sorted(min(patches, key=cost).tolist())


def _operations(system: System, number: dict[int, int]) -> Iterator[dict[str, Any]]:
    for operation in system.operations:
        sites = list(operation.maps(system.lattice, "", system.space))
        if inside := [k for k, site in enumerate(sites) if site in number]:
            kept = {"sites": [number[sites[k]] for k in inside]}
            if isinstance(operation.angle, list):
                kept["angle"] = [operation.angle[k] for k in inside]
            yield operation.model_dump() | kept


def _positive(rates: np.ndarray, sites: list[int]) -> np.ndarray:
    """The submatrix of these sites, shifted so that it has no negative eigenvalue.

    A rounding error that was tolerated in the whole matrix may be too large for a part of it.
    """
    part = rates[np.ix_(sites, sites)]
    return part - min(0, np.linalg.eigvalsh(part)[0]) * np.eye(len(sites))


def _initial(system: System, sites: list[int]) -> Any:
    if isinstance(system.initial, dict) and "temperature" in system.initial:
        return system.initial
    return [
        {"rho": _reduced(f, sites, system.space)}
        for f in system.factors()
        if set(f.sites) & set(sites)
    ]


def _reduced(factor: Factor, sites: list[int], space: Space) -> np.ndarray:
    """The partial trace of one factor of the initial state over all other sites."""
    tensor = factor.rho.reshape([space.dimensions[site] for site in factor.sites] * 2)
    for axis, site in reversed(list(enumerate(factor.sites))):
        if site not in sites:
            tensor = np.trace(tensor, axis1=axis, axis2=axis + tensor.ndim // 2)
    return tensor.reshape(math.isqrt(tensor.size), -1)
