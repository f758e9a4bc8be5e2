"""Operators as sums of basis strings, which are products of the letters of `basis.py`.

On spins ½ these are the Pauli strings.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from lightning_oqs.physics.sites.basis import expand_sites, letters

# (site, letter) for each factor that is not the identity, sorted by site.
BasisString = tuple[tuple[int, int], ...]
OperatorSum = dict[BasisString, complex]


def add(operators: Iterable[OperatorSum]) -> OperatorSum:
    total: OperatorSum = defaultdict(complex)
    for operator in operators:
        for string, coefficient in operator.items():
            total[string] += coefficient
    return {string: coefficient for string, coefficient in total.items() if coefficient}


def scaled(operator: OperatorSum, factor: complex) -> OperatorSum:
    return {string: factor * coefficient for string, coefficient in operator.items()}


def is_hermitian(operator: OperatorSum) -> bool:
    scale = max(map(abs, operator.values()), default=0)
    return all(abs(coefficient.imag) <= 1e-9 * scale for coefficient in operator.values())


def support_of(operator: OperatorSum) -> tuple[int, ...]:
    return tuple(sorted({site for string in operator for site, _ in string}))


def by_support(operator: OperatorSum) -> dict[tuple[int, ...], OperatorSum]:
    """Its strings other than the identity, grouped by their sites."""
    groups: dict[tuple[int, ...], OperatorSum] = defaultdict(dict)
    for string, coefficient in operator.items():
        if string:
            groups[tuple(dict(string))][string] = coefficient
    return groups


def strings_with(coefficients: np.ndarray, sites: Sequence[int]) -> OperatorSum:
    """The operator with these coefficients, which have an axis of letters for each of the sites."""
    indices = map(tuple, np.argwhere(coefficients).tolist())
    return {string_of(sites, index): complex(coefficients[index]) for index in indices}


def string_of(sites: Iterable[int], word: Iterable[int]) -> BasisString:
    """The string with these letters on these sites."""
    return tuple(sorted((site, w) for site, w in zip(sites, word, strict=True) if w))


def matrix_of(operator: OperatorSum, sites: Sequence[int], dimensions: Sequence[int]) -> np.ndarray:
    """The dense matrix on `sites`, the first the most significant. `dimensions` has all sites."""
    bases = [letters(dimensions[site]) for site in sites]
    coefficients = np.zeros([*map(len, bases)], dtype=complex)
    for string, coefficient in operator.items():
        own = dict(string)
        coefficients[*(own.get(site, 0) for site in sites)] += coefficient
    return expand_sites(coefficients, bases)
