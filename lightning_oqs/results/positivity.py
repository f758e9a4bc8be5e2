"""Whether what is read from a stored state could come from a density matrix.

The network holds a probability distribution, so its ρ is Hermitian with trace 1, but need not be
positive. An eigenvalue -ε means that one outcome of some measurement has the probability -ε.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lightning_oqs.measuring.measurements import WARNING_LEVEL
from lightning_oqs.physics.geometry.lattice import Lattice
from lightning_oqs.physics.observables.derived import OfSites
from lightning_oqs.physics.observables.quantities import Column, Quantity
from lightning_oqs.physics.sites.pauli import PAULI, expand_sites, spins_of

_NEGATIVE_LIMIT = 2 * WARNING_LEVEL
_SIGNIFICANT = 3  # standard errors

Sites = tuple[int, ...]


class _Words(OfSites):
    """The means of all Pauli words on some sites."""

    def values(self, means: np.ndarray) -> np.ndarray:
        return means


class Finding(NamedTuple):
    """The least probability that was found, its error of sampling, and where it was found."""

    probability: float
    error: float
    description: str

    @property
    def upper_bound(self) -> float:
        return self.probability + _SIGNIFICANT * self.error


class PositivityCheck:
    """Examines the reduced state of each bond, and each one that the `requested` quantities use.

    Attributes:
        quantities: What must be measured for that.
    """

    def __init__(self, lattice: Lattice, requested: Sequence[Quantity]) -> None:
        bonds = lattice.pairs()
        bonded = set(itertools.chain(*bonds))
        local = [*bonds, *((site,) for site in range(lattice.size) if site not in bonded)]
        functions = (quantity.column.function for quantity in requested if quantity.column)
        used = dict.fromkeys(f.sites for f in functions if isinstance(f, OfSites))
        self._groups = [*local, *used]
        # Plain Pauli words share one set of samples, however many bonds there are.
        self.quantities = [word for sites in local for word in _plain_words(sites)]
        for function in map(_Words, used):
            numbers = range(4 ** len(function.sites))
            self.quantities += [Quantity({}, column=Column(function, k)) for k in numbers]

    def findings(self, values: np.ndarray, errors: np.ndarray) -> Iterator[Finding]:
        """From the means of the `quantities`, and their standard errors."""
        ends = np.cumsum([4 ** len(sites) for sites in self._groups])[:-1]
        for sites, means, noise in zip(
            self._groups, np.split(values, ends), np.split(errors, ends), strict=True
        ):
            rho = expand_sites(means.reshape([4] * len(sites)), PAULI / 2)
            # Each word squares to 1, so this is the root mean square eigenvalue of the noise in ρ.
            yield of_matrix(rho, sites, float(np.linalg.norm(noise)) / len(rho))


def _plain_words(sites: Sites) -> Iterator[Quantity]:
    for letters in itertools.product(range(4), repeat=len(sites)):
        string = sorted((site, w) for site, w in zip(sites, letters, strict=True) if w)
        yield Quantity({None: {tuple(string): 1.0}})


def of_matrix(rho: np.ndarray, sites: Sites | None = None, error: float = 0.0) -> Finding:
    """Of the reduced state of these sites, or of the whole state."""
    lowest = float(np.linalg.eigvalsh(rho)[0])
    what = "its density matrix"
    if sites is not None:
        listed = ", ".join(map(str, sites))
        what = f"the density matrix of {'sites' if spins_of(rho) > 1 else 'site'} {listed}"
    return Finding(lowest, error, f"{what} has the eigenvalue {lowest:.2g}")


def of_ranges(
    named: Mapping[str, Quantity], values: np.ndarray, errors: np.ndarray, weights: np.ndarray
) -> Iterator[Finding]:
    """A mean that is δ outside a range of width w needs a probability of -δ / w or less."""
    for (name, quantity), value, error in zip(named.items(), values, errors, strict=True):
        low, high = quantity.limits(weights)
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
