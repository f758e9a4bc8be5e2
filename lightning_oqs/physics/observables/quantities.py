"""One column of the results, in the form in which it is measured."""

from collections.abc import Container
from typing import NamedTuple

import numpy as np

from lightning_oqs.physics.observables.derived import Derived, OfSites
from lightning_oqs.physics.sites.strings import OperatorSum


class Pairs(NamedTuple):
    """The mean of Re(⟨A_i B_j⟩ - ⟨A_i⟩⟨B_j⟩) over the rows (i, j) of `sites`.

    Attributes:
        operators: `[2, letter, n]`, the coefficients of A and of B on each site.
        bound: The largest size that it can have.
    """

    operators: np.ndarray
    sites: np.ndarray
    bound: float = 1.0

    @property
    def letters(self) -> list[int]:
        """Those that A or B has, other than I."""
        return (1 + np.flatnonzero(self.operators[:, 1:].any((0, 2)))).tolist()

    def of(self, connected: np.ndarray) -> float:
        """Its value, from ⟨σ_i σ_j⟩ - ⟨σ_i⟩⟨σ_j⟩ as `[letters, n, letters, n]`."""
        (first, second), (i, j) = self.operators[:, self.letters], self.sites.T
        values = np.einsum("vp,pvw,wp->p", first[:, i], connected[:, i, :, j], second[:, j])
        return float(values.real.mean())

    def from_means(self, one: np.ndarray, two: np.ndarray) -> float:
        """Its value, from the arguments of `OfPairs.means`."""
        return self.of(two - np.multiply.outer(one[self.letters], one[self.letters]))


class Column(NamedTuple):
    """One of the values of a derived observable, and the size that its tolerances grow with."""

    function: Derived
    number: int
    scale: float = 1.0


class Place(NamedTuple):
    """Where a column lies among the others of its observable.

    Attributes:
        axis: `site`, `placement`, `distance`, `displacement`, `pair`, `k` or `direction`.
        point: The site's position, the placement's sites, the distance, and so on.
        site: The number of a single site.
    """

    axis: str
    point: list[float]
    site: int | None = None


class Quantity(NamedTuple):
    """Σ_d weight_d(t) ⟨parts[d]⟩, where d numbers a drive and None has weight 1.

    Attributes:
        pairs: In place of `parts`, a correlation.
        column: In place of `parts`, a function of several means.
        family: The name that it shares with similar quantities, whose errors have a similar size.
        spectrum: Its least and largest value, where these are known.
        ceilings: If no part can be negative, the largest value that each can have.
        unit: If given, an error is judged relative to max(unit, |value|).
        has_envelopes: If false, each part has only the weight x that it has in a family.
        letter_norm: The largest eigenvalue of a letter on any of its sites, or a bound on that.
    """

    parts: dict[int | None, OperatorSum]
    pairs: Pairs | None = None
    family: str = ""
    spectrum: tuple[float, float] | None = None
    ceilings: dict[int, float] | None = None
    column: Column | None = None
    unit: float | None = None
    place: Place | None = None
    has_envelopes: bool = True
    letter_norm: float = 1.0

    @property
    def scale(self) -> float:
        """The sum of its coefficients, or half of its range if it has `ceilings`."""
        if self.column:
            return self.column.scale
        if self.ceilings is not None:
            return sum(self.ceilings.values()) / 2
        sizes = (abs(c) for part in self.parts.values() for c in part.values())
        return self.pairs.bound if self.pairs else sum(sizes)

    @property
    def sensitivity(self) -> float:
        """Its `scale`, with a string on w > 2 spins counted 3^(w/2 - 1) times.

        The values of such a string on the outcomes have the root mean square 3^(w/2), so an error
        of the distribution shows that much more in it than in a pair.
        """
        if self.column and isinstance(function := self.column.function, OfSites):
            return self.scale * _magnification(len(function.sites))
        sizes = [(abs(c), len(s)) for part in self.parts.values() for s, c in part.items()]
        return self.scale + sum(size * (_magnification(spins) - 1) for size, spins in sizes)

    @property
    def terms(self) -> int:
        """How many strings or pairs of sites it averages over."""
        return len(self.pairs.sites) if self.pairs else sum(map(len, self.parts.values()))

    def limits(self, weights: np.ndarray, varied: Container[int] = ()) -> tuple[float, float]:
        """A lower and an upper bound on its value in any state, for these weights of the drives.

        Those that are `varied` have a further weight from -1 to 1.
        """
        if self.spectrum:
            return self.spectrum
        if self.ceilings is not None:
            return 0.0, sum(weights[drive] * top for drive, top in self.ceilings.items())
        centre = radius = 0.0
        for drive, part in self.parts.items():
            weight = 1.0 if drive is None else weights[drive]
            constant = weight * part.get((), 0).real
            centre, radius = (
                (centre, radius + abs(constant)) if drive in varied else (centre + constant, radius)
            )
            norms = (abs(c) * self.letter_norm ** len(s) for s, c in part.items() if s)
            radius += abs(weight) * sum(norms)
        return centre - radius, centre + radius


def _magnification(spins: int) -> float:
    return 3.0 ** max(spins / 2 - 1, 0.0)
