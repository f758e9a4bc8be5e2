"""Observables that are functions of several means, such as a variance or an entropy."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np


class Derived(ABC):
    """Its `values` are a function of `means`, and those are linear in the state.

    Attributes:
        is_smooth: Whether that function has no kink or pole, so that its bias can be taken off.
    """

    is_smooth = True

    @abstractmethod
    def values(self, means: np.ndarray) -> np.ndarray:
        """One for each column."""

    @abstractmethod
    def means_from(self, words: np.ndarray) -> np.ndarray:
        """From the means of all Pauli words, with an axis of four letters for each site."""


class OfPairs(Derived):
    """Needs only single spins and pairs.

    Attributes:
        letters: The Pauli letters that the pairs need, with I as 0.
    """

    letters: list[int]

    @abstractmethod
    def means(self, one: np.ndarray, two: np.ndarray) -> np.ndarray:
        """From ⟨σ_i⟩ as `[4, n]`, and ⟨σ_i σ_j⟩ as `[letters, n, letters, n]`, 0 where i = j."""

    def means_from(self, words: np.ndarray) -> np.ndarray:
        size, flat = words.ndim, words.ravel()
        places = np.outer(range(4), 4 ** np.arange(size)[::-1])
        apart = ~np.eye(size, dtype=bool)[:, None]
        both = np.add.outer(places[self.letters], places[self.letters])
        return self.means(flat[places], flat[both * apart] * apart)


class OfSites(Derived):
    """Needs the reduced state of a few sites. Its means are those of their Pauli words."""

    def __init__(self, sites: Sequence[int]) -> None:
        self.sites = tuple(sites)

    def means_from(self, words: np.ndarray) -> np.ndarray:
        first = np.moveaxis(words, self.sites, range(len(self.sites)))
        return first.reshape(4 ** len(self.sites), -1)[:, 0]
