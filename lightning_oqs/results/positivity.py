"""Checks that the values measured on a stored state are consistent with a positive ρ.

The network holds a probability distribution, so its ρ is Hermitian with trace 1, but need not be
positive. An eigenvalue -ε means that one outcome of some measurement has the probability -ε.
"""

from collections.abc import Container, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lightning_oqs.measuring.measurements import WARNING_LEVEL
from lightning_oqs.physics.model.system import System
from lightning_oqs.physics.observables.derived import OfSites
from lightning_oqs.physics.observables.quantities import Column, Quantity
from lightning_oqs.physics.observables.standard import ReducedStates
from lightning_oqs.physics.sites.basis import matrix_with

_NEGATIVE_LIMIT = 2 * WARNING_LEVEL
_SIGNIFICANT = 3  # standard errors

Sites = tuple[int, ...]


class _StringMeans(OfSites):
    """The expectation values of all basis strings on some sites."""

    def values(self, means: np.ndarray) -> np.ndarray:
        return means


class Finding(NamedTuple):
    """The least probability that a check has found, its standard error, and a text about it."""

    probability: float
    error: float
    description: str

    @property
    def upper_bound(self) -> float:
        return self.probability + _SIGNIFICANT * self.error


class PositivityCheck:
    """Examines the reduced state of each bond, and each one that the `requested` quantities use.

    Attributes:
        quantities: The basis strings that must be measured for that. Those of the bonds, and of
            any sites without a bond, share one set of samples, however many there are.
    """

    def __init__(self, system: System, requested: Sequence[Quantity]) -> None:
        bonds, space = system.lattice.pairs(), system.space
        isolated = [(site,) for site in sorted(set(range(system.size)).difference(*bonds))]
        functions = (quantity.column.function for quantity in requested if quantity.column)
        used = dict.fromkeys(f.sites for f in functions if isinstance(f, OfSites))
        self._groups = [*bonds, *isolated, *used]
        self._states = ReducedStates(self._groups, space)
        self.quantities = ReducedStates([*bonds, *isolated], space).quantities
        for function in (_StringMeans(sites, space) for sites in used):
            numbers = range(function.dimension**2)
            self.quantities += [Quantity({}, column=Column(function, k)) for k in numbers]

    def findings(self, values: np.ndarray, errors: np.ndarray) -> Iterator[Finding]:
        """The least eigenvalue of each reduced state, from the means of the `quantities`."""
        parts = self._states.split(values), self._states.split(errors)
        for sites, means, noise in zip(self._groups, *parts, strict=True):
            rho = matrix_with(means)
            # The strings are orthogonal, so this is the r.m.s. eigenvalue of the noise in ρ.
            yield of_matrix(rho, sites, float(np.linalg.norm(noise)) / len(rho))


def of_matrix(rho: np.ndarray, sites: Sites | None = None, error: float = 0.0) -> Finding:
    """The least eigenvalue of the reduced state of these `sites`, or of the whole state."""
    lowest = float(np.linalg.eigvalsh(rho)[0])
    what = "its density matrix"
    if sites is not None:
        listed = ", ".join(map(str, sites))
        what = f"the density matrix of {'sites' if sites[1:] else 'site'} {listed}"
    return Finding(lowest, error, f"{what} has the eigenvalue {lowest:.2g}")


def of_ranges(
    named: Mapping[str, Quantity],
    values: np.ndarray,
    errors: np.ndarray,
    weights: np.ndarray,
    varied: Container[int],
) -> Iterator[Finding]:
    """A mean that is δ outside a range of width w needs a probability of -δ / w or less."""
    for (name, quantity), value, error in zip(named.items(), values, errors, strict=True):
        low, high = quantity.limits(weights, varied)
        if (excess := max(low - value, value - high)) > 0 and high > low:
            text = f"{name} is {value:.4g}, outside its range of {low:.4g} to {high:.4g}"
            yield Finding(-excess / (high - low), error / (high - low), text)


def on_unphysical_state(findings: Sequence[Finding], time: float) -> str | None:
    """The warning, if a probability is clearly negative and sampling cannot explain it."""
    worst = min(findings, key=lambda finding: finding.upper_bound)
    if worst.upper_bound >= -_NEGATIVE_LIMIT:
        return None
    return (
        f"The state at time {time:.3g} is unphysical: {worst.description}. Any value that is read "
        "from it may be wrong by much more than its error. No remedy is known for a stored state; "
        "see the warnings of the run that made it."
    )


def on_noisy_matrix(rho: np.ndarray, sites: Sites, samples: int) -> str | None:
    """The warning for a sampled matrix of a state that may itself be physical."""
    finding = of_matrix(rho, sites)
    if finding.probability >= -_NEGATIVE_LIMIT:
        return None
    return (
        f"As estimated from {samples} samples, {finding.description}. The noise of sampling may "
        f"explain that; try `samples={16 * samples}`, or fewer sites."
    )
