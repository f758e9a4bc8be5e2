"""Chooses a phase for each site, in which the rates of a collective decay are real.

Atoms that emit into a running mode have Γᵢⱼ ∝ exp(-ik(xᵢ - xⱼ)). Once each is rotated about z by
its own k xᵢ, they all look alike, and the network can share its weights between them.
"""

import numpy as np
from scipy.linalg import block_diag

from lightning_oqs.config.settings import Config
from lightning_oqs.equation import Equation
from lightning_oqs.physics.model.shared_jumps import SharedJump
from lightning_oqs.physics.sites.basis import transfer_matrix
from lightning_oqs.physics.sites.space import Space

_MOST_LEFT = 0.5  # The phases must reduce the norm of Im Γ to this part.


def choose_gauge(config: Config, equation: Equation) -> np.ndarray | None:
    """The rotations with which the frame starts, as in `Frame`, or None for the laboratory's.

    They make the brightest mode of the largest rate matrix real. They are used only if they leave
    the initial state as it is, and keep every symmetry.
    """
    shared = [drive.shared for drive in equation.model.drives if drive.shared]
    if config.on_table or config.solver.method != "regression" or not shared:
        return None
    space = equation.generator.space
    angles = _angles(max(shared, key=lambda jump: float(np.linalg.norm(jump.rates))), space)
    is_diagonal = (np.allclose(rho, np.diag(rho.diagonal())) for _, rho in equation.model.factors)
    if angles is None or not all(is_diagonal):
        return None
    most, rotations = max(space.dimensions) ** 2, []
    for site in equation.order:
        unitary = np.diag(np.exp(1j * angles[site] * np.arange(space.dimensions[site])))
        padding = np.eye(most - unitary.size)
        rotations.append(block_diag(transfer_matrix(unitary[None]), padding)[1:, 1:])
    return np.array(rotations) if equation.keeps_symmetries(np.array(rotations)) else None


def _angles(jump: SharedJump, space: Space) -> np.ndarray | None:
    """The φᵢ of the rotations exp(iφᵢ · level), if the jump moves a site by a fixed step."""
    brightest = np.linalg.eigh(jump.rates)[1][:, -1]
    phases = np.angle(brightest * brightest[np.abs(brightest).round(9).argmax()].conj())
    left = jump.rates * np.exp(-1j * np.subtract.outer(phases, phases))
    if np.linalg.norm(left.imag) >= _MOST_LEFT * np.linalg.norm(jump.rates.imag):
        return None
    angles = np.zeros(space.size)
    for site in jump.sites:
        rows, columns = np.nonzero(np.abs(space.one_site_matrix(jump.words, site)) > 1e-12)
        if len(steps := set((rows - columns).tolist())) != 1 or 0 in steps:
            return None
        angles[site] = phases[site] / steps.pop()
    return angles
