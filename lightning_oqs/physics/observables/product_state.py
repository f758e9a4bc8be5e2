"""Exact values of any observable in a product of small density matrices, such as the start."""

import math
from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np

from lightning_oqs.physics.model.initial import Factor
from lightning_oqs.physics.observables.derived import Derived, OfPairs, OfSites
from lightning_oqs.physics.observables.quantities import Quantity
from lightning_oqs.physics.sites.pauli import PAULI, PauliString, contract_sites


class ProductState:
    """Holds the means of all Pauli strings of each factor, with one axis for each of its sites."""

    def __init__(self, factors: Sequence[Factor]) -> None:
        self._strings = {factor.sites: contract_sites(factor.rho, PAULI).real for factor in factors}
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
            (v, w), (i, j) = quantity.pairs.letters, quantity.pairs.sites.T
            return float(np.mean(self._two[v, i, w, j] - self._one[v, i] * self._one[w, j]))
        return sum(
            (1.0 if drive is None else weights[drive]) * coefficient.real * self.mean(string)
            for drive, part in quantity.parts.items()
            for string, coefficient in part.items()
        )

    def mean(self, string: PauliString) -> float:
        letters = dict(string)
        factors = dict.fromkeys(self._factor_of[site] for site in letters)
        return math.prod(
            self._strings[sites][tuple(letters.get(site, 0) for site in sites)] for sites in factors
        )

    def _reduced(self, sites: Sequence[int]) -> np.ndarray:
        """The means of all Pauli strings on `sites`, with an axis for each of them."""
        operands: list[object] = []
        for factor in dict.fromkeys(self._factor_of[site] for site in sites):
            kept = tuple(slice(None) if site in sites else 0 for site in factor)
            axes = [sites.index(site) for site in factor if site in sites]
            operands += [self._strings[factor][kept], axes]
        return np.einsum(*operands, range(len(sites)))  # type: ignore[call-overload]

    def _means(self, function: Derived) -> np.ndarray:
        if isinstance(function, OfSites):
            return self._reduced(function.sites).ravel()
        assert isinstance(function, OfPairs)
        return function.means(self._one, self._two[function.letters][:, :, function.letters])

    @cached_property
    def _one(self) -> np.ndarray:
        """`[4, n]`: ⟨σ_i⟩."""
        return np.transpose([self._reduced([site]) for site in sorted(self._factor_of)])

    @cached_property
    def _two(self) -> np.ndarray:
        """`[4, n, 4, n]`: ⟨σ_i σ_j⟩, and 0 where i = j."""
        two = np.multiply.outer(self._one, self._one)
        for i, factor in self._factor_of.items():
            for j in factor:
                two[:, i, :, j] = 0 if i == j else self._reduced([i, j])
        return two
