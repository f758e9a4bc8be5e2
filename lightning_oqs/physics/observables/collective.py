"""Sums over all pairs of sites: structure factors, correlation maps, and the collective spin."""

from functools import cached_property

import numpy as np

from lightning_oqs.physics.observables.derived import OfPairs
from lightning_oqs.physics.sites import qubit
from lightning_oqs.physics.sites.space import Space
from lightning_oqs.physics.sites.words import names_in

MOMENTS = ("x", "y", "z", "xx", "xy", "xz", "yy", "yz", "zz")


class _TwoPointFunction(OfPairs):
    """A function of ⟨A_i B_j⟩ for two one-site operators. For i = j that is ⟨(AB)_i⟩.

    Attributes:
        is_positive: Whether B = A†, so that the matrix ⟨A_i B_j⟩ is positive semidefinite.
        has_both: For each site, whether it has A and B. The others are left out.
        norm: ‖A‖ ‖B‖, on the site where that is largest.
    """

    def __init__(self, word: str, space: Space, key: str) -> None:
        names = names_in(word)
        first, second, self._product = (
            space.coefficients(x, key) for x in (*names, "*".join(names))
        )
        self.has_both = first.any(0) & second.any(0)
        self._first, self._second = first * self.has_both, second * self.has_both
        self.letters = np.flatnonzero(np.c_[self._first, self._second].any(1)).tolist()
        self.is_positive = np.allclose(self._first, self._second.conj(), rtol=0, atol=1e-12)
        kinds = {space.sites[site] for site in np.flatnonzero(self.has_both)}
        norms = ([np.linalg.norm(kind.operator(name), 2) for name in names] for kind in kinds)
        self.norm = float(max(a * b for a, b in norms))

    def _matrix(self, one: np.ndarray, two: np.ndarray) -> np.ndarray:
        """`[n, n]`: Re ⟨A_i B_j⟩."""
        apart = np.einsum("viwj,viwj->ij", self._weights, two)
        return apart + np.diag((self._product.real * one).sum(0))

    @cached_property
    def _weights(self) -> np.ndarray:
        return np.multiply.outer(self._first[self.letters], self._second[self.letters]).real

    def _spins(self, means: np.ndarray, columns: int) -> tuple[np.ndarray, np.ndarray]:
        """⟨A_i⟩ and ⟨B_i⟩, from the means that follow those of the columns."""
        one = means[columns:].reshape(self._first.shape)
        return (self._first * one).sum(0), (self._second * one).sum(0)


class StructureFactor(_TwoPointFunction):
    """(1/n) Σ_ij cos(k·(r_i - r_j)) ⟨A_i B_j⟩. If `connected`, less the same of ⟨A_i⟩⟨B_j⟩."""

    def __init__(
        self,
        word: str,
        space: Space,
        key: str,
        wave_vectors: np.ndarray,
        coordinates: np.ndarray,
        connected: bool,
    ) -> None:
        super().__init__(word, space, key)
        self._wave_vectors, self._coordinates = wave_vectors, coordinates
        self._connected = connected

    @cached_property
    def _waves(self) -> np.ndarray:
        """`[2, wave vectors, n]`: cosines and sines, over √n."""
        phases = self._wave_vectors @ (self._coordinates - self._coordinates[0]).T
        return np.array([np.cos(phases), np.sin(phases)]) / self.has_both.sum() ** 0.5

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

    def __init__(self, word: str, space: Space, key: str, columns: np.ndarray) -> None:
        super().__init__(word, space, key)
        self.columns, self._counts = columns.ravel(), np.bincount(columns.ravel())

    def means(self, one: np.ndarray, two: np.ndarray) -> np.ndarray:
        return np.r_[self._averaged(self._matrix(one, two)), one.ravel()]

    def values(self, means: np.ndarray) -> np.ndarray:
        products = np.outer(*self._spins(means, len(self._counts))).real
        return means[: len(self._counts)] - self._averaged(products)

    def _averaged(self, matrix: np.ndarray) -> np.ndarray:
        return np.bincount(self.columns, matrix.ravel()) / self._counts


class Moments(OfPairs):
    """⟨J_a⟩ and ½⟨J_a J_b + J_b J_a⟩ of J = ½ Σ σ over the `spins`, as in `MOMENTS`."""

    letters = [1, 2, 3]

    def __init__(self, spins: list[int]) -> None:
        self._spins, self._size = spins, len(spins)

    def means(self, one: np.ndarray, two: np.ndarray) -> np.ndarray:
        second = (two[:, self._spins][..., self._spins].sum((1, 3)) + self._size * np.eye(3)) / 4
        return np.r_[one[1:4, self._spins].sum(1) / 2, second[np.triu_indices(3)]]

    def values(self, means: np.ndarray) -> np.ndarray:
        return means


class Squeezing(Moments):
    """Wineland's ξ²."""

    is_smooth = False

    def values(self, means: np.ndarray) -> np.ndarray:
        spin, second = means[:3], np.zeros((3, 3))
        second[np.triu_indices(3)] = second.T[np.triu_indices(3)] = means[3:]
        return np.array([qubit.squeezing(spin, second, self._size)])
