"""Atoms at positions that the user gives."""

import itertools
import math
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator
from scipy.spatial.distance import cdist

from lightning_oqs.physics.geometry.base import Geometry, without_round_off
from lightning_oqs.physics.geometry.labels import pair_labels
from lightning_oqs.physics.geometry.point_group import point_symmetries
from lightning_oqs.physics.geometry.rows import DIGITS, Rows, find_rows
from lightning_oqs.schema import AsPlain, brief, to_list, to_real

MAX_SPINS = 1024
_BOND_WITHIN = 1e-3
_COINCIDE_WITHIN = 1e-9  # Relative to the array's extent.
_SYMMETRIC_WITHIN = 5e-3  # Relative to the least distance, and looser than `_BOND_WITHIN`.


def read_positions(value: Any) -> list[list[float]]:
    """A row of one to three coordinates for each atom. A flat list of numbers is a line."""
    listed, example = to_list(value), "as in [[0, 0], [1, 0], [0.5, 0.866]]"
    if not isinstance(listed, list) or not listed:
        raise ValueError(f"{brief(value)} is not a list of atoms; give a row for each, {example}")
    if len(listed) > MAX_SPINS:
        raise ValueError(f"these are {len(listed)} atoms; the limit is {MAX_SPINS}")
    rows = [row if isinstance(row, list) else [row] for row in map(to_list, listed)]
    for k, row in enumerate(rows):
        if not 1 <= len(row) <= 3:
            raise ValueError(
                f"atom {k} has {len(row)} coordinates, {brief(row)}; give a row of 1 to 3 for each "
                f"atom, {example}"
            )
        if len(row) != len(rows[0]):
            raise ValueError(
                f"atom {k} is at {brief(row)}, and atom 0 at {brief(rows[0])}; give every atom "
                "the same number of coordinates"
            )
        try:
            rows[k] = [to_real(entry) for entry in row]
        except ValueError as error:
            raise ValueError(f"for atom {k}, {error}") from None
    distances = cdist(rows, rows)
    for i, j in np.argwhere(np.triu(distances <= _COINCIDE_WITHIN * distances.max(), 1))[:1]:
        raise ValueError(f"atoms {i} and {j} are both at {rows[i]}; move or remove one")
    return rows


Positions = Annotated[Any, PlainValidator(read_positions), AsPlain]


class Atoms(Geometry):
    """An open array. Its order and offsets depend neither on the unit nor on the numbering."""

    def __init__(self, positions: np.ndarray) -> None:
        self._positions = positions
        self._distances = without_round_off(cdist(positions, positions))
        nearest = np.sort(self._distances)[:, 1] if len(positions) > 1 else np.ones(1)
        self._least = nearest.min()
        self._spacing = np.median(nearest)
        points = (positions - positions.min(0)) / self._spacing
        self._sorted = np.lexsort(points.round(DIGITS).T[::-1])
        self._points = points[self._sorted]

    def coordinates(self) -> np.ndarray:
        return self._positions.copy()

    def pairs(self) -> list[tuple[int, ...]]:
        is_near = self._distances <= (1 + _BOND_WITHIN) * self._least
        return list(map(tuple, np.argwhere(np.triu(is_near, 1)).tolist()))

    def distances(self) -> np.ndarray:
        return self._distances.copy()

    def squares_along(self, direction: np.ndarray) -> np.ndarray:
        along = (self._positions - self._positions[0]) @ direction[: self._positions.shape[1]]
        return np.subtract.outer(along, along) ** 2

    def offsets(self) -> np.ndarray:
        rank = np.argsort(self._sorted)
        return pair_labels(self._rows)[np.ix_(rank, rank)]

    def zone(self) -> np.ndarray:
        """A uniform grid of wave vectors, whose components include π/a and 4π/(3a).

        For the spacing a, those are the corners of the square and the hexagonal Brillouin zone.
        """
        lengths = np.ptp(self._points, axis=0)
        is_used = lengths > _BOND_WITHIN
        most = len(self._points) ** (1 / max(is_used.sum(), 1))
        axes = []
        for length, used in zip(lengths, is_used, strict=True):
            third = math.ceil(min(length + 1, 2 * most) / 4 - _BOND_WITHIN)
            steps = np.arange(-4 * third, 4 * third + 1) if used else np.zeros(1)
            axes.append(steps * np.pi / (3 * third * self._spacing))
        return np.array(list(itertools.product(*axes)))

    def order(self) -> np.ndarray:
        return self._sorted[self._rows.order]

    def point_group(self) -> list[np.ndarray]:
        return point_symmetries(self._positions / self._least, _SYMMETRIC_WITHIN)

    @cached_property
    def _rows(self) -> Rows:
        return find_rows(self._points)
