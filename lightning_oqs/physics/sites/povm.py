"""Informationally complete single-spin POVMs, and the map between ρ and p."""

from collections.abc import Iterable

import numpy as np

from lightning_oqs.physics.sites.pauli import PAULI, contract_sites, expand_sites

_CUBE = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / 3**0.5
_TETRAHEDRON = (
    np.array([[0, 0, 3], [8**0.5, 0, -1], [-(2**0.5), 6**0.5, -1], [-(2**0.5), -(6**0.5), -1]]) / 3
)
# M_a = Σ_w entry[a, w] σ_w, with w = I, X, Y, Z.
_FRAMES = {
    "tetrahedral": np.c_[np.ones(4), _TETRAHEDRON] / 4,
    "pauli4": np.array([[1, 0, 0, 1], [1, 1, 0, 0], [1, 0, 1, 0], [3, -1, -1, -1]]) / 6,
    # The tetrahedron on alternate corners of a cube. No state along an axis has a rare outcome,
    # and a rotation by π about an axis only relabels outcomes: a becomes a XOR 1, 2 or 3.
    "cube": np.c_[np.ones(4), _CUBE] / 4,
    # The same with white noise: no state at all has a rare outcome.
    "blurred": np.c_[np.ones(4), 0.9 * _CUBE] / 4,
}
RARE = 0.02  # A sampled step may lose an outcome that is less probable than this.
# Sampling cannot find an outcome of probability zero, so the first step raises it to this.
LEAST_PROBABILITY = 5e-4

# Factors on the x, y and z components of a POVM's vectors. Their squares add up to 3.
Stretch = tuple[float, float, float]
REGULAR: Stretch = (1.0, 1.0, 1.0)


class Povm:
    """The frame M_a and dual frame N^a of one spin: p(a) = Tr(ρ M_a), ρ = Σ p(a) N^a.

    Attributes:
        frame: `[4, 2, 2]`, the M_a.
        dual_frame: `[4, 2, 2]`, the N^a.
        pauli_values: `[outcome, letter]`, Tr(σ N^a) for σ = I, X, Y, Z.
    """

    def __init__(self, name: str, stretch: Stretch = REGULAR) -> None:
        self.name, self.stretch = name, stretch
        entries = _FRAMES[name] * [1, *stretch]
        self.pauli_values = np.linalg.inv(entries).T
        self.frame = np.tensordot(entries, PAULI, 1)
        self.dual_frame = np.tensordot(self.pauli_values, PAULI, 1) / 2

    def __str__(self) -> str:
        x, y, z = self.stretch
        by = "" if self.stretch == REGULAR else f" with the stretch ({x:.2f}, {y:.2f}, {z:.2f})"
        return f"`{self.name}`{by}"

    @property
    def least_probability(self) -> float:
        """A lower bound on p(a_k | the other outcomes) in any state: min eig M_a."""
        return max(float(np.linalg.eigvalsh(self.frame).min()), 0.0)

    def probabilities(self, rho: np.ndarray) -> np.ndarray:
        """p with one axis of four outcomes per spin."""
        return contract_sites(rho, self.frame).real.clip(min=0)

    def density_matrix(self, probabilities: np.ndarray) -> np.ndarray:
        """ρ from p, which has one axis per spin."""
        return expand_sites(probabilities, self.dual_frame)

    def on_outcomes(self, maps: np.ndarray) -> np.ndarray:
        """`[·, 4, 4]`: linear maps of a spin's means of I, X, Y and Z, as maps of its p(a)."""
        return np.linalg.solve(self.pauli_values.T, maps @ self.pauli_values.T)

    def rarest_outcome(self, states: Iterable[np.ndarray]) -> float:
        """The least p(a_k | all other outcomes) in a product of these density matrices."""
        tables = [self.probabilities(rho) + 1e-30 for rho in states]
        least = ((p / p.sum(axis, keepdims=True)).min() for p in tables for axis in range(p.ndim))
        return float(min(least, default=0.25))
