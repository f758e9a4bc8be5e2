"""Initial states: products of small density matrices."""

from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import PlainValidator

from lightning_oqs.physics.geometry.lattice import connected_clusters
from lightning_oqs.physics.sites.pauli import PAULI, PauliSum, matrix_of, spins_of
from lightning_oqs.schema import AsPlain, brief, to_list, to_matrix, to_real

MAX_BLOCK_SITES = 10
_BLOCH_VECTORS = {"+x": (1, 0, 0), "+y": (0, 1, 0), "+z": (0, 0, 1), "mixed": (0, 0, 0)}
_BLOCH_VECTORS |= {"-x": (-1, 0, 0), "-y": (0, -1, 0), "-z": (0, 0, -1)}
_KETS = {"singlet": [0, 1, -1, 0], "triplet": [0, 1, 1, 0]}
_ALIASES = {"up": "+z", "down": "-z", "x": "+x", "y": "+y", "z": "+z"}
_CHOICES = "+x -x +y -y +z -z up down mixed singlet triplet, or {bloch | ket | rho: ...}"
# Typed amplitudes such as 0.7071 are meant to be normalised; anything further off is a mistake.
_TOLERANCE = 1e-3
_LEAST_EIGENVALUE = -3e-3  # A numerical solver, this one too, may give this in place of 0.


class Factor(NamedTuple):
    """A density matrix on some sites, the first of them the most significant."""

    sites: tuple[int, ...]
    rho: np.ndarray


def _read_entry(value: Any) -> Any:
    """One state, checked and in its canonical form: a label, or a mapping with one key."""
    if isinstance(value, str):
        label = "".join(value.split()).lower().replace("\N{MINUS SIGN}", "-")
        entry: Any = _ALIASES.get(label, label)
    elif hasattr(value, "full"):
        if max(value.shape) > 2**MAX_BLOCK_SITES:
            raise ValueError(f"this state spans over {MAX_BLOCK_SITES} spins; list its factors")
        value = value.dag() if value.isbra else value
        entry = {"ket": to_matrix(value).ravel()} if value.isket else {"rho": to_matrix(value)}
    elif isinstance(value, dict) and len(value) == 1 and set(value) <= {"bloch", "ket", "rho"}:
        entry = {key: to_matrix(numbers) for key, numbers in value.items()}
    else:
        raise ValueError(f"{brief(value)} is not a state; use {_CHOICES}")
    _density_matrix(entry)
    return entry if isinstance(entry, str) else {key: to_list(entry[key]) for key in entry}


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


def _density_matrix(entry: Any) -> np.ndarray:
    if isinstance(entry, str):
        if entry in _KETS:
            entry = {"ket": np.array(_KETS[entry]) / 2**0.5}
        elif entry in _BLOCH_VECTORS:
            entry = {"bloch": _BLOCH_VECTORS[entry]}
        else:
            raise ValueError(f"{brief(entry)} is not a state; use {_CHOICES}")
    ((kind, numbers),) = entry.items()
    array = np.asarray(numbers, dtype=complex)
    if kind == "bloch":
        if array.shape != (3,) or array.imag.any() or np.linalg.norm(array) > 1 + _TOLERANCE:
            raise ValueError(f"bloch {brief(array.real.tolist())} must be 3 reals of length ≤ 1")
        array = (PAULI[0] + np.tensordot(array / max(1.0, np.linalg.norm(array)), PAULI[1:], 1)) / 2
    array = array[:, 0] if kind == "ket" and array.shape[1:] == (1,) else array
    sizes = [2**k for k in range(1, MAX_BLOCK_SITES + 1)]
    if len(array) not in sizes or array.shape != (len(array),) * (1 if kind == "ket" else 2):
        raise ValueError(f"a {kind} of shape {array.shape} does not fit 1 to {len(sizes)} spins")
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


def product_factors(initial: Any, size: int) -> list[Factor]:
    """Lay a list of states, or copies of one state, over consecutive sites."""
    if isinstance(initial, list):
        matrices = [_density_matrix(entry) for entry in initial]
    else:
        rho = _density_matrix(initial)
        matrices = [rho] * max(1, size // spins_of(rho))
    ends = np.cumsum([0] + [spins_of(rho) for rho in matrices]).tolist()
    if ends[-1] != size:
        raise ValueError(
            f".initial: {brief(initial)} covers {ends[-1]} spins, but the lattice has {size}; "
            "give one state for all sites, or one for each"
        )
    return [Factor(tuple(range(*ends[k : k + 2])), rho) for k, rho in enumerate(matrices)]


def thermal_factors(hamiltonian: PauliSum, temperature: float, size: int) -> list[Factor]:
    """exp(-H / T) / Z, with one factor for each set of coupled sites."""
    clusters = connected_clusters(size, [tuple(dict(string)) for string in hamiltonian])
    if max(map(len, clusters)) > MAX_BLOCK_SITES:
        raise ValueError(
            f".initial: a temperature needs at most {MAX_BLOCK_SITES} spins coupled at the start, "
            f"not {max(map(len, clusters))}; give mixed states as {{bloch: [x, y, z]}}"
        )
    return [Factor(sites, _gibbs(hamiltonian, sites, temperature)) for sites in clusters]


def _gibbs(hamiltonian: PauliSum, sites: Sequence[int], temperature: float) -> np.ndarray:
    own = {string: c for string, c in hamiltonian.items() if string and string[0][0] in sites}
    energies, vectors = np.linalg.eigh(matrix_of(own, sites))
    weights = np.exp(-(energies - energies[0]) / temperature)
    return (vectors * weights / weights.sum()) @ vectors.conj().T
