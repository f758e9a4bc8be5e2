"""The rate at which photons leave the system: Σ Γ_ij A_j† A_i, where A is σ⁻, S⁻ or a."""

import numpy as np

from lightning_oqs.physics.model.drives import Drive
from lightning_oqs.physics.model.system import System
from lightning_oqs.physics.model.terms import Jump
from lightning_oqs.physics.observables.quantities import Quantity
from lightning_oqs.physics.sites import strings
from lightning_oqs.physics.sites.site import lowering_name
from lightning_oqs.physics.sites.space import Space
from lightning_oqs.physics.sites.strings import OperatorSum
from lightning_oqs.physics.sites.words import word_length

_ROUND_OFF = 1e-9


def emission(system: System, key: str) -> Quantity:
    """The sum over the jumps that are a multiple of their site's lowering operator."""
    space = system.space
    if not any(_lowers(jump, space) for jump in system.jumps):
        raise ValueError(
            f'{key}: no jump has the op "-", `S-` or `a`, or a multiple of it, so nothing is '
            "emitted; add such a jump, or measure an `op` instead"
        )
    matrices = (_decay_rates(drive, space) for drive in system.drives())
    rates = {drive: matrix for drive, matrix in enumerate(matrices) if matrix.any()}
    return Quantity(
        {drive: _operator(matrix, space) for drive, matrix in rates.items()},
        ceilings={drive: _ceiling(matrix, space) for drive, matrix in rates.items()},
        unit=1.0,
    )


def _lowers(jump: Jump, space: Space) -> bool:
    sites = [site for site, *_ in jump.sites] if jump.sites else range(space.size)
    return word_length(jump.op) == 1 and any(
        _lowering(space.place(jump.op, [site]), space) for site in sites
    )


def _lowering(jump: OperatorSum, space: Space) -> tuple[int, float] | None:
    """The site k and |c|², if `jump` is c A_k."""
    if len(support := strings.support_of(jump)) != 1:
        return None
    if (name := lowering_name(site := space.sites[support[0]])) is None:
        return None
    matrix, lowering = space.matrix_of(jump, support), site.operator(name)
    c = np.vdot(lowering, matrix) / np.vdot(lowering, lowering)
    is_lowering = np.abs(matrix - c * lowering).sum() <= _ROUND_OFF * abs(c)
    return (support[0], abs(c) ** 2) if is_lowering else None


def _decay_rates(drive: Drive, space: Space) -> np.ndarray:
    """The matrix Γ of a drive, with its op scaled to A."""
    rates = np.zeros((space.size, space.size), dtype=complex)
    for site, rate in filter(None, (_lowering(jump, space) for jump in drive.jumps)):
        rates[site, site] += rate
    if drive.shared:
        rates += drive.shared.cross_rates * rates.trace() / drive.shared.rates.trace()
    return rates


def _operator(rates: np.ndarray, space: Space) -> OperatorSum:
    """Σ Γ_ij A_j† A_i. The terms with i > j are the adjoints of those with i < j."""
    terms = []
    for i, j in np.argwhere(np.triu(rates)).tolist():
        lower, other = (lowering_name(space.sites[site]) for site in (i, j))
        higher = "adag" if other == "a" else "S+"
        word, sites = (f"{higher}*{lower}", [i]) if i == j else (f"{lower} {higher}", [i, j])
        term = space.place({word: (1 + (i != j)) * complex(rates[i, j])}, sites)
        terms.append({string: complex(c.real) for string, c in term.items()})
    return strings.add(terms)


def _ceiling(rates: np.ndarray, space: Space) -> float:
    """An upper bound on the emission of any state, for Γ′ = Γ_ij ‖A_i‖ ‖A_j‖.

    It is min(Σ_ij |Γ′_ij|, n · max eig Γ′). A pair of qubits adds only |Γ′_ij| to that sum, once.
    """
    names = [lowering_name(site) or "I" for site in space.sites]
    norms = [np.linalg.norm(s.operator(x), 2) for s, x in zip(space.sites, names, strict=True)]
    scaled = rates * np.outer(norms, norms)
    summed = np.abs(np.triu(scaled) if space.has_only_qubits else scaled).sum()
    return float(min(summed, len(rates) * np.linalg.eigvalsh(scaled)[-1]))
