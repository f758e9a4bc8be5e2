"""Informationally complete POVMs of single sites, and the map between ρ and p."""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from lightning_oqs.physics.sites import qubit
from lightning_oqs.physics.sites.basis import (
    contract_sites,
    expand_sites,
    letters,
    means_of,
    padded,
)
from lightning_oqs.weyl import orbit

# The moduli and phases of a ket whose Weyl-Heisenberg orbit is a symmetric informationally complete
# POVM. Of the known solutions, each has the largest least modulus, so that a site in one of its
# levels has no rare outcome. Stored states depend on these numbers.
_FIDUCIALS: dict[int, tuple[list[float], list[float]]] = {
    3: ([2, 1, 1], [0, np.pi, np.pi]),
    4: ([0.4008, 0.2012, 0.7503, 0.4857], [0, 1.4813, 2.4091, 3.0521]),
    5: ([0.4161, 0.1999, 0.7019, 0.4856, 0.2417], [0, 1.9725, 1.5792, 0.7243, 1.8619]),
    6: (
        [0.6689, 0.2049, 0.4376, 0.2638, 0.2239, 0.4466],
        [0, -1.9146, 3.0833, -0.0939, 1.6336, -1.9166],
    ),
    7: (
        [0.3039, 0.3039, 0.3039, 0.3039, 0.3039, 0.6678, 0.3039],
        [0, 3.1258, -0.8976, 1.3306, 1.3306, 1.5629, -1.7952],
    ),
    8: (
        [0.6165, 0.3672, 0.1556, 0.1784, 0.2904, 0.3672, 0.422, 0.1784],
        [0, 2.3911, -0.4685, 0.8203, 1.9454, -0.7505, -0.3986, -2.3213],
    ),
}
MOST_LEVELS = max(_FIDUCIALS)
_WHITE_NOISE = 0.1

# A sampled step may lose an outcome that is less probable than this, among four.
RARE = 0.02
# Sampling cannot find an outcome of probability zero, so the first step raises it to this.
LEAST_PROBABILITY = 5e-4

# Factors on the x, y and z components of a POVM's vectors. Their squares add up to 3.
Stretch = tuple[float, float, float]
REGULAR: Stretch = (1.0, 1.0, 1.0)


class SitePovm:
    """The frame M_a and dual frame N^a of one site: p(a) = Tr(ρ M_a), ρ = Σ p(a) N^a.

    Args:
        entries: `[outcome, letter]`, with M_a = Σ_w entries[a, w] σ_w.

    Attributes:
        frame: `[d², d, d]`, the M_a.
        dual_frame: `[d², d, d]`, the N^a.
        basis_values: `[outcome, letter]`, Tr(σ N^a).
        least_probability: A lower bound on p(a_k | the other outcomes) in any state: min eig M_a.
    """

    def __init__(self, entries: np.ndarray, d: int) -> None:
        self.basis_values = np.linalg.inv(entries).T
        self.frame = np.tensordot(entries, letters(d), 1)
        self.dual_frame = np.tensordot(self.basis_values, letters(d), 1) / d
        self.least_probability = max(float(np.linalg.eigvalsh(self.frame).min()), 0.0)

    def on_outcomes(self, matrix: np.ndarray) -> np.ndarray:
        """A linear map of the site's means of its letters, as a map of its p(a)."""
        return np.linalg.solve(self.basis_values.T, matrix @ self.basis_values.T)


class Povm(NamedTuple):
    """The POVM of a run. The `name` and the `stretch` choose that of a site with two levels.

    A larger site always has a symmetric one with white noise, as `blurred` is.
    """

    name: str
    stretch: Stretch = REGULAR

    def __str__(self) -> str:
        x, y, z = self.stretch
        by = "" if self.stretch == REGULAR else f" with the stretch ({x:.2f}, {y:.2f}, {z:.2f})"
        return f"`{self.name}`{by}"

    def of(self, dimension: int) -> SitePovm:
        """That of a site with so many levels."""
        return _of_site(self.name, tuple(self.stretch), dimension)

    def basis_values(self, dimensions: Sequence[int]) -> np.ndarray:
        """`[n, outcome, letter]`: those of these sites, padded with zeros."""
        most = max(dimensions) ** 2
        return np.array([padded(self.of(d).basis_values, most) for d in dimensions])

    def probabilities(self, rho: np.ndarray, dimensions: Sequence[int]) -> np.ndarray:
        """p with one axis for each site."""
        return contract_sites(rho, [self.of(d).frame for d in dimensions]).real.clip(min=0)

    def density_matrix(self, probabilities: np.ndarray, dimensions: Sequence[int]) -> np.ndarray:
        """ρ from p, which has one axis for each site."""
        return expand_sites(probabilities, [self.of(d).dual_frame for d in dimensions])


def rarest_outcome(tables: Iterable[np.ndarray]) -> float:
    """The least p(a_k | all other outcomes) in a product of tables, times the site's d² / 4."""
    least = (
        (p / p.sum(axis, keepdims=True)).min() * count / 4
        for p in (table + 1e-30 for table in tables)
        for axis, count in enumerate(p.shape)
    )
    return float(min(least, default=0.25))


@cache
def _of_site(name: str, stretch: tuple[float, ...], d: int) -> SitePovm:
    if d == 2:
        return SitePovm(qubit.POVMS[name] * [1, *stretch], d)
    moduli, phases = _FIDUCIALS[d]
    kets = orbit(np.exp(1j * np.array(phases)) * moduli / np.linalg.norm(moduli))
    means = np.array([means_of(np.outer(ket, ket.conj()), [d]).real for ket in kets])
    means[:, 1:] *= 1 - _WHITE_NOISE
    return SitePovm(means / d**2, d)
