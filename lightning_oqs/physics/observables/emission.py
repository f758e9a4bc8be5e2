"""The rate at which photons leave the system: Σ Γ_ij σ⁺_j σ⁻_i."""

import numpy as np

from lightning_oqs.physics.model.drives import Drive
from lightning_oqs.physics.sites import pauli
from lightning_oqs.physics.sites.pauli import PauliSum

_X, _Y, _Z = 1, 2, 3
_ROUND_OFF = 1e-9


def lowers(words: dict[str, complex]) -> bool:
    """Whether an op is a multiple of σ⁻ on one site, however it is written."""
    return _lowering(pauli.place(words, range(pauli.word_length(words)))) is not None


def decay_rates(drive: Drive, size: int) -> np.ndarray | None:
    """The matrix Γ of a drive, with its op scaled to σ⁻. None if it has other jumps, or none."""
    found = [lowering for lowering in map(_lowering, drive.jumps) if lowering]
    if not found:
        return None
    rates = np.zeros((size, size), dtype=complex)
    for site, rate in found:
        rates[site, site] += rate
    if drive.shared:
        rates += drive.shared.cross_rates * rates.trace() / drive.shared.rates.trace()
    return rates


def operator(rates: np.ndarray) -> PauliSum:
    """Σ Γ_ij σ⁺_j σ⁻_i as a sum of Pauli strings."""
    total: PauliSum = {(): rates.trace().real / 2}
    for i, j in np.argwhere(np.triu(rates)).tolist():
        half = complex(rates[i, j]) / 2
        if i == j:
            total[((i, _Z),)] = half.real
        else:
            total[(i, _X), (j, _X)] = total[(i, _Y), (j, _Y)] = half.real
            total[(i, _X), (j, _Y)], total[(i, _Y), (j, _X)] = -half.imag, half.imag
    return pauli.add([total])


def ceiling(rates: np.ndarray) -> float:
    """An upper bound on the emission of any state: min(Σ_(i≤j) |Γ_ij|, n · max eig Γ)."""
    return float(min(np.abs(np.triu(rates)).sum(), len(rates) * np.linalg.eigvalsh(rates)[-1]))


def _lowering(jump: PauliSum) -> tuple[int, float] | None:
    """The site k and |c|², if `jump` is c σ⁻_k."""
    if len(support := pauli.support_of(jump)) != 1:
        return None
    sizes = np.abs(pauli.matrix_of(jump, support))
    is_lowering = sizes.sum() <= (1 + _ROUND_OFF) * sizes[1, 0]
    return (support[0], sizes[1, 0] ** 2) if is_lowering else None
