"""The triangular, honeycomb and kagome lattices, with nearest neighbours at distance 1."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lightning_oqs.physics.geometry.box import Box, wrapped_differences


class Cell(NamedTuple):
    """A unit cell. Its sites lie on a triangular grid, so that its geometry is exact in integers.

    Attributes:
        steps: The length of a cell's side, in steps of that grid.
        sites: Where its sites are, in those steps.
        bond: One of the bonds, in those steps.
    """

    steps: int
    sites: tuple[tuple[int, int], ...]
    bond: tuple[int, int]

    @property
    def bond_squared(self) -> int:
        return int(_squared_lengths(np.array(self.bond)))


CELLS = {
    "triangular": Cell(1, ((0, 0),), (1, 0)),
    "honeycomb": Cell(3, ((0, 0), (1, 1)), (1, 1)),
    "kagome": Cell(2, ((0, 0), (1, 0), (0, 1)), (1, 0)),
}
_GRID_VECTORS = np.array([[1, 0], [0.5, 0.75**0.5]])
_ROTATION_BY_60, _MIRROR = np.array([[0, 1], [-1, 1]]), np.array([[0, 1], [1, 0]])
_CORNERS = 6  # With a multiple of this many wave vectors on an axis, K and M are among them.
_TIE, _DIGITS = 1e-9, 7


class Tiling(Box):
    """A box of cells whose axes meet at 60°. The sites within a cell are its last, open axis."""

    def __init__(self, kind: str, shape: Sequence[int], closed: Sequence[bool]) -> None:
        self._cell = cell = CELLS[kind]
        super().__init__([*shape, len(cell.sites)], [*closed[:2], False])
        self._points = cell.steps * self._indices[:, :2] + np.array(cell.sites)[self._indices[:, 2]]
        self._periods, self._wraps = cell.steps * np.array(shape), list(closed[:2])
        self._vectors = _GRID_VECTORS / cell.bond_squared**0.5

    def coordinates(self) -> np.ndarray:
        return self._points @ self._vectors

    def pairs(self) -> list[tuple[int, ...]]:
        """A bond runs forward along the first axis, or else the second, also across an edge."""
        images, index = self._nearest_images
        is_bond = [_squared_lengths(w[0]) == self._cell.bond_squared for w in images]
        is_forward = [max(map(tuple, w)) > (0, 0) for w in images]
        bonds = (np.array(is_bond) & is_forward)[index]
        return [(i, j) for i, j in np.argwhere(bonds).tolist() if i < j or not bonds[j, i]]

    def distances(self) -> np.ndarray:
        images, index = self._nearest_images
        return np.sqrt([_squared_lengths(w[0]) / self._cell.bond_squared for w in images])[index]

    def squares_along(self, direction: np.ndarray) -> np.ndarray:
        images, index = self._nearest_images
        return np.array([np.mean((w @ self._vectors @ direction[:2]) ** 2) for w in images])[index]

    def offsets(self) -> np.ndarray:
        return wrapped_differences(self._points, self._periods, self._wraps)

    def displacements(self) -> np.ndarray:
        images, index = self._nearest_images
        return np.array([w[0] @ self._vectors for w in images])[index]

    def zone(self) -> np.ndarray:
        """Wave vectors over the Brillouin zone of the triangular lattice of spacing 1.

        All sites lie on that lattice, so its hexagonal zone is a full period of a structure factor.
        """
        cell, lengths = self._cell, np.array(self._shape[:2])
        counts = np.where(self._wraps, lengths, _CORNERS * -(-lengths // _CORNERS))
        steps = np.array(list(np.ndindex(*cell.steps * counts))) / (cell.steps * counts)
        vectors = 2 * np.pi * steps @ np.linalg.inv(self._vectors).T
        bonds = np.array([cell.bond, cell.bond @ _ROTATION_BY_60]) @ self._vectors
        parts = (vectors @ bonds.T / (2 * np.pi) + _TIE) % 1 - _TIE
        parts = parts[np.unique(parts.round(_DIGITS) + 0.0, return_index=True, axis=0)[1]]
        images = 2 * np.pi * (parts[:, None] - list(np.ndindex(2, 2))) @ np.linalg.inv(bonds).T
        nearest = np.linalg.norm(images, axis=2).round(_DIGITS).argmin(1)
        return images[range(len(images)), nearest]

    def order(self) -> np.ndarray:
        rows, columns, _ = self._shape
        return (self._grid if columns <= rows else self._grid.transpose(1, 0, 2)).flatten()

    def point_group(self) -> list[np.ndarray]:
        """Tries the 12 symmetries of a hexagon, each followed by a shift that restores the sites.

        Site 0 is shifted only along the open axes, since the translations supply the other shifts.
        """
        sites = {point: site for site, point in enumerate(map(tuple, self._points.tolist()))}
        targets = self._points[~self._indices[:, self._closed].any(1)]
        found: dict[tuple[int, ...], None] = {}
        for sixths, mirrors in itertools.product(range(6), range(2)):
            matrix = np.linalg.matrix_power(_ROTATION_BY_60, sixths)
            matrix = matrix @ _MIRROR if mirrors else matrix
            if self._wrap(np.diag(self._periods)[self._wraps] @ matrix).any():
                continue
            for target in targets:
                moved = self._wrap(self._points @ matrix + target)
                if np.array_equal(moved.sum(0), self._points.sum(0)):
                    images = tuple(sites.get(point, -1) for point in map(tuple, moved.tolist()))
                    if -1 not in images:
                        found[images] = None
                        break
        return list(map(np.array, found))

    def _wrap(self, points: np.ndarray) -> np.ndarray:
        return np.where(self._wraps, points % self._periods, points)

    @cached_property
    def _nearest_images(self) -> tuple[list[np.ndarray], np.ndarray]:
        """For each distinct offset, its shortest periodic images `[count, 2]`.

        The second result is `[i, j]`, the index of each pair's offset in that list. The axes are
        oblique, so the nearest image may be several periods away along a short one.
        """
        offsets = self.offsets()
        codes = offsets @ [4 * self._periods[1], 1]
        _, first, index = np.unique(codes, return_index=True, return_inverse=True)
        reach = np.where(self._wraps, self._periods[::-1] // self._periods + 1, 0)
        shifts = self._periods * list(itertools.product(*(range(-r, r + 1) for r in reach)))
        images = []
        for offset in offsets.reshape(-1, 2)[first]:
            squares = _squared_lengths(offset + shifts)
            images.append(offset + shifts[squares == squares.min()])
        return images, index.reshape(codes.shape)


def _squared_lengths(steps: np.ndarray) -> np.ndarray:
    """u² + v² + uv, for steps (u, v) along two axes that meet at 60°."""
    return (steps**2).sum(-1) + steps.prod(-1)
