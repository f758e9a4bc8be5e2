"""The generator in a rotating frame, where the fields vanish and the other terms oscillate."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from lightning_oqs.physics.generator.bases import along_axes, in_operator_basis, in_outcomes
from lightning_oqs.physics.generator.frame import Frame, on_means
from lightning_oqs.physics.sites.povm import Povm

Support = tuple[int, ...]
Blocks = dict[Support, np.ndarray]
_ENTRIES_AT_ONCE = 2**18
_PROBES = 4


class _Group(NamedTuple):
    """Blocks of one drive that are equal up to a factor, on spins that rotate in the same way.

    Attributes:
        drive: Its number.
        classes: The `Frame.classes` of the spins.
        counts: Their numbers of outcomes.
        matrix: The block in the operator basis, divided by the block's norm.
        members: The support and the norm of each block.
    """

    drive: int
    classes: list[int]
    counts: list[int]
    matrix: np.ndarray
    members: list[tuple[Support, float]]


class InteractionPicture:
    """Rotates each block B of the generator to R(t)ᵀ B R(t).

    That is done in the operator basis, where the rotation R of the block's spins is an
    orthogonal matrix. Each group of like blocks is rotated only once.

    Args:
        frame: The rotating frame.
        povm: The POVM of each spin.
        parts: For each drive, its blocks, without the fields that the frame follows.
    """

    def __init__(self, frame: Frame, povm: Povm, parts: Sequence[Blocks]) -> None:
        self._size, self._povm = len(frame.classes), povm
        self._groups: dict[tuple[object, ...], _Group] = {}
        for drive, part in enumerate(parts):
            for support, block in part.items():
                if norm := float(np.linalg.norm(block)):
                    classes = frame.classes[list(support)].tolist()
                    key = drive, *classes, ((block / norm).round(11) + 0.0).tobytes()
                    if key not in self._groups:
                        povms = [povm.of(frame.dimensions[k]) for k in support]
                        counts = [len(one.frame) for one in povms]
                        matrix = in_operator_basis(block, povms) / norm
                        self._groups[key] = _Group(drive, classes, counts, matrix, [])
                    self._groups[key].members.append((support, norm))

    def add(self, blocks: Blocks, rotations: np.ndarray, weights: np.ndarray) -> None:
        """Add Σ_t weights[t, drive] · block(t). `rotations` is `[times, classes, ·, ·]`."""
        for group in self._groups.values():
            each, total = _of_sites(group, rotations), np.zeros(group.matrix.size)
            count = max(1, _ENTRIES_AT_ONCE // group.matrix.size)
            for part in (slice(first, first + count) for first in range(0, len(weights), count)):
                rotated = along_axes(group.matrix[None], [one[part] for one in each] * 2)
                total += weights[part, group.drive] @ rotated
            povms = [self._povm.of(math.isqrt(count)) for count in group.counts]
            total = in_outcomes(total.reshape(group.matrix.shape), povms)
            for support, norm in group.members:
                blocks[support] += norm * total

    def norms(self, times: np.ndarray, rotations: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """`[2, n]`: ‖L‖ and ‖A‖ at each spin, whose product estimates the second Magnus term.

        Replacing L(t) by its mean L̄ over these times leaves out ½ ∬_(s<t) [L(t), L(s)] ds dt. Per
        unit time that is of the order of ‖L‖ ‖A‖, where A(t) = ∫ᵗ (L(s) - L̄) ds, less its own mean.
        Each norm is a root mean square over the times, summed over the blocks that act on a spin.
        For a block B it is ‖Bx‖ / ‖x‖ with random vectors x, which does not grow with B's size.
        """
        totals, spans = np.zeros((2, self._size)), times - times[0]
        for group in self._groups.values():
            matrix, each = group.matrix, _of_sites(group, rotations)
            probe = np.random.default_rng(0).normal(size=(len(matrix), _PROBES))
            turned = along_axes(probe[None], [one.mT for one in each])
            images = along_axes(matrix @ turned.reshape(len(times), _PROBES, -1).mT, each)
            images *= weights[:, group.drive, None] / np.linalg.norm(probe)
            integrals = cumulative_trapezoid(images, spans, axis=0, initial=0)
            integrals -= np.multiply.outer(spans / spans[-1], integrals[-1])
            sizes = np.sqrt([np.square(images).mean(0).sum(), integrals.var(0).sum()])
            for support, norm in group.members:
                totals[:, list(support)] += norm * sizes[:, None]
        return totals


def _of_sites(group: _Group, rotations: np.ndarray) -> list[np.ndarray]:
    """For each of its sites, R as `[times, letter, letter]`."""
    sites = zip(group.classes, group.counts, strict=True)
    return [on_means(rotations[:, k, : count - 1, : count - 1]) for k, count in sites]
