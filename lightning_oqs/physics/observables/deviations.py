"""The standard deviations of observables, from the states of single sites."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from lightning_oqs.physics.observables.quantities import Quantity
from lightning_oqs.physics.sites.basis import letters, matrix_with
from lightning_oqs.physics.sites.povm import MOST_LEVELS


def deviations(quantities: Sequence[Quantity], means: Mapping[int, np.ndarray]) -> np.ndarray:
    """Σ_i ΔA_i of a sum of one-site operators, and the mean ΔA_i ΔB_j of a correlation.

    `means` has those of the letters of each site. Any other quantity gets ∞, and so does one that
    needs a site which `means` lacks.
    """
    covariances = {site: _covariance(own) for site, own in means.items()}

    def deviation(site: int, coefficients: np.ndarray) -> float:
        if site not in covariances:
            return math.inf
        own = coefficients[: len(covariances[site])]
        return math.sqrt(max(np.vdot(own, covariances[site] @ own).real, 1e-12))

    def of(quantity: Quantity) -> float:
        if pairs := quantity.pairs:
            first, second = ([*map(deviation, range(a.shape[1]), a.T)] for a in pairs.operators)
            return float(np.mean([first[i] * second[j] for i, j in pairs.sites]))
        if set(quantity.parts) != {None} or any(len(string) > 1 for string in quantity.parts[None]):
            return math.inf
        by_site: dict[int, np.ndarray] = {}
        for string, coefficient in quantity.parts[None].items():
            for site, letter in string:
                by_site.setdefault(site, np.zeros(MOST_LEVELS**2))[letter] = coefficient.real
        return sum(map(deviation, by_site, by_site.values()))

    return np.array([*map(of, quantities)])


def _covariance(means: np.ndarray) -> np.ndarray:
    """½⟨σ_v σ_w + σ_w σ_v⟩ - ⟨σ_v⟩⟨σ_w⟩."""
    sigma = letters(len(rho := matrix_with(means)))
    return np.einsum("vab,wba->vw", rho @ sigma, sigma).real - np.outer(means, means)
