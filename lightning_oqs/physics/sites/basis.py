"""An orthogonal basis of the Hermitian matrices on a site, and expansions in products of these.

The basis matrices σ_w are called *letters*. They are the generalised Gell-Mann matrices, scaled
such that σ₀ = I and Tr(σ_v σ_w) = d δ_vw. For d = 2 they are I, X, Y and Z.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np


@cache
def letters(d: int) -> np.ndarray:
    """`[d², d, d]`."""
    found = [np.eye(d, dtype=complex)]
    for top in range(1, d):
        for level in range(top):
            for phase in (1, -1j):
                found.append(np.zeros((d, d), dtype=complex))
                found[-1][level, top], found[-1][top, level] = phase, np.conj(phase)
        found.append(np.diag([1] * top + [-top] + [0] * (d - top - 1)))
    return np.array([one * (d / np.vdot(one, one).real) ** 0.5 for one in found])


def contract_sites(matrix: np.ndarray, frames: Sequence[np.ndarray]) -> np.ndarray:
    """Tr(matrix · frames[0][a₀] ⊗ frames[1][a₁] ⊗ ...) for all a, with one axis for each site."""
    tensor = matrix.reshape([frame.shape[1] for frame in frames] * 2)
    for done, frame in enumerate(frames):
        tensor = np.tensordot(tensor, frame, ([0, len(frames) - done], [2, 1]))
    return tensor


def expand_sites(numbers: np.ndarray, frames: Sequence[np.ndarray]) -> np.ndarray:
    """Σ numbers[a] · frames[0][a₀] ⊗ frames[1][a₁] ⊗ ..., with one index a for each site."""
    tensor = numbers
    for frame in frames:
        tensor = np.tensordot(tensor, frame, (0, 0))
    rows_first = [*range(0, tensor.ndim, 2), *range(1, tensor.ndim, 2)]
    return tensor.transpose(rows_first).reshape(math.isqrt(tensor.size), -1)


def means_of(matrix: np.ndarray, dimensions: Sequence[int]) -> np.ndarray:
    """Tr(matrix · σ_v ⊗ σ_w ⊗ ...) for all letters, with one axis for each site."""
    return contract_sites(matrix, [*map(letters, dimensions)])


def matrix_with(means: np.ndarray) -> np.ndarray:
    """The inverse of `means_of`."""
    return expand_sites(means, [letters(d) / d for d in map(math.isqrt, means.shape)])


def coefficients_of(matrix: np.ndarray) -> np.ndarray:
    """The c_w in matrix = Σ c_w σ_w, for one site. Those that are only round-off are set to 0."""
    found = means_of(matrix, [len(matrix)]) / len(matrix)
    least = 1e-14 * np.abs(found).max()
    real, imaginary = (part * (np.abs(part) > least) for part in (found.real, found.imag))
    return real + 1j * imaginary


def transfer_matrix(kraus: np.ndarray) -> np.ndarray:
    """T_vw = Σ_K Tr(σ_v K σ_w K†) / d, by which the map ρ → Σ K ρ K† acts on a site's means."""
    sigma = letters(d := kraus.shape[-1])
    images = (kraus[:, None] @ sigma @ kraus.conj().swapaxes(1, 2)[:, None]).sum(0)
    return np.einsum("vab,wba->vw", sigma, images).real / d


def padded(array: np.ndarray, length: int) -> np.ndarray:
    """The array with zeros added to each axis, up to this length."""
    return np.pad(array, [(0, length - own) for own in array.shape])
