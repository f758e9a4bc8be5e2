"""Observables that are functions of several means, such as a variance or an entropy."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np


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
        """Its `means`, from those of all Pauli strings, with an axis of 4 letters for each site."""


class OfPairs(Derived):
    """A function of the means of single spins and of pairs of spins.

    Attributes:
        letters: The Pauli letters that the pairs need, with I as 0.
    """

    letters: list[int]

    @abstractmethod
    def means(self, one: np.ndarray, two: np.ndarray) -> np.ndarray:
        """From ⟨σ_i⟩ as `[4, n]`, and ⟨σ_i σ_j⟩ as `[letters, n, letters, n]`, 0 where i = j."""

    def means_from(self, strings: np.ndarray) -> np.ndarray:
        size, flat = strings.ndim, strings.ravel()
        places = np.outer(range(4), 4 ** np.arange(size)[::-1])
        apart = ~np.eye(size, dtype=bool)[:, None]
        both = np.add.outer(places[self.letters], places[self.letters])
        return self.means(flat[places], flat[both * apart] * apart)


class OfSites(Derived):
    """A function of the reduced state of a few sites, given by the means of their Pauli strings."""

    def __init__(self, sites: Sequence[int]) -> None:
        self.sites = tuple(sites)

    def means_from(self, strings: np.ndarray) -> np.ndarray:
        first = np.moveaxis(strings, self.sites, range(len(self.sites)))
        return first.reshape(4 ** len(self.sites), -1)[:, 0]
