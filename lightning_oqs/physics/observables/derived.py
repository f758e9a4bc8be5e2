"""Observables that are functions of several means, such as a variance or an entropy."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from lightning_oqs.physics.sites.basis import matrix_with
from lightning_oqs.physics.sites.space import Space


class Derived(ABC):
    """Its `values` are a function of `means`, and those are linear in the state.

    Attributes:
        is_smooth: Whether that function has no kink or pole, so that its bias can be subtracted.
    """

    is_smooth = True

    @abstractmethod
    def values(self, means: np.ndarray) -> np.ndarray:
        """The value of each column."""

    @abstractmethod
    def means_from(self, strings: np.ndarray) -> np.ndarray:
        """Its `means`, from those of all basis strings, with an axis of letters for each site."""


class OfPairs(Derived):
    """A function of the means of single sites and of pairs of sites.

    Attributes:
        letters: The letters that the pairs need, with I as 0.
    """

    letters: list[int]

    @abstractmethod
    def means(self, one: np.ndarray, two: np.ndarray) -> np.ndarray:
        """From ⟨σ_i⟩ as `[letter, n]`, and ⟨σ_i σ_j⟩ as `[letters, n, letters, n]`, 0 if i = j."""

    def means_from(self, strings: np.ndarray) -> np.ndarray:
        return self.means(*one_and_two(strings, self.letters))


class OfSites(Derived):
    """A function of the reduced state of a few sites, given by the means of their basis strings."""

    def __init__(self, sites: Sequence[int], space: Space) -> None:
        self.sites, self.dimensions = tuple(sites), [space.dimensions[site] for site in sites]
        self.dimension = math.prod(self.dimensions)

    def matrix(self, means: np.ndarray) -> np.ndarray:
        """The reduced density matrix."""
        return matrix_with(means.reshape([d * d for d in self.dimensions]))

    def means_from(self, strings: np.ndarray) -> np.ndarray:
        first = np.moveaxis(strings, self.sites, range(len(self.sites)))
        return first.reshape(self.dimension**2, -1)[:, 0]


def one_and_two(strings: np.ndarray, letters: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The arguments of `OfPairs.means`, from those of `Derived.means_from`."""
    counts, flat = strings.shape, strings.ravel()
    each = np.arange(max(counts))[:, None]
    exists = each < counts
    places = exists * each * [math.prod(counts[k + 1 :]) for k in range(len(counts))]
    is_pair = np.multiply.outer(exists[letters], exists[letters])
    is_pair &= ~np.eye(len(counts), dtype=bool)[:, None]
    both = np.add.outer(places[letters], places[letters])
    return flat[places] * exists, flat[both * is_pair] * is_pair
