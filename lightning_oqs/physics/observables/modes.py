"""The light in one mode, E = Σ wᵢ Aᵢ: its amplitude, its intensity and its g².

All three follow from the moments m_pq = ⟨E†^p E^q⟩ with p, q ≤ 2. Operators of different sites
commute, so adding a term e = wA to E changes these by the binomial theorem:

    (E + e)†^p (E + e)^q = Σ_rs C(p, r) C(q, s) E†^(p-r) E^(q-s) · e†^r e^s.

So a site acts on the moments as a matrix, whose entries are operators of that site. The moments are
a matrix product operator: the product of these n matrices, applied to those of E = 0. The matrix m
is Hermitian, and is held as the nine real numbers Re m + Im m.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from lightning_oqs.physics.observables.derived import Derived
from lightning_oqs.physics.sites.basis import coefficients_of
from lightning_oqs.physics.sites.space import Space

INTENSITY, G2, REAL, IMAGINARY = range(4)
# With less than this part of `Mode.brightness`, the intensity is round-off, and g² is given as 0.
_DARK = 1e-5
_ORDERS = 3


class Mode(Derived):
    """⟨E†E⟩, ⟨E†E†EE⟩ / ⟨E†E⟩², and the real and imaginary parts of ⟨E⟩.

    Args:
        terms: For each site that the mode has, the matrix wA.
        space: That of the system.

    Attributes:
        matrices: `[n, letter, 9, 9]`. The matrix of a site is Σ_w matrices[site, w] σ_w. Those of
            different sites commute, so they may be multiplied in any order.
        empty: The moments of E = 0.
        largest: Σ ‖wA‖, which bounds ‖E‖.
        brightness: Σ ‖wA‖², the intensity of independent sites that are all excited.
    """

    is_smooth = False

    def __init__(self, terms: dict[int, np.ndarray], space: Space) -> None:
        self.empty = np.eye(_ORDERS**2)[0]
        self.matrices = np.zeros((space.size, max(space.dimensions) ** 2, *self.empty.shape * 2))
        self.matrices[:, 0] = np.eye(len(self.empty))
        for site, term in terms.items():
            self.matrices[site, : term.size] = _matrices_of(term)
        norms = np.array([np.linalg.norm(term, 2) for term in terms.values()])
        self.largest, self.brightness = float(norms.sum()), float(norms @ norms)
        self.sites = tuple(sorted(terms))

    def values(self, means: np.ndarray) -> np.ndarray:
        moments = _complex(means)
        intensity, pairs, amplitude = moments[1, 1].real, moments[2, 2].real, moments[0, 1]
        g2 = pairs / intensity**2 if abs(intensity) > _DARK * self.brightness else 0.0
        return np.array([intensity, g2, amplitude.real, amplitude.imag])

    def amplification(self, intensity: np.ndarray) -> np.ndarray:
        """1 / ⟨E†E⟩², the factor with which an error of the state enters g²."""
        return np.maximum(np.abs(intensity), _DARK * self.brightness) ** -2.0

    def means_from(self, strings: np.ndarray) -> np.ndarray:
        return self.with_sites(self.empty, strings, range(strings.ndim))

    def with_sites(
        self, means: np.ndarray, strings: np.ndarray, sites: Sequence[int]
    ) -> np.ndarray:
        """The `means` once `sites` are added, which are in a state of their own.

        `strings` are the means of all basis strings on them, with an axis for each.
        """
        first, *others = (self.matrices[k, :n] for k, n in zip(sites, strings.shape, strict=True))
        found = np.tensordot(first @ means, strings, (0, 0))
        for matrices in others:
            found = np.tensordot(matrices, found, ([2, 0], [0, 1]))
        return found


def _matrices_of(term: np.ndarray) -> np.ndarray:
    """`[letter, 9, 9]`, for a site that adds `term` to E."""
    powers = [np.linalg.matrix_power(term, power) for power in range(_ORDERS)]
    own = np.array([[coefficients_of(r.conj().T @ s) for s in powers] for r in powers])
    units = _complex(np.eye(_ORDERS**2))
    images = np.einsum("pra,qsb,rsw,kab->wpqk", _binomials(), _binomials(), own, units)
    return (images.real + images.imag).reshape(term.size, _ORDERS**2, -1)


@cache
def _binomials() -> np.ndarray:
    """`[p, r, a]`: C(p, r) if a = p - r, and otherwise 0."""
    entries = [math.comb(p, r) * (a == p - r) for p, r, a in np.ndindex((_ORDERS,) * 3)]
    return np.reshape(entries, (_ORDERS,) * 3)


def _complex(means: np.ndarray) -> np.ndarray:
    """The Hermitian matrices m, from Re m + Im m along the last axis."""
    held = means.reshape(*means.shape[:-1], _ORDERS, _ORDERS)
    return ((1 + 1j) * held + (1 - 1j) * held.swapaxes(-1, -2)) / 2
