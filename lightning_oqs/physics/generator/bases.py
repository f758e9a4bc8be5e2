"""A block of L as it acts on probabilities, and as it acts on the means of basis strings."""

from collections.abc import Sequence

import numpy as np

from lightning_oqs.physics.sites.povm import SitePovm


def along_axes(arrays: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Multiply the leading axes of each of the `arrays` by one matrix each, from the right.

    A matrix may be a stack, with one for each array. The results are flattened, and the axes that
    were multiplied have moved to the end.
    """
    for matrix in matrices:
        arrays = arrays.reshape(len(arrays), matrix.shape[-2], -1).swapaxes(1, 2) @ matrix
    return arrays.reshape(len(arrays), -1)


def in_operator_basis(block: np.ndarray, povms: Sequence[SitePovm]) -> np.ndarray:
    """The block as it acts on the means of basis strings, with round-off set to 0."""
    values = [povm.basis_values for povm in povms]
    matrix = along_axes(block[None], values + [np.linalg.inv(one).T for one in values])
    return np.where(np.abs(matrix) > 1e-13 * np.abs(matrix).max(), matrix, 0.0).reshape(block.shape)


def in_outcomes(matrix: np.ndarray, povms: Sequence[SitePovm]) -> np.ndarray:
    """The inverse of `in_operator_basis`."""
    values = [povm.basis_values for povm in povms]
    changes = [*map(np.linalg.inv, values), *(one.T for one in values)]
    return along_axes(matrix[None], changes).reshape(matrix.shape)
