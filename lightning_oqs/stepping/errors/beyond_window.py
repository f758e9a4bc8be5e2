"""Which observables depend on pairs of spins that the network's attention window leaves out."""

import itertools
from collections.abc import Sequence

import numpy as np

from lightning_oqs.networks.lattice import LatticeTransformer
from lightning_oqs.networks.layout import slot_matrix
from lightning_oqs.physics.observables.collective import CorrelationMap
from lightning_oqs.physics.observables.derived import OfPairs, OfSites
from lightning_oqs.physics.observables.quantities import Quantity
from lightning_oqs.problem import Problem


def beyond_window(problem: Problem, quantities: Sequence[Quantity]) -> np.ndarray:
    """`[2, quantities]`: whether any of its pairs of spins lie beyond it, and whether all do."""
    network, found = problem.state.network, np.zeros((2, len(quantities)), dtype=bool)
    if not isinstance(network, LatticeTransformer) or network.attention:
        return found
    earlier = np.tril(slot_matrix(network.layout) < 0, -1)
    positions = np.argsort(problem.order)
    is_unseen = (earlier | earlier.T)[np.ix_(positions, positions)]
    for k, quantity in enumerate(quantities):
        own = _of_its_pairs(quantity, is_unseen)
        found[:, k] = own.any(), own.any() and own.all()
    return found


def _of_its_pairs(quantity: Quantity, matrix: np.ndarray) -> np.ndarray:
    if quantity.pairs:
        return matrix[tuple(quantity.pairs.sites.T)]
    groups = [tuple(dict(string)) for part in quantity.parts.values() for string in part]
    if column := quantity.column:
        if isinstance(column.function, CorrelationMap):
            return matrix.ravel()[column.function.columns == column.number]
        if isinstance(column.function, OfPairs):
            return matrix
        assert isinstance(column.function, OfSites)
        groups = [column.function.sites]
    return np.array([matrix[pair] for group in groups for pair in itertools.combinations(group, 2)])
