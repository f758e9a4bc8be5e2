"""The mean of a one-site operator in a run, and the propagation of its errors."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lightning_oqs.physics.observables.observable import Observable
from lightning_oqs.physics.sites.basis import coefficients_of, letters
from lightning_oqs.physics.sites.space import Space
from lightning_oqs.physics.sites.words import words_of

_LEAST_DIVISOR = 1e-12


class Trace(NamedTuple):
    """Tr[O ρ] in some rows of a run.

    Attributes:
        values: They are complex unless O is Hermitian.
        sampling: Their standard errors from sampling.
        network: The errors of the network itself.
        exact: QuTiP's values, or NaN if they were not asked for.
    """

    values: np.ndarray
    sampling: np.ndarray
    network: np.ndarray
    exact: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        return np.hypot(self.sampling, self.network)

    def at(self, rows: np.ndarray | list[int]) -> "Trace":
        return Trace(*(part[rows] for part in self))

    def conjugate(self) -> "Trace":
        return self._replace(values=self.values.conj(), exact=self.exact.conj())

    def over(self, other: "Trace") -> "Trace":
        """The ratio of two positive quantities.

        Where the divisor is below its own error, that error is used in its place, and the error of
        the ratio is at least 1.
        """
        divisor = np.maximum(np.maximum(other.values.real, other.errors), _LEAST_DIVISOR)
        ratio = self.values.real / divisor
        exact = self.exact.real / other.exact.real.clip(min=_LEAST_DIVISOR)
        sampling = np.hypot(self.sampling, ratio * other.sampling) / divisor
        network = np.hypot(self.network, ratio * other.network) / divisor
        return Trace(ratio, sampling, np.maximum(network, divisor > other.values.real), exact)


def weighted_sum(traces: Sequence[Trace], factors: Sequence[complex]) -> Trace:
    """Σ factor · trace, for traces of separate runs.

    Their sampling errors are independent, and add in quadrature. The runs share their initial state
    and ansatz, so the errors of the network may be correlated, and add linearly.
    """
    values, sampling, network, exact = map(np.array, zip(*traces, strict=True))
    sizes = np.abs(factors)
    noise = np.sqrt(sizes**2 @ sampling**2)
    return Trace(np.dot(factors, values), noise, sizes @ network, np.dot(factors, exact))


def on_each_site(space: Space) -> list[Observable]:
    """The means of all letters on every site. Those of two levels are `x`, `y` and `z`."""
    observables = []
    for d in sorted(set(space.dimensions)):
        sites = [[site] for site, own in enumerate(space.dimensions) if own == d]
        keys = {"each": True, "sites": sites if len(sites) < space.size else None}
        for name, letter in zip(_names(d), letters(d)[1:], strict=True):
            observables.append(
                Observable.model_validate(keys | {"name": name, "op": words_of(letter, [d])})
            )
    return observables


def _names(d: int) -> list[str]:
    return [*"xyz"] if d == 2 else [f"d{d}w{w}" for w in range(1, d * d)]


class SiteMeans(NamedTuple):
    """The columns of `on_each_site` in one run.

    Attributes:
        space: That of the system.
        values: The columns, by name.
        sampling: Their standard errors from sampling.
        total: Their total errors.
        exact: QuTiP's columns. It is empty if they were not asked for.
        rows: The rows that are wanted.
    """

    space: Space
    values: Mapping[str, np.ndarray]
    sampling: Mapping[str, np.ndarray]
    total: Mapping[str, np.ndarray]
    exact: Mapping[str, Any]
    rows: np.ndarray | list[int]

    def trace(self, operator: np.ndarray, site: int) -> Trace:
        """⟨O⟩ = c₀ + Σ cₐ ⟨σₐ⟩, for the one-site operator O = c₀ + Σ cₐ σₐ."""
        constant, *weights = coefficients_of(operator)
        number = self.space.dimensions[:site].count(len(operator))
        names = [f"{name}_{number}" for name in _names(len(operator))]
        absent = np.full(len(self.values[names[0]]), np.nan)
        parts = self.values, self.sampling, self.total, self.exact
        values, sampling, total, exact = (
            np.array([part.get(name, absent) for name in names]) for part in parts
        )
        variance, total_variance = (np.abs(weights) ** 2 @ part**2 for part in (sampling, total))
        network = np.sqrt((total_variance - variance).clip(min=0))
        values, exact = (constant + weights @ part for part in (values, exact))
        return Trace(values, variance**0.5, network, exact).at(self.rows)
