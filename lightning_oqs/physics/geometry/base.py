"""The interface that boxes, tilings and arrays of atoms have in common."""

from abc import ABC, abstractmethod

import numpy as np

# Round-off in the coordinates of an array that is up to 1,000 spacings from the origin.
_EQUAL_WITHIN = 1e-11


class Geometry(ABC):
    """Sites in space. A permutation is an array with the image of each site."""

    @abstractmethod
    def coordinates(self) -> np.ndarray:
        """`[n, dimensions]`."""

    @abstractmethod
    def pairs(self) -> list[tuple[int, ...]]:
        """The nearest neighbours."""

    @abstractmethod
    def distances(self) -> np.ndarray:
        """`[i, j]`: the distance from site i to the nearest periodic image of site j."""

    @abstractmethod
    def squares_along(self, direction: np.ndarray) -> np.ndarray:
        """`[i, j]`: (r_ij · direction)² for a unit vector, averaged over equally near images."""

    @abstractmethod
    def offsets(self) -> np.ndarray:
        """`[i, j, axes]`: integers that are equal for pairs in the same relative position."""

    @abstractmethod
    def order(self) -> np.ndarray:
        """The sites, row by row."""

    @abstractmethod
    def point_group(self) -> list[np.ndarray]:
        """The rotations and reflections that map the sites onto each other, the identity first."""

    @abstractmethod
    def zone(self) -> np.ndarray:
        """`[count, dimensions]`: wave vectors over the Brillouin zone, about 2π / length apart.

        Along a periodic axis they are exactly the allowed ones.
        """

    def displacements(self) -> np.ndarray:
        """`[i, j, dimensions]`: r_ij, from site i to a nearest periodic image of site j."""
        points = self.coordinates()
        return points[None] - points[:, None]

    def translations(self) -> list[np.ndarray]:
        """Every shift along the periodic axes, the identity first."""
        return [np.arange(len(self.coordinates()))]

    def unit_translations(self) -> list[np.ndarray]:
        """The shifts by one cell along each periodic axis."""
        return []


def without_round_off(values: np.ndarray, scale: float = 0.0) -> np.ndarray:
    """Make real numbers equal that differ by round-off, relative to themselves or to `scale`.

    Equal couplings share one block of the generator, and show that an array is regular.
    """
    values = np.where(np.abs(values) < _EQUAL_WITHIN * scale, 0.0, values)
    return least_of_cluster(values, _EQUAL_WITHIN * scale, _EQUAL_WITHIN)


def least_of_cluster(values: np.ndarray, gap: float, relative_gap: float = 0.0) -> np.ndarray:
    """Replace each value by the least one of its cluster.

    In rising order, a value x starts a new cluster if it exceeds the one before by more than `gap`
    and by more than `relative_gap` · |x|.
    """
    distinct = np.unique(values)
    is_new = np.diff(distinct, prepend=-np.inf) > np.maximum(gap, relative_gap * np.abs(distinct))
    is_new[:1] = True  # also for an infinite gap
    return distinct[is_new][np.searchsorted(distinct[is_new], values, side="right") - 1]
