"""The couplings of two-level atoms through the light that they emit into free space."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import spherical_jn, spherical_yn

from lightning_oqs.errors import InputError, reading
from lightning_oqs.physics.geometry.base import without_round_off
from lightning_oqs.physics.geometry.lattice import Lattice
from lightning_oqs.physics.model.terms import MAX_PLACEMENTS, Jump, Term
from lightning_oqs.schema import read_spec, to_complex, to_direction, to_real


class FreeSpace(NamedTuple):
    """What `free_space` gives for a `System`. Add your own terms to either list.

    Attributes:
        hamiltonian: The exchange of excitations between all pairs of atoms.
        jumps: Their shared decay, as one jump with a rate matrix.

    Example:
        >>> import lightning_oqs as oqs
        >>> pair = oqs.Lattice(positions=[[0, 0], [0.2, 0]])
        >>> exchange, decay = oqs.free_space(pair, wavelength=1, polarisation=[0, 0, 1])
        >>> oqs.System(lattice=pair, hamiltonian=exchange, jumps=decay, initial="up").size
        2
    """

    hamiltonian: list[Term]
    jumps: list[Jump]


def free_space(
    positions: ArrayLike | Lattice, wavelength: float, polarisation: ArrayLike, rate: float = 1.0
) -> FreeSpace:
    """The exchange Σ_(i<j) J_ij (σ⁺_i σ⁻_j + σ⁻_i σ⁺_j) and the rate matrix Γ of equal dipoles.

    With the Green's tensor G of free space, J_ij - i Γ_ij / 2 = -(3π rate / k) d* · G(r_ij) · d.
    The frame rotates with the transition, and up is the excited state.

    Args:
        positions: One to three coordinates for each atom, or an open `Lattice`.
        wavelength: Of the transition, in the unit of the positions.
        polarisation: The dipole d as [x, y, z], of any length. [1, 1j, 0] is circular.
        rate: The decay rate of a single atom.

    Returns:
        A `FreeSpace`, with the `hamiltonian` and the `jumps` for a `System`.

    Example:
        >>> import lightning_oqs as oqs
        >>> lattice = oqs.Lattice(shape=[3, 4])
        >>> light = oqs.free_space(lattice, wavelength=5, polarisation=[0, 0, 1])
        >>> round(light.jumps[0].rate_matrix[0][1], 4)
        0.7099
    """
    lattice = _read_lattice(positions)
    wavenumber = 2 * np.pi / _read("wavelength", _positive, wavelength)
    dipole, rate = _read("polarisation", _unit_vector, polarisation), _read("rate", _positive, rate)
    points, pairs = lattice.coordinates(), np.triu_indices(lattice.size, 1)
    steps = points[pairs[1]] - points[pairs[0]]
    distances = np.linalg.norm(steps, axis=1)
    cosines = np.abs(steps @ dipole[: points.shape[1]]) / distances
    legendre = without_round_off((3 * cosines**2 - 1) / 2, scale=1.0)
    phases = wavenumber * without_round_off(distances)

    def radial(bessel: Callable[..., np.ndarray]) -> np.ndarray:
        """Written with sines and cosines instead, Γ would cancel to noise for close atoms."""
        return rate * (bessel(0, phases) + legendre * bessel(2, phases))

    rates = np.eye(lattice.size) * rate
    rates[pairs] = rates.T[pairs] = radial(spherical_jn)
    exchange = {"op": {"+-": 1, "-+": 1}, "power": 0, "strength": radial(spherical_yn) / 2}
    terms = [read_spec(Term, exchange)] if lattice.size > 1 else []
    return FreeSpace(terms, [Jump(op="-", rate_matrix=rates)])


def _read_lattice(positions: Any) -> Lattice:
    if not isinstance(positions, Lattice | dict):
        positions = {"positions": [] if positions is None else positions}
    lattice = read_spec(Lattice, positions)
    if any(lattice.closed):
        raise InputError(
            f"positions: free space has no periodic axes, and this is {lattice.describe()}; "
            "remove `periodic`"
        )
    if (pairs := lattice.size * (lattice.size - 1) // 2) > MAX_PLACEMENTS:
        raise InputError(
            f"positions: {lattice.size} atoms make {pairs} pairs; the limit is {MAX_PLACEMENTS}"
        )
    return lattice


def _read(key: str, reader: Callable[[Any], Any], value: Any) -> Any:
    with reading(key):
        return reader(value)


def _positive(value: Any) -> float:
    if (number := to_real(value)) <= 0:
        raise ValueError(f"{number:g} must be above 0")
    return number


def _unit_vector(value: Any) -> np.ndarray:
    vector = np.array(to_direction(value, to_complex, "[0, 0, 1] or [1, 1j, 0]"))
    return vector / np.linalg.norm(vector)
