"""The couplings of two-level atoms through the light that they emit into a waveguide."""

import numpy as np
from numpy.typing import ArrayLike

from lightning_oqs.errors import InputError, reading
from lightning_oqs.physics.geometry.base import without_round_off
from lightning_oqs.physics.geometry.lattice import Lattice
from lightning_oqs.physics.model.couplings import (
    Couplings,
    couplings_of,
    for_each_atom,
    read_atoms,
    to_positive,
)
from lightning_oqs.schema import as_many, brief, to_real


def waveguide(
    positions: ArrayLike | Lattice,
    wavelength: float,
    right: ArrayLike = 0.5,
    left: ArrayLike = 0.5,
) -> Couplings:
    """The exchange and the shared decay of atoms along a waveguide that runs along x.

    The light that leaves to the right is E = Σ √right_j exp(-ik x_j) σ⁻_j, and that to the left is
    the same with `left` and -k. These are the two jump operators. With `left=0` the guide is
    cascaded: an atom drives only those to its right. The frame rotates with the transition, up is
    the excited state, and light takes no time to travel.

    Args:
        positions: The coordinates of each atom, or an open `Lattice`. Only x counts.
        wavelength: Of the guided light, in the unit of the positions.
        right: The rate at which a single atom emits towards larger x, or a list with one for each.
        left: The same towards smaller x.

    Returns:
        A pair of the `hamiltonian` and the `jumps` for a `System`. Add a jump `"-"` for any loss
        to the side.

    Example:
        >>> import lightning_oqs as oqs
        >>> chain = oqs.Lattice(shape=[3])
        >>> exchange, decay = oqs.waveguide(chain, wavelength=4, right=0.9, left=0.1)
        >>> oqs.System(lattice=chain, hamiltonian=exchange, jumps=decay, initial="up").size
        3
    """
    x = read_atoms(positions, "a waveguide").coordinates()[:, 0]
    with reading("wavelength"):
        wavenumber = 2 * np.pi / to_positive(wavelength)
    rates = _read_rates(right, len(x), "right"), _read_rates(left, len(x), "left")
    if not np.any(rates):
        raise InputError("right: it is 0 and so is `left`, so no atom emits; give a positive rate")
    steps = np.subtract.outer(x, x)
    phases = (
        wavenumber * np.sign(steps) * without_round_off(np.abs(steps).ravel()).reshape(steps.shape)
    )
    exchange, decay = np.zeros((2, *steps.shape), dtype=complex)
    for direction, own in zip((1, -1), rates, strict=True):
        shared = np.sqrt(np.outer(own, own)) * np.exp(1j * direction * phases)
        exchange += -0.5j * direction * np.sign(steps) * shared
        decay += shared
    least = 1e-12 * np.abs(decay).max()
    return couplings_of(_without_tiny_parts(exchange, least), _without_tiny_parts(decay, least))


def _read_rates(given: ArrayLike, count: int, key: str) -> np.ndarray:
    with reading(key):
        rates = [*map(to_real, as_many(given) or [given])]
    if min(rates) < 0:
        raise InputError(f"{key}: {brief(min(rates))} is negative; a rate is 0 or more")
    return for_each_atom(rates, count, key)


def _without_tiny_parts(matrix: np.ndarray, least: float) -> np.ndarray:
    """sin π is not quite 0 in floating point, and such a term would hide a symmetry."""
    real, imaginary = (part * (np.abs(part) > least) for part in (matrix.real, matrix.imag))
    return real + 1j * imaginary
