"""Chains, rectangles and cuboids with unit spacing."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from lightning_oqs.physics.geometry.base import Geometry


class Box(Geometry):
    """Sites count in row-major order."""

    def __init__(self, shape: Sequence[int], closed: Sequence[bool]) -> None:
        self._shape, self._closed = list(shape), list(closed)
        self._grid = np.arange(math.prod(shape)).reshape(shape)
        self._indices = np.array(list(np.ndindex(*shape)))

    def coordinates(self) -> np.ndarray:
        return self._indices.astype(float)

    def pairs(self) -> list[tuple[int, ...]]:
        shifts = [np.roll(self._grid, -1, axis).ravel() for axis in range(len(self._shape))]
        return [
            (site, int(shifts[axis][site]))
            for site, point in enumerate(np.ndindex(*self._shape))
            for axis, length in enumerate(self._shape)
            if point[axis] + 1 < length or (self._closed[axis] and length > 2)
        ]

    def distances(self) -> np.ndarray:
        return np.linalg.norm(self.offsets(), axis=-1)

    def squares_along(self, direction: np.ndarray) -> np.ndarray:
        """At half a period the images on both sides are equally near, and cross terms cancel."""
        offsets = self.offsets()
        parts = offsets * direction[: len(self._shape)]
        ties = (2 * np.abs(offsets) == self._shape) & self._closed
        return (parts * ~ties).sum(-1) ** 2 + (parts**2 * ties).sum(-1)

    def offsets(self) -> np.ndarray:
        return wrapped_differences(self._indices, np.array(self._shape), self._closed)

    def displacements(self) -> np.ndarray:
        return self.offsets().astype(float)

    def zone(self) -> np.ndarray:
        axes = []
        for length, closed in zip(self._shape, self._closed, strict=True):
            count = length if closed or length == 1 else length + length % 2  # to reach π
            axes.append(2 * np.pi * (np.arange(count) - (count - 1) // 2) / count)
        return np.array(list(itertools.product(*axes)))

    def order(self) -> np.ndarray:
        return self._grid.flatten()

    def point_group(self) -> list[np.ndarray]:
        axes = len(self._shape)
        return [
            transposed[tuple(slice(None, None, sign) for sign in signs)].flatten()
            for transposed in map(self._grid.transpose, itertools.permutations(range(axes)))
            if list(transposed.shape) == self._shape
            for signs in itertools.product((1, -1), repeat=axes)
        ]

    def translations(self) -> list[np.ndarray]:
        shifts = map(range, np.where(self._closed, self._shape, 1))
        axes = tuple(range(len(self._shape)))
        return [np.roll(self._grid, shift, axes).ravel() for shift in itertools.product(*shifts)]

    def unit_translations(self) -> list[np.ndarray]:
        return [np.roll(self._grid, 1, axis).ravel() for axis in np.flatnonzero(self._closed)]


def wrapped_differences(points: np.ndarray, periods: np.ndarray, closed: list[bool]) -> np.ndarray:
    """`[i, j, axis]`: from one integer point to another, within half a period on a closed axis."""
    differences = points[None] - points[:, None]
    return np.where(closed, (differences + periods // 2) % periods - periods // 2, differences)


def snake(shape: Sequence[int], number: int) -> np.ndarray:
    """The sites of a rectangle along one of the paper's strings 1 to 8."""
    grid = np.arange(math.prod(shape)).reshape(shape)
    corner = [grid, grid[:, ::-1], grid[::-1, ::-1], grid[::-1]][(number - 1) // 2]
    lines = corner if number in (1, 4, 5, 8) else corner.T
    return np.concatenate([line[:: -1 if k % 2 else 1] for k, line in enumerate(lines)])
