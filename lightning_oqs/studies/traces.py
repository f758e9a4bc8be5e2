"""The mean of a one-site operator in a run, and how its errors pass through sums and ratios."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lightning_oqs.physics.observables.observable import Observable
from lightning_oqs.physics.sites.pauli import PAULI, contract_sites

ON_EACH_SITE = [Observable(name=letter.lower(), op=letter, each=True) for letter in "XYZ"]
_LEAST_DIVISOR = 1e-12

Columns = Mapping[str, np.ndarray]


class Trace(NamedTuple):
    """Values with the two parts of their errors, and QuTiP's values if they were asked for."""

    values: np.ndarray
    sampling: np.ndarray
    network: np.ndarray
    exact: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        operator: np.ndarray,
        site: int,
        values: Columns,
        errors: tuple[Columns, Columns],
        exact: Columns | None,
    ) -> "Trace":
        """From the columns of `ON_EACH_SITE`, with their sampling and their whole errors."""
        constant, *weights = contract_sites(operator, PAULI) / 2
        names = [f"{observable.name}_{site}" for observable in ON_EACH_SITE]

        def combined(columns: Columns) -> np.ndarray:
            return constant + weights @ np.array([columns[name] for name in names])

        sampling, whole = (
            np.abs(weights) ** 2 @ np.square([part[name] for name in names]) for part in errors
        )
        network = np.sqrt((whole - sampling).clip(min=0))
        return cls(combined(values), sampling**0.5, network, combined(exact) if exact else None)

    @property
    def errors(self) -> np.ndarray:
        return np.hypot(self.sampling, self.network)

    def at(self, rows: np.ndarray | list[int]) -> "Trace":
        exact = None if self.exact is None else self.exact[rows]
        return Trace(self.values[rows], self.sampling[rows], self.network[rows], exact)

    @classmethod
    def total(cls, traces: Sequence["Trace"], factors: Sequence[complex]) -> "Trace":
        """Of separate runs. They share their start and their ansatz, so its errors may add up."""
        sizes, exact = np.abs(factors), [t.exact for t in traces if t.exact is not None]
        return cls(
            np.dot(factors, [trace.values for trace in traces]),
            np.sqrt(sizes**2 @ np.square([trace.sampling for trace in traces])),
            sizes @ np.array([trace.network for trace in traces]),
            np.dot(factors, exact) if exact else None,
        )

    def widened(self, error: np.ndarray) -> "Trace":
        return self._replace(network=np.hypot(self.network, error))

    def over(self, other: "Trace") -> "Trace":
        """The ratio of two positive quantities. Where the second is lost in its error, so is it."""
        divisor = np.maximum(np.maximum(other.values.real, other.errors), _LEAST_DIVISOR)
        ratio, exact = self.values.real / divisor, None
        if self.exact is not None and other.exact is not None:
            exact = self.exact.real / other.exact.real.clip(min=_LEAST_DIVISOR)
        sampling = np.hypot(self.sampling, ratio * other.sampling) / divisor
        network = np.hypot(self.network, ratio * other.network) / divisor
        return Trace(ratio, sampling, np.maximum(network, divisor > other.values.real), exact)
