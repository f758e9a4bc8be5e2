"""The couplings of two-level atoms through the light that they emit into free space."""

from collections.abc import Callable
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import PlainValidator, model_validator
from scipy.special import spherical_jn, spherical_yn

from lightning_oqs.physics.geometry.base import without_round_off
from lightning_oqs.physics.geometry.lattice import Lattice
from lightning_oqs.physics.model.couplings import (
    Couplings,
    couplings_of,
    for_each_atom,
    read_atoms,
    to_positive,
)
from lightning_oqs.schema import (
    AsPlain,
    Many,
    Real,
    Spec,
    as_many,
    read_spec,
    to_complex,
    to_directions,
)


def _read_dipoles(value: Any) -> list[list[complex]]:
    return to_directions(value, to_complex, "[0, 0, 1] or [1, 1j, 0]")


def _read_rates(value: Any) -> list[float]:
    return [*map(to_positive, as_many(value) or [value])]


class Dipoles(Spec):
    """The transitions of atoms in free space. The keys are the arguments of `free_space`.

    Attributes:
        wavelength: In the unit of the positions.
        polarisation: The dipole as [x, y, z], of any length; or a list with one for each atom.
        rate: The decay rate of a single atom, or a list with one for each.
        positions: One to three coordinates for each atom. By default those of the lattice.
    """

    wavelength: Annotated[float, PlainValidator(to_positive)]
    polarisation: Annotated[Any, PlainValidator(_read_dipoles), AsPlain]
    rate: Annotated[Any, PlainValidator(_read_rates), AsPlain] = [1.0]
    positions: Many[Many[Real]] | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_free_space(cls, data: Any) -> Any:
        if isinstance(data, Couplings) and not hasattr(data, "dipoles"):
            raise ValueError("these couplings are not from `free_space`; measure a `mode` instead")
        return dict(data.dipoles) if isinstance(data, FreeSpace) else data

    @model_validator(mode="after")
    def _check(self) -> Self:
        if {len(point) for point in self.positions or [[0.0]]} not in ({1}, {2}, {3}):
            raise ValueError(".positions: give the same one to three coordinates for each atom")
        return self

    def of_atoms(self, lattice: Lattice, key: str = "") -> tuple[np.ndarray, ...]:
        """For each atom: k times its position as [x, y, z], its unit dipole, and its rate."""
        points = lattice.coordinates() if self.positions is None else np.array(self.positions)
        if len(points) != lattice.size:
            raise ValueError(
                f"{key}positions: {len(points)} atoms for the {lattice.size} sites of the lattice; "
                "give one for each"
            )
        dipoles = for_each_atom(self.polarisation, lattice.size, f"{key}polarisation")
        return (
            np.pad(points, ((0, 0), (0, 3 - points.shape[1]))) * (2 * np.pi / self.wavelength),
            dipoles / np.linalg.norm(dipoles, axis=1, keepdims=True),
            for_each_atom(self.rate, lattice.size, f"{key}rate"),
        )


class FreeSpace(Couplings):
    """What `free_space` gives for a `System`. Add your own terms to either list.

    It also knows the dipoles, so `Observable(name="light", pattern=...)` can take it as it is.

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

    dipoles: Dipoles


def free_space(
    positions: ArrayLike | Lattice,
    wavelength: float,
    polarisation: ArrayLike,
    rate: ArrayLike = 1.0,
) -> FreeSpace:
    """The exchange Σ_(i≠j) J_ij σ⁺_i σ⁻_j and the shared decay Γ of dipoles in the vacuum.

    With its Green's tensor G, J_ij - i Γ_ij / 2 = -(3π / k) √(γ_i γ_j) d_i* · G(r_ij) · d_j.
    The frame rotates with the transition, and up is the excited state.

    Args:
        positions: One to three coordinates for each atom, or an open `Lattice`.
        wavelength: Of the transition, in the unit of the positions.
        polarisation: The dipole d as [x, y, z], of any length. [1, 1j, 0] is circular. A list of
            these gives each atom its own.
        rate: The decay rate γ of a single atom, or a list with one for each.

    Returns:
        A `FreeSpace`, with the `hamiltonian` and the `jumps` for a `System`.

    Example:
        >>> import lightning_oqs as oqs
        >>> lattice = oqs.Lattice(shape=[3, 4])
        >>> light = oqs.free_space(lattice, wavelength=5, polarisation=[0, 0, 1])
        >>> round(light.jumps[0].rate_matrix[0][1], 4)
        0.7099
    """
    lattice = read_atoms(positions, "free space")
    keys = {"wavelength": wavelength, "polarisation": polarisation, "rate": rate}
    points = lattice.coordinates()
    given = read_spec(Dipoles, keys | {"positions": points})
    (_, dipoles, rates), (i, j) = given.of_atoms(lattice), np.triu_indices(lattice.size, 1)
    steps = points[j] - points[i]
    distances = np.linalg.norm(steps, axis=1)
    along = [(steps * dipoles[k, : steps.shape[1]]).sum(1) / distances for k in (i, j)]
    overlaps = (dipoles[i].conj() * dipoles[j]).sum(1)
    legendre = _rounded((3 * along[0].conj() * along[1] - overlaps) / 2)
    overlaps = np.where((dipoles[i] == dipoles[j]).all(1), 1, _rounded(overlaps))
    phases = 2 * np.pi / given.wavelength * without_round_off(distances)

    def radial(bessel: Callable[..., np.ndarray]) -> np.ndarray:
        """Written with sines and cosines instead, Γ would cancel to noise for close atoms."""
        matrix = np.zeros((lattice.size,) * 2, dtype=complex)
        shape = overlaps * bessel(0, phases) + legendre * bessel(2, phases)
        matrix[i, j] = np.sqrt(rates[i] * rates[j]) * shape
        return matrix + matrix.conj().T

    exchange, decay = radial(spherical_yn) / 2, radial(spherical_jn) + np.diag(rates)
    light = FreeSpace(*couplings_of(exchange, decay))
    light.dipoles = given
    return light


def _rounded(values: np.ndarray) -> np.ndarray:
    """Numbers of order 1, of which those that differ by round-off are made equal."""
    real, imaginary = (without_round_off(part, scale=1.0) for part in (values.real, values.imag))
    return real + 1j * imaginary
