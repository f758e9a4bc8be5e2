"""What `free_space` and `waveguide` share: the terms that they return, and their arguments."""

from typing import Any, NamedTuple

import numpy as np

from lightning_oqs.errors import InputError
from lightning_oqs.physics.geometry.lattice import Lattice
from lightning_oqs.physics.model.terms import MAX_PLACEMENTS, Jump, Term
from lightning_oqs.schema import read_spec, to_real


class Couplings(NamedTuple):
    """The terms for a `System`. Add your own to either list.

    Attributes:
        hamiltonian: The exchange of excitations between all pairs of atoms.
        jumps: Their shared decay, as one jump with a rate matrix.
    """

    hamiltonian: list[Term]
    jumps: list[Jump]


def couplings_of(exchange: np.ndarray, decay: np.ndarray) -> Couplings:
    """From the Hermitian J and Γ in H_eff = Σ_ij (J_ij - i Γ_ij / 2) σ⁺_i σ⁻_j."""
    pairs = exchange[np.triu_indices(len(exchange), 1)]
    parts: list[tuple[dict[str, complex], np.ndarray]] = []
    if len(pairs):
        parts.append(({"+-": 1, "-+": 1}, pairs.real))
    if pairs.imag.any():
        parts.append(({"+-": 1j, "-+": -1j}, pairs.imag))
    terms = [read_spec(Term, {"op": op, "power": 0, "strength": own}) for op, own in parts]
    return Couplings(terms, [Jump(op="-", rate_matrix=decay.T)])


def read_atoms(positions: Any, where: str) -> Lattice:
    """An open lattice, or one from a list of positions. `where` names the place of the atoms."""
    if not isinstance(positions, Lattice | dict):
        positions = {"positions": [] if positions is None else positions}
    lattice = read_spec(Lattice, positions)
    if any(lattice.closed):
        raise InputError(
            f"positions: {where} has no periodic axes, and this is {lattice.describe()}; "
            "remove `periodic`"
        )
    if (pairs := lattice.size * (lattice.size - 1) // 2) > MAX_PLACEMENTS:
        raise InputError(
            f"positions: {lattice.size} atoms make {pairs} pairs; the limit is {MAX_PLACEMENTS}"
        )
    return lattice


def to_positive(value: Any) -> float:
    if (number := to_real(value)) <= 0:
        raise ValueError(f"{number:g} must be above 0")
    return number


def for_each_atom(values: list[Any], count: int, key: str) -> np.ndarray:
    """From a list with one value for all `count` atoms, or with one for each."""
    if len(values) not in (1, count):
        raise InputError(
            f"{key}: {len(values)} values for {count} atoms; give one for all, or one for each"
        )
    return np.array(values * (count // len(values)))
