"""The Hilbert space of a system, on whose sites the words of an operator get their meaning."""

import itertools
import math
from collections.abc import Sequence
from functools import cache
from typing import Self

import numpy as np

from lightning_oqs.physics.sites import strings
from lightning_oqs.physics.sites.basis import coefficients_of
from lightning_oqs.physics.sites.site import SPIN_HALF, Site
from lightning_oqs.physics.sites.strings import OperatorSum
from lightning_oqs.physics.sites.words import MatrixWords, Words, names_in, word_length, words_of


class Space:
    """The tensor product of these sites.

    Attributes:
        dimensions: The number of levels of each site.
        spins: The numbers of the sites that are spins ½.
        has_only_qubits: Whether every site has two levels.
    """

    def __init__(self, sites: Sequence[Site]) -> None:
        self.sites, self.size = tuple(sites), len(sites)
        self.dimensions = tuple(site.dimension for site in sites)
        self.spins = [k for k, site in enumerate(sites) if site.spin == SPIN_HALF.spin]
        self.has_only_qubits = max(self.dimensions) == 2

    @classmethod
    def of_spins(cls, count: int) -> Self:
        return cls([SPIN_HALF] * count)

    @property
    def dimension(self) -> int:
        return math.prod(self.dimensions)

    def describe(self) -> str:
        """Such as "16 spins", "9 sites of 3 levels" or "13 sites of 2 to 5 levels"."""
        if len(self.spins) == self.size:
            return f"{self.size} spins"
        ends = dict.fromkeys([min(self.dimensions), max(self.dimensions)])
        return f"{self.size} sites of {' to '.join(map(str, ends))} levels"

    def matrix_of(self, operator: OperatorSum, sites: Sequence[int]) -> np.ndarray:
        """The dense matrix on `sites`, the first of them the most significant."""
        return strings.matrix_of(operator, sites, self.dimensions)

    def one_site_matrix(self, words: Words, site: int, key: str = "") -> np.ndarray:
        if word_length(words := self.resolved(words, [[site]], key)) != 1:
            raise ValueError(
                f"{key}: {' + '.join(words)} acts on several sites; give a one-site op"
            )
        return self.matrix_of(self.place(words, [site], key=key), [site])

    def place(
        self, words: Words, sites: Sequence[int], factor: complex = 1, key: str = ""
    ) -> OperatorSum:
        """Put an operator on sites, its first name on the first of them."""
        terms = []
        for word, coefficient in words.items():
            named = zip(sites, names_in(word), strict=True)
            for choice in itertools.product(*(self._expansion(*pair, key) for pair in named)):
                string = strings.string_of(sites, [letter for letter, _ in choice])
                terms.append({string: factor * coefficient * math.prod(c for _, c in choice)})
        return strings.add(terms)

    def coefficients(self, name: str, key: str) -> np.ndarray:
        """`[letter, n]`: a one-site operator on each site that has it, and 0 on the others."""
        found, faults = np.zeros((max(self.dimensions) ** 2, self.size), dtype=complex), []
        for site in range(self.size):
            try:
                for letter, coefficient in self._expansion(site, name, key):
                    found[letter, site] = coefficient
            except ValueError as error:
                faults.append(error)
        if len(faults) == self.size:
            raise faults[0]
        return found

    def resolved(self, words: Words, placements: Sequence[Sequence[int]], key: str) -> Words:
        """The words of a matrix on the sites of these placements. Other words stay as they are."""
        if not isinstance(words, MatrixWords):
            return words
        shapes = {tuple(self.dimensions[site] for site in sites): sites for sites in placements}
        for shape, sites in shapes.items():
            fits = math.prod(shape) == len(words.matrix) and words.dimensions in (None, [*shape])
            if not fits or shape != next(iter(shapes)):
                given = f"has the dims {words.dimensions}" if words.dimensions else "is a matrix"
                raise ValueError(
                    f"{key}: it {given} of {len(words.matrix)} rows, but site(s) {list(sites)} "
                    f"have {' × '.join(map(str, shape))} levels; give a matrix of that size, or "
                    "change `sites` or `system.site`"
                )
        return words_of(words.matrix, next(iter(shapes)))

    def _expansion(self, site: int, name: str, key: str) -> list[tuple[int, complex]]:
        try:
            return _expansion(self.sites[site], name)
        except ValueError as error:
            is_mixed = len(set(self.sites)) > 1
            fix = "name the `sites` that have it" if is_mixed else "change `system.site`"
            raise ValueError(f"{key}: at site {site}, {error}, or {fix}") from None


@cache
def _expansion(site: Site, name: str) -> list[tuple[int, complex]]:
    """The letters of a named operator, with their coefficients."""
    return [(w, c) for w, c in enumerate(coefficients_of(site.operator(name)).tolist()) if c]
