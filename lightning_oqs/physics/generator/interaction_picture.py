"""The generator as a `Frame` sees it: without the fields, and with terms that oscillate."""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np
from scipy.integrate import cumulative_trapezoid

from lightning_oqs.physics.generator.frame import Frame, on_pauli_means
from lightning_oqs.physics.sites.povm import Povm

Support = tuple[int, ...]
Blocks = dict[Support, np.ndarray]
_ENTRIES_AT_ONCE = 2**22


class InteractionPicture:
    """Works on the means of Pauli words, where a turn is orthogonal.

    Args:
        frame: The frame.
        povm: That of each spin.
        parts: For each drive, its blocks, without the fields that the frame follows.
    """

    def __init__(self, frame: Frame, povm: Povm, parts: Sequence[Blocks]) -> None:
        self._frame, self._values = frame, povm.pauli_values.T
        # Blocks that differ only by a factor, on spins that turn alike, are turned only once.
        self._kinds: dict[tuple[int, tuple[int, ...], bytes], list[tuple[Support, float]]] = {}
        self._shapes = []
        for drive, part in enumerate(parts):
            for support, block in part.items():
                if size := float(np.linalg.norm(block)):
                    mark = ((block / size).round(11) + 0.0).tobytes()
                    key = drive, tuple(frame.classes[list(support)].tolist()), mark
                    if key not in self._kinds:
                        values = self._on(len(support))
                        self._shapes.append(values @ block @ np.linalg.inv(values) / size)
                    self._kinds.setdefault(key, []).append((support, size))

    def add(self, blocks: Blocks, rotations: np.ndarray, weights: np.ndarray) -> None:
        """Add Σ_t weights[t, drive] · block(t), where `turns[t]` are those of the classes."""
        for ((drive, classes, _), members), shape in zip(
            self._kinds.items(), self._shapes, strict=True
        ):
            pieces = _rotated(shape, rotations[:, list(classes)], weights[:, drive])
            values = self._on(len(classes))
            total = np.linalg.solve(values, sum(piece.sum(0) for piece in pieces) @ values)
            for support, size in members:
                blocks[support] += size * total

    def second_order(self, times: np.ndarray, rotations: np.ndarray, weights: np.ndarray) -> float:
        """A measure of the rate that is lost at the worst spin by averaging L over these times.

        It is the size of the terms at that spin, times the angle by which they make it quiver.
        """
        totals, spans = np.zeros((2, len(self._frame.classes))), times - times[0]
        for ((drive, classes, _), members), shape in zip(
            self._kinds.items(), self._shapes, strict=True
        ):
            # What becomes of one random vector shows the size of a block, at any number of spins.
            probe = np.random.default_rng(0).normal(size=(len(shape), 4))
            pieces = _rotated(shape, rotations[:, list(classes)], weights[:, drive])
            moved = np.concatenate([piece @ probe for piece in pieces]) / np.linalg.norm(probe)
            angles = cumulative_trapezoid(moved, spans, axis=0, initial=0)
            angles -= np.multiply.outer(spans / spans[-1], angles[-1])
            sizes = np.sqrt([np.square(moved).mean(0).sum(), angles.var(0).sum()])
            for support, size in members:
                totals[:, list(support)] += size * sizes[:, None]
        return float(totals.prod(0).max())

    def _on(self, spins: int) -> np.ndarray:
        """From the probabilities of that many spins to the means of their Pauli words."""
        return reduce(np.kron, [self._values] * spins)


def _rotated(block: np.ndarray, rotations: np.ndarray, weights: np.ndarray) -> Iterator[np.ndarray]:
    """The weighted block at each time, in pieces. `rotations` is `[times, its spins, 3, 3]`."""
    count = max(1, _ENTRIES_AT_ONCE // block.size)
    for first in range(0, len(rotations), count):
        wide = np.ones((len(rotations[first : first + count]), 1, 1))
        for turn in on_pauli_means(rotations[first : first + count]).transpose(1, 0, 2, 3):
            wide = np.einsum("tab,tcd->tacbd", wide, turn).reshape(len(wide), 4 * wide.shape[1], -1)
        yield weights[first : first + count, None, None] * (wide.transpose(0, 2, 1) @ block @ wide)
