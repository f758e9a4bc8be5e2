"""Initial states: products of small density matrices."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import PlainValidator

from lightning_oqs.physics.geometry.lattice import connected_clusters
from lightning_oqs.physics.sites import qubit
from lightning_oqs.physics.sites.site import level_of
from lightning_oqs.physics.sites.space import Space
from lightning_oqs.physics.sites.strings import OperatorSum
from lightning_oqs.schema import AsPlain, as_many, brief, to_integer, to_list, to_matrix, to_real

MAX_BLOCK_SITES = 10
_MOST_ROWS = 2**MAX_BLOCK_SITES

_DIRECTIONS = [sign + axis for axis in "xyz" for sign in "+-"]
_ALIASES = {"up": "+z", "down": "-z", "x": "+x", "y": "+y", "z": "+z"}
_CHOICES = "+x -x +y -y +z -z up down mixed singlet triplet, or {level | bloch | ket | rho: ...}"
# Typed amplitudes such as 0.7071 are meant to be normalised; anything further off is a mistake.
_TOLERANCE = 1e-3
_LEAST_EIGENVALUE = -3e-3  # A numerical solver, this one too, may give this in place of 0.


class Factor(NamedTuple):
    """A density matrix on some sites, the first of them the most significant."""

    sites: tuple[int, ...]
    rho: np.ndarray


def _read_entry(value: Any) -> Any:
    """One state, checked and in its canonical form: a label, or a mapping."""
    if isinstance(value, str):
        label = "".join(value.split()).lower().replace("\N{MINUS SIGN}", "-")
        if (label := _ALIASES.get(label, label)) in (*_DIRECTIONS, "mixed", *qubit.PAIR_STATES):
            return label
        raise ValueError(f"{brief(label)} is not a state; use {_CHOICES}")
    if isinstance(value, dict) and set(value) == {"level"}:
        return {"level": str(value["level"])}
    if hasattr(value, "full"):
        if max(value.shape) > _MOST_ROWS:
            raise ValueError(f"this state spans over {MAX_BLOCK_SITES} spins; list its factors")
        value = value.dag() if value.isbra else value
        entry = {"ket": to_matrix(value).ravel()} if value.isket else {"rho": to_matrix(value)}
        dims = value.dims[0]
    elif isinstance(value, dict) and set(value) - {"dims"} in ({"bloch"}, {"ket"}, {"rho"}):
        entry = {key: to_matrix(numbers) for key, numbers in value.items() if key != "dims"}
        dims = [*map(to_integer, as_many(value.get("dims")))]
    else:
        raise ValueError(f"{brief(value)} is not a state; use {_CHOICES}")
    _density_matrix(entry)
    # The size alone would not tell the sites of 2 and 3 levels from those of 3 and 2.
    dims = [d for d in dims if d > 1]
    return {key: to_list(entry[key]) for key in entry} | ({"dims": dims} if set(dims) - {2} else {})


def _read(value: Any) -> Any:
    is_array = hasattr(value, "toarray") or (
        isinstance(value, np.ndarray) and value.dtype.kind in "iufc" and value.ndim in (1, 2)
    )
    if is_array:
        value = {"rho" if value.shape[1:] == value.shape[:1] else "ket": value}
    value = to_list(value)
    if isinstance(value, dict) and set(value) == {"checkpoint"}:
        return {"checkpoint": str(value["checkpoint"])}
    if isinstance(value, dict) and set(value) == {"temperature"}:
        if to_real(value["temperature"]) <= 0:
            raise ValueError(f"the temperature {value['temperature']!r} must be above 0")
        return {"temperature": to_real(value["temperature"])}
    return [_read_entry(v) for v in value] if isinstance(value, list) else _read_entry(value)


Initial = Annotated[Any, PlainValidator(_read), AsPlain]


def _density_matrix(entry: dict[str, Any]) -> np.ndarray:
    ((kind, numbers),) = (item for item in entry.items() if item[0] != "dims")
    array = np.asarray(numbers, dtype=complex)
    if kind == "bloch":
        if array.shape != (3,) or array.imag.any() or np.linalg.norm(array) > 1 + _TOLERANCE:
            raise ValueError(f"bloch {brief(array.real.tolist())} must be 3 reals of length ≤ 1")
        array = qubit.state_with(array / max(1.0, np.linalg.norm(array)))
    array = array[:, 0] if kind == "ket" and array.shape[1:] == (1,) else array
    if not 2 <= len(array) <= _MOST_ROWS or array.shape != (len(array),) * (1 + (kind != "ket")):
        raise ValueError(
            f"a {kind} of shape {array.shape} does not fit 1 to {MAX_BLOCK_SITES} spins"
        )
    rho = np.outer(array, array.conj()) if kind == "ket" else array
    if abs(np.trace(rho) - 1) > _TOLERANCE:
        raise ValueError(f"this {kind} has trace {np.trace(rho).real:g}; normalise it to 1")
    skew, least = np.abs(rho - rho.conj().T).max(), np.linalg.eigvalsh(rho)[0]
    if skew > _TOLERANCE or least < _LEAST_EIGENVALUE:
        found = "is not Hermitian" if skew > _TOLERANCE else f"has the eigenvalue {least:.2g}"
        raise ValueError(
            f"this rho is not physical: it {found}; it must be Hermitian with eigenvalues ≥ 0"
        )
    return (rho + rho.conj().T) / (2 * np.trace(rho).real)


def product_factors(initial: Any, space: Space) -> list[Factor]:
    """Lay a list of states, or copies of one state, over consecutive sites."""
    factors: list[Factor] = []
    is_list, first = isinstance(initial, list), 0
    for number, entry in enumerate(initial if is_list else [initial] * space.size):
        if first < space.size:
            try:
                factors.append(_factor(entry, space, first))
            except ValueError as error:
                raise ValueError(f".initial{f'[{number}]' if is_list else ''}: {error}") from None
            first += len(factors[-1].sites)
        elif is_list:
            first += 1
    if first != space.size:
        raise ValueError(
            f".initial: {brief(initial)} covers {first} sites, but the lattice has {space.size}; "
            "give one state for all sites, or one for each"
        )
    return factors


def _factor(entry: Any, space: Space, first: int) -> Factor:
    """The state on the site `first`, and on as many after it as its size needs."""
    site = space.sites[first]
    if entry == "mixed":
        return Factor((first,), np.eye(site.dimension) / site.dimension)
    if isinstance(entry, dict) and "level" in entry:
        return Factor((first,), np.diag(np.eye(site.dimension)[level_of(site, entry["level"])]))
    if entry in _DIRECTIONS:
        if not site.spin:
            raise ValueError(
                f"{entry} is the state of a spin, and site {first} is {site}; use {{level: ...}}"
            )
        along = int(f"{entry[0]}1") * site.operator(f"S{entry[1]}")
        # The projector onto m = s is the product of (S - m) / (s - m) over all other m.
        one, gaps = np.eye(site.dimension), range(1, site.dimension)
        return Factor(
            (first,), reduce(np.matmul, (one + (along - site.spin * one) / k for k in gaps))
        )
    if isinstance(entry, str):
        entry = {"ket": np.array(qubit.PAIR_STATES[entry]) / 2**0.5, "dims": [2, 2]}
    rho, dims = _density_matrix(entry), entry.get("dims")
    for end in range(first + 1, min(first + MAX_BLOCK_SITES, space.size) + 1):
        own = list(space.dimensions[first:end])
        if math.prod(own) == len(rho) and dims in (None, own):
            return Factor(tuple(range(first, end)), rho)
    raise ValueError(
        f"a state of {dims or len(rho)} levels does not fit the sites from {first} on, which have "
        f"{brief(list(space.dimensions[first:]))}; give one state for all sites, or one for each"
    )


def thermal_factors(hamiltonian: OperatorSum, temperature: float, space: Space) -> list[Factor]:
    """exp(-H / T) / Z, with one factor for each set of coupled sites."""
    clusters = connected_clusters(space.size, [tuple(dict(string)) for string in hamiltonian])
    for sites in clusters:
        if math.prod(space.dimensions[site] for site in sites) > _MOST_ROWS:
            raise ValueError(
                f".initial: a temperature needs at most {MAX_BLOCK_SITES} spins, or {_MOST_ROWS} "
                f"states, coupled at the start, not {len(sites)} sites; give mixed states as "
                "{bloch: [x, y, z]} or {rho: ...}"
            )
    return [Factor(sites, _gibbs(hamiltonian, sites, temperature, space)) for sites in clusters]


def _gibbs(
    hamiltonian: OperatorSum, sites: Sequence[int], temperature: float, space: Space
) -> np.ndarray:
    own = {string: c for string, c in hamiltonian.items() if string and string[0][0] in sites}
    energies, vectors = np.linalg.eigh(space.matrix_of(own, sites))
    weights = np.exp(-(energies - energies[0]) / temperature)
    return (vectors * weights / weights.sum()) @ vectors.conj().T
