"""What only a site of two levels has: Pauli matrices, Bloch vectors, named POVMs and squeezing."""

import numpy as np

from lightning_oqs.physics.sites.basis import letters

PAULI = dict(zip("IXYZ", letters(2), strict=True))
# The one-letter names of the operators of a spin ½. Up is level 0.
LETTERS = PAULI | {
    "+": np.array([[0, 1], [0, 0]]),
    "-": np.array([[0, 0], [1, 0]]),
    "N": np.array([[1, 0], [0, 0]]),
}
# The columns of the site averages of X, Y and Z.
SPINS = ("sx", "sy", "sz")
PAIR_STATES = {"singlet": [0, 1, -1, 0], "triplet": [0, 1, 1, 0]}

_CUBE = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / 3**0.5
_TETRAHEDRON = (
    np.array([[0, 0, 3], [8**0.5, 0, -1], [-(2**0.5), 6**0.5, -1], [-(2**0.5), -(6**0.5), -1]]) / 3
)
# M_a = Σ_w entry[a, w] σ_w, with w = I, X, Y, Z.
POVMS = {
    "tetrahedral": np.c_[np.ones(4), _TETRAHEDRON] / 4,
    "pauli4": np.array([[1, 0, 0, 1], [1, 1, 0, 0], [1, 0, 1, 0], [3, -1, -1, -1]]) / 6,
    # The tetrahedron on alternate corners of a cube. No state along an axis has a rare outcome,
    # and a rotation by π about an axis only relabels outcomes: a becomes a XOR 1, 2 or 3.
    "cube": np.c_[np.ones(4), _CUBE] / 4,
    # The same with white noise: no state at all has a rare outcome.
    "blurred": np.c_[np.ones(4), 0.9 * _CUBE] / 4,
}

# A floor on |⟨J⟩| / (n/2), which keeps ξ² finite. Below it, squeezing has no meaning.
_LEAST_MEAN_SPIN = 1e-3


def state_with(bloch: np.ndarray) -> np.ndarray:
    """The density matrix of a Bloch vector."""
    return np.tensordot(np.r_[1, bloch], letters(2), 1) / 2


def squeezing(spin: np.ndarray, second: np.ndarray, count: int) -> float:
    """Wineland's ξ² = n Var(J⊥) / |⟨J⟩|², minimised over the directions perpendicular to ⟨J⟩.

    `spin` is ⟨J⟩ of `count` spins, and `second` is the matrix ½⟨J_a J_b + J_b J_a⟩.
    """
    across = np.linalg.svd(spin[None])[2][1:]
    variance = np.linalg.eigvalsh(across @ second @ across.T)[0]
    return float(count * variance / max(spin @ spin, (_LEAST_MEAN_SPIN * count / 2) ** 2))
