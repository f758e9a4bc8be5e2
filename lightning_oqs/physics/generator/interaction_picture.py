"""The generator in a rotating frame, where the fields vanish and the other terms oscillate."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from lightning_oqs.physics.generator.frame import Frame, on_pauli_means
from lightning_oqs.physics.sites.povm import Povm

Support = tuple[int, ...]
Blocks = dict[Support, np.ndarray]
_ENTRIES_AT_ONCE = 2**22


class _Group(NamedTuple):
    """Blocks of one drive that are equal up to a factor, on spins that rotate in the same way.

    Attributes:
        drive: Its number.
        classes: The `Frame.classes` of the spins.
        matrix: The block in the basis of Pauli strings, divided by the block's norm.
        members: The support and the norm of each block.
    """

    drive: int
    classes: list[int]
    matrix: np.ndarray
    members: list[tuple[Support, float]]


class InteractionPicture:
    """Rotates each block B of the generator to R(t)ᵀ B R(t).

    That is done in the basis of Pauli strings, where the rotation R of the block's spins is an
    orthogonal matrix. Each group of like blocks is rotated only once.

    Args:
        frame: The rotating frame.
        povm: The POVM of each spin.
        parts: For each drive, its blocks, without the fields that the frame follows.
    """

    def __init__(self, frame: Frame, povm: Povm, parts: Sequence[Blocks]) -> None:
        self._size, self._values = len(frame.classes), povm.pauli_values.T
        self._groups: dict[tuple[object, ...], _Group] = {}
        for drive, part in enumerate(parts):
            for support, block in part.items():
                if norm := float(np.linalg.norm(block)):
                    classes = frame.classes[list(support)].tolist()
                    key = drive, *classes, ((block / norm).round(11) + 0.0).tobytes()
                    if key not in self._groups:
                        values = self._to_pauli(len(support))
                        matrix = values @ block @ np.linalg.inv(values) / norm
                        self._groups[key] = _Group(drive, classes, matrix, [])
                    self._groups[key].members.append((support, norm))

    def add(self, blocks: Blocks, rotations: np.ndarray, weights: np.ndarray) -> None:
        """Add Σ_t weights[t, drive] · block(t). `rotations` is `[times, classes, 3, 3]`."""
        for drive, classes, matrix, members in self._groups.values():
            pieces = _rotated(matrix, rotations[:, classes], weights[:, drive])
            values = self._to_pauli(len(classes))
            total = np.linalg.solve(values, sum(piece.sum(0) for piece in pieces) @ values)
            for support, norm in members:
                blocks[support] += norm * total

    def norms(self, times: np.ndarray, rotations: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """`[2, n]`: ‖L‖ and ‖A‖ at each spin, whose product estimates the second Magnus term.

        Replacing L(t) by its mean L̄ over these times leaves out ½ ∬_(s<t) [L(t), L(s)] ds dt. Per
        unit time that is of the order of ‖L‖ ‖A‖, where A(t) = ∫ᵗ (L(s) - L̄) ds, less its own mean.
        Each norm is a root mean square over the times, summed over the blocks that act on a spin.
        For a block B it is ‖Bx‖ / ‖x‖ with random vectors x, which does not grow with B's size.
        """
        totals, spans = np.zeros((2, self._size)), times - times[0]
        for drive, classes, matrix, members in self._groups.values():
            probe = np.random.default_rng(0).normal(size=(len(matrix), 4))
            pieces = _rotated(matrix, rotations[:, classes], weights[:, drive])
            images = np.concatenate([piece @ probe for piece in pieces]) / np.linalg.norm(probe)
            integrals = cumulative_trapezoid(images, spans, axis=0, initial=0)
            integrals -= np.multiply.outer(spans / spans[-1], integrals[-1])
            sizes = np.sqrt([np.square(images).mean(0).sum(), integrals.var(0).sum()])
            for support, norm in members:
                totals[:, list(support)] += norm * sizes[:, None]
        return totals

    def _to_pauli(self, spins: int) -> np.ndarray:
        """The matrix from the probabilities of that many spins to the means of their strings."""
        return reduce(np.kron, [self._values] * spins)


def _rotated(block: np.ndarray, rotations: np.ndarray, weights: np.ndarray) -> Iterator[np.ndarray]:
    """weight · Rᵀ block R, for a few times at once. `rotations` is `[times, spins, 3, 3]`."""
    count = max(1, _ENTRIES_AT_ONCE // block.size)
    for first in range(0, len(rotations), count):
        wide = np.ones((len(rotations[first : first + count]), 1, 1))
        for one in on_pauli_means(rotations[first : first + count]).transpose(1, 0, 2, 3):
            wide = np.einsum("tab,tcd->tacbd", wide, one).reshape(len(wide), 4 * wide.shape[1], -1)
        yield weights[first : first + count, None, None] * (wide.transpose(0, 2, 1) @ block @ wide)
