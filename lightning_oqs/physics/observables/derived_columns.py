"""Checks the keys of the derived observables, and gives each column its range and place."""

import math
from typing import Any

import numpy as np

from lightning_oqs.physics.geometry.lattice import Lattice
from lightning_oqs.physics.observables import collective, entanglement
from lightning_oqs.physics.observables.derived import OfSites
from lightning_oqs.physics.observables.entanglement import MAX_REDUCED_SITES
from lightning_oqs.physics.observables.quantities import Column, Place, Quantity
from lightning_oqs.schema import as_many, brief, to_list, to_real

MAX_COLUMNS = 20_000


def read_wave_vectors(value: Any) -> list[Any] | str | None:
    """Read the key `k`. A flat list stays flat, since its meaning depends on the lattice.

    On a chain it lists several wave vectors, and otherwise the components of one.
    """
    if value is None or (isinstance(value, str) and value.strip().lower() == "zone"):
        return value and "zone"
    rows = [to_list(row) for row in as_many(value)]
    try:
        return [[*map(to_real, row)] if isinstance(row, list) else to_real(row) for row in rows]
    except ValueError as error:
        raise ValueError(f"{error}, or `zone` for all wave vectors") from None


def structure_factor(
    word: str, k: Any, connected: bool, lattice: Lattice, key: str
) -> dict[str, Quantity]:
    """A column for each wave vector."""
    vectors, size = _wave_vectors(k, lattice, f"{key}.k"), lattice.size
    _check_count(len(vectors), f"{key}.k: {brief(k or 'zone')}", "list fewer wave vectors")
    function = collective.StructureFactor(word, vectors, lattice.coordinates(), connected)
    spectrum = 0.0 if function.is_positive else -float(size), float(size)
    return {
        f"_{number}": Quantity(
            {},
            column=Column(function, number, scale=size**0.5),
            spectrum=spectrum,
            unit=1.0,
            place=Place("k", vector),
        )
        for number, vector in enumerate(vectors.tolist())
    }


def correlation_map(word: str, by: str | None, lattice: Lattice, key: str) -> dict[str, Quantity]:
    """A column for each displacement or each pair. With two equal letters, only for i ≤ j."""
    if by == "displacement":
        vectors, numbers = lattice.displacements()
        places = {f"_{k}": Place(by, vector) for k, vector in enumerate(vectors.tolist())}
    else:
        every = np.indices((lattice.size,) * 2).reshape(2, -1).T
        ordered = np.sort(every) if word[0] == word[1] else every
        pairs, numbers = np.unique(ordered, return_inverse=True, axis=0)
        places = {f"_{i}_{j}": Place("pair", [i, j]) for i, j in pairs.tolist()}
    _check_count(len(places), f"{key}: {by}", "use `distance`, or a structure factor")
    function = collective.CorrelationMap(word, numbers)
    return {
        ending: Quantity({}, column=Column(function, number), spectrum=(-1.0, 1.0), place=place)
        for number, (ending, place) in enumerate(places.items())
    }


def moments(size: int) -> dict[str, Quantity]:
    """The columns of the first and second moments of J.

    The first have the tolerances of a site average, and the second those of a structure factor at
    k = 0, each scaled to J.
    """
    function, length, quantities = collective.Moments(size), size / 2, {}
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


def squeezing(size: int) -> Quantity:
    column = Column(collective.Squeezing(size), 0, scale=size**0.5)
    return Quantity({}, column=column, spectrum=(0.0, math.inf), unit=1.0)


def of_sites(kind: str, given: list[Any], lattice: Lattice, key: str) -> Quantity:
    """The column of a purity, an entropy or a negativity, for the sites that are `given`."""
    function: OfSites
    if kind == "mutual_information":
        if len(given) != 2 or not all(given):
            raise ValueError(f"{key}: {brief(given)} must be two groups, as in [[0, 1], [4]]")
        function = entanglement.MutualInformation(*given)
        spectrum = 0.0, math.log(4) * min(map(len, given))
    elif kind == "negativity":
        if len(given) != 2:
            raise ValueError(f"{key}: {brief(given)} must be two sites, as in [0, 1]")
        function, spectrum = entanglement.Negativity(given), (0.0, 0.5)
    elif kind == "purity":
        function, spectrum = entanglement.Purity(given), (0.5 ** len(given), 1.0)
    else:
        function, spectrum = entanglement.Renyi2(given), (0.0, math.log(2) * len(given))
    check_reduced(list(function.sites), lattice, key)
    return Quantity({}, column=Column(function, 0), spectrum=spectrum, unit=1.0)


def check_reduced(sites: list[int], lattice: Lattice, key: str) -> None:
    if not 1 <= len(sites) <= MAX_REDUCED_SITES:
        raise ValueError(
            f"{key}: {brief(sites)} names {len(sites)} sites; name 1 to {MAX_REDUCED_SITES}"
        )
    lattice.check_placements([sites], len(sites), key)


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
