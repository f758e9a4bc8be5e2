"""Jumps that many sites share: Σ Γ_ij (A_i ρ A_j† - ½{A_j† A_i, ρ}) for a one-site operator A."""

from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import PlainValidator

from lightning_oqs.physics.sites import strings
from lightning_oqs.physics.sites.space import Space
from lightning_oqs.physics.sites.strings import OperatorSum
from lightning_oqs.schema import AsPlain, plain, to_matrix

# Relative to the largest entry. It tolerates a matrix printed with six digits, or held in float32.
_ROUNDING = 2e-6


class SharedJump(NamedTuple):
    """The one-site operator A, and the `[n, n]` matrix Γ over all sites."""

    words: dict[str, complex]
    rates: np.ndarray

    @property
    def cross_rates(self) -> np.ndarray:
        """Γ without its diagonal. The diagonal is treated as ordinary one-site jump operators."""
        return self.rates - np.diag(self.rates.diagonal())

    @property
    def sites(self) -> list[int]:
        """Those with a positive rate."""
        return np.flatnonzero(self.rates.diagonal().real > 0).tolist()

    def couplings(self, space: Space) -> np.ndarray:
        """`[n, n]`: the rate at which the terms with Γ_ij change site i or j, at most."""
        squares = np.zeros(space.size)
        for site in self.sites:
            squares[site] = sum(abs(c) ** 2 for c in space.place(self.words, [site]).values())
        return 2 * np.abs(self.cross_rates) * np.sqrt(np.outer(squares, squares))

    def pair_superoperators(self, space: Space, pair: Sequence[int]) -> tuple[np.ndarray, ...]:
        """The terms of two sites for Γ_01 = 1 and for Γ_01 = i, on ρ flattened row by row."""
        first, second = (space.matrix_of(space.place(self.words, [site]), pair) for site in pair)
        forth, back = dissipator(first, second), dissipator(second, first)
        return forth + back, 1j * (forth - back)

    def independent_jumps(self, space: Space) -> list[OperatorSum]:
        """The same dissipator as a sum over jump operators, one for each eigenvector of Γ."""
        rates, modes = np.linalg.eigh(self.rates)
        return [
            strings.add(space.place(self.words, [k], rate**0.5 * mode[k]) for k in self.sites)
            for rate, mode in zip(rates, modes.T, strict=True)
            if rate > 1e-13 * rates[-1]
        ]


def dissipator(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """A ρ B† - ½{B† A, ρ} for A = left and B = right, on ρ flattened row by row."""
    loss, one = right.conj().T @ left, np.eye(len(left))
    return np.kron(left, right.conj()) - (np.kron(loss, one) + np.kron(one, loss.T)) / 2


def read_rate_matrix(value: Any) -> list[list[Any]]:
    """A Hermitian matrix with no negative eigenvalue, beyond the rounding of its entries."""
    matrix = to_matrix(value)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"its shape {matrix.shape} is not square; give one row for each site")
    slack, skew = _ROUNDING * np.abs(matrix).max(), np.abs(matrix - matrix.conj().T)
    if skew.max() > 2 * slack:
        i, j = np.unravel_index(skew.argmax(), skew.shape)
        raise ValueError(
            f"it is not Hermitian: [{i}][{j}] is {plain(matrix[i, j])} and [{j}][{i}] is "
            f"{plain(matrix[j, i])}; make each the complex conjugate of the other"
        )
    if (least := np.linalg.eigvalsh(matrix)[0]) < -slack * len(matrix) ** 0.5:
        raise ValueError(
            f"it is not positive: it has the eigenvalue {least:.3g}, a negative rate; check its "
            f"entries, give more digits, or add {-least:.3g} to its diagonal"
        )
    return (matrix if matrix.imag.any() else matrix.real).tolist()


RateMatrix = Annotated[Any, PlainValidator(read_rate_matrix), AsPlain]
