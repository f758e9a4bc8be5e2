"""The reduced state of a few sites, and the measures of entanglement that follow from it."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import entr

from lightning_oqs.physics.observables.derived import OfSites
from lightning_oqs.physics.sites.space import Space

MAX_REDUCED_SITES = 6
MAX_REDUCED_STATES = 81  # Four sites of three levels just fit.


def nearest_state(rho: np.ndarray) -> np.ndarray:
    """The density matrix with the least Frobenius distance from a Hermitian matrix of trace 1.

    All eigenvalues are lowered alike, and cut at zero (Smolin, Gambetta and Smith, 2012).
    """
    weights, vectors = np.linalg.eigh(rho)
    shifts = (np.cumsum(weights[::-1]) - 1) / np.arange(1, len(rho) + 1)
    return (vectors * (weights - shifts.max()).clip(min=0)) @ vectors.conj().T


class Reduced(OfSites):
    """The real and then the imaginary parts of all entries of the reduced state."""

    def values(self, means: np.ndarray) -> np.ndarray:
        rho = self.matrix(means)
        return np.ravel([rho.real, rho.imag])


class Purity(OfSites):
    """Tr ρ². It is quadratic in the means, so the jackknife removes its bias exactly."""

    def values(self, means: np.ndarray) -> np.ndarray:
        return np.array([means @ means / self.dimension])


class Renyi2(Purity):
    """-ln Tr ρ²."""

    def values(self, means: np.ndarray) -> np.ndarray:
        return -np.log(super().values(means))


class Entropy(Reduced):
    """Von Neumann's -Tr ρ ln ρ, of the `nearest_state`."""

    is_smooth = False

    def values(self, means: np.ndarray) -> np.ndarray:
        return np.array([_entropy(nearest_state(self.matrix(means)))])


class _OfTwoGroups(Reduced):
    """A function of the joint state of two groups of sites, whose dimensions are the `halves`."""

    is_smooth = False

    def __init__(self, groups: Sequence[Sequence[int]], space: Space) -> None:
        super().__init__([*groups[0], *groups[1]], space)
        of_first = math.prod(self.dimensions[: len(groups[0])])
        self.halves = of_first, self.dimension // of_first


class MutualInformation(_OfTwoGroups):
    """S(A) + S(B) - S(AB), with von Neumann's entropy in natural units."""

    def values(self, means: np.ndarray) -> np.ndarray:
        rho = nearest_state(self.matrix(means))
        split = rho.reshape(2 * self.halves)
        first, second = split.trace(axis1=1, axis2=3), split.trace(axis1=0, axis2=2)
        return np.array([_entropy(first) + _entropy(second) - _entropy(rho)])


class Negativity(_OfTwoGroups):
    """The sum of the negative eigenvalues of the partial transpose, as a positive number.

    It is that of the `nearest_state`, since the negative eigenvalues of an unphysical ρ would pass
    for entanglement.
    """

    def values(self, means: np.ndarray) -> np.ndarray:
        rho = nearest_state(self.matrix(means))
        transposed = rho.reshape(2 * self.halves).swapaxes(0, 2).reshape(rho.shape)
        return np.array([(-np.linalg.eigvalsh(transposed)).clip(min=0).sum()])


def _entropy(rho: np.ndarray) -> float:
    return float(entr(np.linalg.eigvalsh(rho).clip(min=0)).sum())
