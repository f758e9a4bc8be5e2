"""A sufficient condition for a unique steady state, which can be tested at any size.

Suppose that every site has a jump operator A_i of its own that is not normal, such as σ⁻. Linear
combinations of the jump operators count too, so X and Z together give X + iZ. Two different steady
states would imply two with orthogonal supports, and every jump operator leaves such a support
invariant. The A_i commute, so each support would contain a product of their eigenvectors. But no
two eigenvectors of a 2 × 2 matrix that is not normal are orthogonal, and so no two such products
are. Hence the steady state is unique, whatever the Hamiltonian and the other jumps are.

A site has such an A_i exactly if its own jumps damp all three components of its Bloch vector.
"""

from collections.abc import Sequence

import numpy as np

from lightning_oqs.physics.model.drives import Drive
from lightning_oqs.physics.model.system import System
from lightning_oqs.physics.sites.pauli import PauliSum, place, support_of
from lightning_oqs.schema import ROUND_OFF


def least_local_damping(system: System) -> float:
    """The least rate at which a spin's own jumps damp a component of its Bloch vector.

    If it is positive, the steady state is unique. The terms must be constant in time.
    """
    drives = system.drives()
    return least_damping_by(drives, np.ones(len(drives)), system.size)


def least_damping_by(drives: Sequence[Drive], weights: np.ndarray, size: int) -> float:
    """The same rate for drives on `size` spins, each of which is multiplied by its weight.

    A rate matrix with the least eigenvalue λ counts as independent jumps of the rate λ, since
    Γ - λ is positive.
    """
    damping = np.zeros((size, 3, 3))
    for drive, weight in zip(drives, weights, strict=True):
        jumps, share = drive.jumps, abs(weight) * drive.least_weight
        if drive.shared:
            sites = np.flatnonzero(drive.shared.rates.diagonal().real > 0).tolist()
            rates = np.linalg.eigvalsh(drive.shared.rates[np.ix_(sites, sites)])
            jumps = [place(drive.shared.words, [site]) for site in sites]
            share *= rates[0] if rates[0] > ROUND_OFF * rates[-1] else 0.0
        for jump in jumps:
            if len(support := support_of(jump)) == 1:
                damping[support] += share * _bloch_damping(jump, *support)
    rates = np.linalg.eigvalsh(damping)
    return float(np.where(rates[:, 0] > ROUND_OFF * rates[:, -1], rates[:, 0], 0.0).min())


def _bloch_damping(jump: PauliSum, site: int) -> np.ndarray:
    """M in ds/dt = -M s + ..., which for the jump operator c·σ is 2 (|c|² - Re c c†)."""
    c = np.array([jump.get(((site, letter),), 0) for letter in (1, 2, 3)])
    return 2 * (np.vdot(c, c) * np.eye(3) - np.outer(c, c.conj())).real
