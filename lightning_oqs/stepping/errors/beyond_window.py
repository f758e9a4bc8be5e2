"""Which observables depend on pairs of spins that the network's attention window leaves out."""

import itertools
from collections.abc import Sequence

import numpy as np

from lightning_oqs.physics.observables.collective import CorrelationMap
from lightning_oqs.physics.observables.derived import OfPairs, OfSites
from lightning_oqs.physics.observables.modes import Mode
from lightning_oqs.physics.observables.quantities import Quantity


def beyond_window(unseen: np.ndarray, quantities: Sequence[Quantity]) -> np.ndarray:
    """`[2, quantities]`: whether any of its pairs of sites are `unseen`, and whether all are."""
    pairs = (_of_its_pairs(quantity, unseen) for quantity in quantities)
    return np.array([(own.any(), own.any() and own.all()) for own in pairs]).T


def _of_its_pairs(quantity: Quantity, matrix: np.ndarray) -> np.ndarray:
    if quantity.pairs:
        return matrix[tuple(quantity.pairs.sites.T)]
    groups = [tuple(dict(string)) for part in quantity.parts.values() for string in part]
    if column := quantity.column:
        if isinstance(column.function, CorrelationMap):
            return matrix.ravel()[column.function.columns == column.number]
        if isinstance(column.function, OfPairs):
            return matrix
        assert isinstance(column.function, OfSites | Mode)
        groups = [column.function.sites]
    return np.array([matrix[pair] for group in groups for pair in itertools.combinations(group, 2)])
