"""Exact values of any observable in a product of small density matrices, such as the start."""

import math
from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np

from lightning_oqs.physics.model.initial import Factor
from lightning_oqs.physics.observables.derived import Derived, OfPairs, OfSites
from lightning_oqs.physics.observables.modes import Mode
from lightning_oqs.physics.observables.quantities import Quantity
from lightning_oqs.physics.sites.basis import means_of, padded
from lightning_oqs.physics.sites.space import Space
from lightning_oqs.physics.sites.strings import BasisString


class ProductState:
    """Holds the means of all basis strings of each factor, with one axis for each of its sites."""

    def __init__(self, factors: Sequence[Factor], space: Space) -> None:
        self._most = max(space.dimensions) ** 2
        self._strings = {
            sites: means_of(rho, [space.dimensions[k] for k in sites]).real
            for sites, rho in factors
        }
        self._factor_of = {site: sites for sites in self._strings for site in sites}

    def values(self, quantities: Sequence[Quantity], weights: np.ndarray) -> np.ndarray:
        """The value of each quantity, for these weights of the drives."""
        derived = cache(lambda function: function.values(self._means(function)))
        values = [
            derived(q.column.function)[q.column.number] if q.column else self._plain(q, weights)
            for q in quantities
        ]
        return np.array(values)

    def _plain(self, quantity: Quantity, weights: np.ndarray) -> float:
        if quantity.pairs:
            return quantity.pairs.from_means(*self._pairs(quantity.pairs.letters))
        return sum(
            (1.0 if drive is None else weights[drive]) * coefficient.real * self.mean(string)
            for drive, part in quantity.parts.items()
            for string, coefficient in part.items()
        )

    def mean(self, string: BasisString) -> float:
        letters = dict(string)
        factors = dict.fromkeys(self._factor_of[site] for site in letters)
        return math.prod(
            self._strings[sites][tuple(letters.get(site, 0) for site in sites)] for sites in factors
        )

    def _reduced(self, sites: Sequence[int]) -> np.ndarray:
        """The means of all basis strings on `sites`, with an axis for each of them."""
        operands: list[object] = []
        for factor in dict.fromkeys(self._factor_of[site] for site in sites):
            kept = tuple(slice(None) if site in sites else 0 for site in factor)
            axes = [sites.index(site) for site in factor if site in sites]
            operands += [self._strings[factor][kept], axes]
        return np.einsum(*operands, range(len(sites)))  # type: ignore[call-overload]

    def _means(self, function: Derived) -> np.ndarray:
        if isinstance(function, OfSites):
            return self._reduced(function.sites).ravel()
        if isinstance(function, Mode):
            means = function.empty
            for sites, strings in self._strings.items():
                means = function.with_sites(means, strings, sites)
            return means
        assert isinstance(function, OfPairs)
        return function.means(*self._pairs(function.letters))

    def _pairs(self, letters: list[int]) -> tuple[np.ndarray, np.ndarray]:
        return self._one, self._two[letters][:, :, letters]

    @cached_property
    def _one(self) -> np.ndarray:
        """`[letter, n]`: ⟨σ_i⟩."""
        return np.transpose(
            [padded(self._reduced([site]), self._most) for site in sorted(self._factor_of)]
        )

    @cached_property
    def _two(self) -> np.ndarray:
        """`[letter, n, letter, n]`: ⟨σ_i σ_j⟩, and 0 where i = j."""
        two = np.multiply.outer(self._one, self._one)
        for i, factor in self._factor_of.items():
            for j in factor:
                two[:, i, :, j] = 0 if i == j else padded(self._reduced([i, j]), self._most)
        return two
