"""Checks the keys of the derived observables, and gives each column its range and place."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from lightning_oqs.physics.geometry.lattice import Lattice
from lightning_oqs.physics.model.system import System
from lightning_oqs.physics.observables import collective, entanglement
from lightning_oqs.physics.observables.derived import OfSites
from lightning_oqs.physics.observables.entanglement import MAX_REDUCED_SITES, MAX_REDUCED_STATES
from lightning_oqs.physics.observables.quantities import Column, Pairs, Place, Quantity
from lightning_oqs.physics.sites.space import Space
from lightning_oqs.physics.sites.words import names_in
from lightning_oqs.schema import as_many, brief, to_integer, to_list, to_real

MAX_COLUMNS = 20_000
_OF_TWO_GROUPS = ("mutual_information", "negativity")


def read_wave_vectors(value: Any) -> list[Any] | str | None:
    """Read the key `k`. A flat list stays flat, since its meaning depends on the lattice.

    On a chain it lists several wave vectors, and otherwise the components of one.
    """
    if value is None or (isinstance(value, str) and value.strip().lower() == "zone"):
        return value and "zone"
    try:
        return _numbers_or_lists(value, to_real)
    except ValueError as error:
        raise ValueError(f"{error}, or `zone` for all wave vectors") from None


def read_sites_or_groups(value: Any) -> list[Any] | None:
    """Read a list whose entries are sites, or lists of sites."""
    return None if value is None else _numbers_or_lists(value, to_integer)


def _numbers_or_lists(value: Any, read: Callable[[Any], Any]) -> list[Any]:
    rows = [to_list(row) for row in as_many(value)]
    return [[*map(read, row)] if isinstance(row, list) else read(row) for row in rows]


def structure_factor(
    word: str, k: Any, connected: bool, system: System, key: str
) -> dict[str, Quantity]:
    """A column for each wave vector."""
    vectors = _wave_vectors(k, system.lattice, f"{key}.k")
    _check_count(len(vectors), f"{key}.k: {brief(k or 'zone')}", "list fewer wave vectors")
    where = system.space, f"{key}.structure_factor"
    function = collective.StructureFactor(
        word, *where, vectors, system.lattice.coordinates(), connected
    )
    size, norm = int(function.has_both.sum()), function.norm
    spectrum = 0.0 if function.is_positive else -size * norm, size * norm
    return {
        f"_{number}": Quantity(
            {},
            column=Column(function, number, scale=size**0.5 * norm),
            spectrum=spectrum,
            unit=norm,
            place=Place("k", vector),
        )
        for number, vector in enumerate(vectors.tolist())
    }


def by_distance(word: str, system: System, key: str) -> dict[str, Quantity]:
    """A column for each number of bonds between a site that has A and one that has B."""
    space, hops = system.space, system.lattice.hops()
    operators = np.array([space.coefficients(name, key) for name in names_in(word)])
    have_both = np.outer(operators[0].any(0), operators[1].any(0))
    hops = np.where(have_both & np.isfinite(hops), hops, 0).astype(int)
    if not hops.any():
        raise ValueError(f"{key}: this lattice has no bonds between sites with {word}; remove it")
    bound = _largest_covariance(word, space, key)
    return {
        f"_{distance}": Quantity(
            {},
            Pairs(operators, np.argwhere(hops == distance), bound),
            spectrum=(-bound, bound),
            place=Place("distance", [distance]),
        )
        for distance in np.unique(hops[hops > 0]).tolist()
    }


def correlation_map(word: str, by: str | None, system: System, key: str) -> dict[str, Quantity]:
    """A column for each displacement or each pair. With two equal names, only for i ≤ j."""
    lattice, space = system.lattice, system.space
    if by == "displacement":
        vectors, numbers = lattice.displacements()
        places = {f"_{k}": Place(by, vector) for k, vector in enumerate(vectors.tolist())}
    else:
        every = np.indices((lattice.size,) * 2).reshape(2, -1).T
        ordered = np.sort(every) if len(set(names_in(word))) == 1 else every
        pairs, numbers = np.unique(ordered, return_inverse=True, axis=0)
        places = {f"_{i}_{j}": Place("pair", [i, j]) for i, j in pairs.tolist()}
    _check_count(len(places), f"{key}.by: {by}", "use `distance`, or a structure factor")
    function = collective.CorrelationMap(word, space, f"{key}.correlation", numbers)
    if not function.has_both.all():
        raise ValueError(
            f"{key}.by: {by} needs {word} on all sites, and site {function.has_both.argmin()} "
            "lacks it; use `distance`, or an `op` with `sites`"
        )
    bound = _largest_covariance(word, space, key)
    return {
        ending: Quantity(
            {}, column=Column(function, number, bound), spectrum=(-bound, bound), place=place
        )
        for number, (ending, place) in enumerate(places.items())
    }


def moments(space: Space, key: str) -> dict[str, Quantity]:
    """The columns of the first and second moments of J.

    The first have the tolerances of a site average, and the second those of a structure factor at
    k = 0, each scaled to J.
    """
    size = len(spins := _spins(space, key))
    function, length, quantities = collective.Moments(spins), size / 2, {}
    for number, letters in enumerate(collective.MOMENTS):
        is_second, top = len(letters) == 2, length ** len(letters)
        quantities[f"_{letters}"] = Quantity(
            {},
            family=" (second moments)" if is_second else "",
            column=Column(function, number, scale=size**1.5 / 4 if is_second else length),
            spectrum=(0.0 if letters[0] == letters[1:] else -top, top),
            unit=size / 4 if is_second else length,
        )
    return quantities


def squeezing(space: Space, key: str) -> Quantity:
    column = Column(collective.Squeezing(spins := _spins(space, key)), 0, scale=len(spins) ** 0.5)
    return Quantity({}, column=column, spectrum=(0.0, math.inf), unit=1.0)


def of_sites(kind: str, given: list[Any], system: System, key: str) -> Quantity:
    """The column of a purity, an entropy or a negativity, for the sites that are `given`."""
    groups = [*map(as_many, given)] if kind in _OF_TWO_GROUPS else [given]
    if kind in _OF_TWO_GROUPS and (len(groups) != 2 or not all(groups)):
        raise ValueError(
            f"{key}: {brief(given)} must be two sites or two groups, as in [0, 1] or [[0, 1], [4]]"
        )
    check_reduced([site for group in groups for site in group], system, key)
    function: OfSites
    if kind == "mutual_information":
        function = both = entanglement.MutualInformation(groups, system.space)
        spectrum = 0.0, 2 * math.log(min(both.halves))
    elif kind == "negativity":
        function = parts = entanglement.Negativity(groups, system.space)
        spectrum = 0.0, (min(parts.halves) - 1) / 2
    elif kind == "purity":
        function = entanglement.Purity(given, system.space)
        spectrum = 1 / function.dimension, 1.0
    else:
        entropy = entanglement.Renyi2 if kind == "renyi2" else entanglement.Entropy
        function = entropy(given, system.space)
        spectrum = 0.0, math.log(function.dimension)
    return Quantity({}, column=Column(function, 0), spectrum=spectrum, unit=1.0)


def check_reduced(sites: list[int], system: System, key: str) -> None:
    if not 1 <= len(sites) <= MAX_REDUCED_SITES:
        raise ValueError(
            f"{key}: {brief(sites)} names {len(sites)} sites; name 1 to {MAX_REDUCED_SITES}"
        )
    system.lattice.check_placements([sites], len(sites), key)
    if (states := math.prod(system.space.dimensions[k] for k in sites)) > MAX_REDUCED_STATES:
        raise ValueError(
            f"{key}: the sites {brief(sites)} have {states} states, and the limit is "
            f"{MAX_REDUCED_STATES}; name fewer"
        )


def _spins(space: Space, key: str) -> list[int]:
    if not space.spins:
        raise ValueError(
            f"{key}: it is about spins ½, and this system has none; use a `structure_factor` "
            "at k = 0"
        )
    return space.spins


def _largest_covariance(word: str, space: Space, key: str) -> float:
    """A bound on |⟨AB⟩ - ⟨A⟩⟨B⟩|. A Hermitian operator deviates by at most half of its range."""

    def deviation(matrix: np.ndarray) -> float:
        if np.allclose(matrix, matrix.conj().T):
            return float(np.ptp(np.linalg.eigvalsh(matrix)) / 2)
        return float(np.linalg.norm(matrix, 2))

    bound = 1.0
    for name in names_in(word):
        kinds = {space.sites[k] for k in np.flatnonzero(space.coefficients(name, key).any(0))}
        bound *= max(deviation(kind.operator(name)) for kind in kinds)
    return round(bound, 12)


def _wave_vectors(k: Any, lattice: Lattice, key: str) -> np.ndarray:
    if k in (None, "zone"):
        return lattice.zone()
    dimensions = lattice.coordinates().shape[1]
    is_flat = not any(isinstance(row, list) for row in k)
    rows = [k] if is_flat and dimensions > 1 else [as_many(row) for row in k]
    if not rows or any(len(row) != dimensions for row in rows):
        raise ValueError(
            f"{key}: {brief(k)} must list wave vectors of {dimensions} component(s) on this "
            f"lattice, as in {[[0] * dimensions]}; or write `zone`"
        )
    return np.array(rows, dtype=float)


def _check_count(count: int, what: str, fix: str) -> None:
    if count > MAX_COLUMNS:
        raise ValueError(f"{what} makes {count} columns, and the limit is {MAX_COLUMNS}; {fix}")
