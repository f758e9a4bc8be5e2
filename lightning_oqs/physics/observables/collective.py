"""Sums over all pairs of spins: structure factors, correlation maps, and the collective spin."""

from functools import cached_property

import numpy as np

from lightning_oqs.physics.observables.derived import OfPairs
from lightning_oqs.physics.sites.pauli import PAULI, contract_sites, matrix_of, place

MOMENTS = ("x", "y", "z", "xx", "xy", "xz", "yy", "yz", "zz")
# A floor on |⟨J⟩| / (n/2), which keeps ξ² finite. Below it, squeezing has no meaning.
_LEAST_MEAN_SPIN = 1e-3


class _TwoPointFunction(OfPairs):
    """A function of ⟨A_i B_j⟩ for two one-site operators. For i = j that is ⟨(AB)_i⟩.

    Attributes:
        is_positive: Whether B = A†, so that the matrix ⟨A_i B_j⟩ is positive semidefinite.
    """

    def __init__(self, word: str) -> None:
        first, second = (matrix_of(place({letter: 1}, [0]), [0]) for letter in word)
        self._first, self._second, self._product = (
            contract_sites(matrix, PAULI) / 2 for matrix in (first, second, first @ second)
        )
        self.letters = np.flatnonzero(np.abs(self._first) + np.abs(self._second)).tolist()
        self.is_positive = np.array_equal(first, second.conj().T)

    def _matrix(self, one: np.ndarray, two: np.ndarray) -> np.ndarray:
        """`[n, n]`: Re ⟨A_i B_j⟩."""
        weights = np.outer(self._first[self.letters], self._second[self.letters]).real
        return np.einsum("vw,viwj->ij", weights, two) + np.diag(self._product.real @ one)

    def _spins(self, means: np.ndarray, columns: int) -> tuple[np.ndarray, np.ndarray]:
        """⟨A_i⟩ and ⟨B_i⟩, from the means that follow those of the columns."""
        one = means[columns:].reshape(4, -1)
        return self._first @ one, self._second @ one


class StructureFactor(_TwoPointFunction):
    """(1/n) Σ_ij cos(k·(r_i - r_j)) ⟨A_i B_j⟩. If `connected`, less the same of ⟨A_i⟩⟨B_j⟩."""

    def __init__(
        self, word: str, wave_vectors: np.ndarray, coordinates: np.ndarray, connected: bool
    ) -> None:
        super().__init__(word)
        self._wave_vectors, self._coordinates = wave_vectors, coordinates
        self._connected = connected

    @cached_property
    def _waves(self) -> np.ndarray:
        """`[2, wave vectors, n]`: cosines and sines, over √n."""
        phases = self._wave_vectors @ (self._coordinates - self._coordinates[0]).T
        return np.array([np.cos(phases), np.sin(phases)]) / len(self._coordinates) ** 0.5

    def means(self, one: np.ndarray, two: np.ndarray) -> np.ndarray:
        sums = (self._waves @ self._matrix(one, two) * self._waves).sum((0, 2))
        return np.r_[sums, one.ravel()]

    def values(self, means: np.ndarray) -> np.ndarray:
        columns = len(self._wave_vectors)
        if not self._connected:
            return means[:columns]
        first, second = self._spins(means, columns)
        return means[:columns] - ((self._waves @ first) * (self._waves @ second)).sum(0).real


class CorrelationMap(_TwoPointFunction):
    """⟨A_i B_j⟩ - ⟨A_i⟩⟨B_j⟩, averaged over the pairs that share a number in `columns[i, j]`."""

    def __init__(self, word: str, columns: np.ndarray) -> None:
        super().__init__(word)
        self.columns, self._counts = columns.ravel(), np.bincount(columns.ravel())

    def means(self, one: np.ndarray, two: np.ndarray) -> np.ndarray:
        return np.r_[self._averaged(self._matrix(one, two)), one.ravel()]

    def values(self, means: np.ndarray) -> np.ndarray:
        products = np.outer(*self._spins(means, len(self._counts))).real
        return means[: len(self._counts)] - self._averaged(products)

    def _averaged(self, matrix: np.ndarray) -> np.ndarray:
        return np.bincount(self.columns, matrix.ravel()) / self._counts


class Moments(OfPairs):
    """⟨J_a⟩ and ½⟨J_a J_b + J_b J_a⟩ of J = ½ Σ σ, in the order of `MOMENTS`."""

    letters = [1, 2, 3]

    def __init__(self, size: int) -> None:
        self._size = size

    def means(self, one: np.ndarray, two: np.ndarray) -> np.ndarray:
        second = (two.sum((1, 3)) + self._size * np.eye(3)) / 4
        return np.r_[one[1:].sum(1) / 2, second[np.triu_indices(3)]]

    def values(self, means: np.ndarray) -> np.ndarray:
        return means


class Squeezing(Moments):
    """Wineland's ξ² = n Var(J⊥) / |⟨J⟩|², minimised over the directions perpendicular to ⟨J⟩."""

    is_smooth = False

    def values(self, means: np.ndarray) -> np.ndarray:
        spin, second = means[:3], np.zeros((3, 3))
        second[np.triu_indices(3)] = second.T[np.triu_indices(3)] = means[3:]
        across = np.linalg.svd(spin[None])[2][1:]
        variance = np.linalg.eigvalsh(across @ second @ across.T)[0]
        square = max(spin @ spin, (_LEAST_MEAN_SPIN * self._size / 2) ** 2)
        return np.array([self._size * variance / square])
