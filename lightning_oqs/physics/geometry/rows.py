"""Finds the rows of an array of atoms, and with them the order in which the network reads it.

Lengths are in units of the median nearest-neighbour distance. A link joins two adjacent atoms.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

DIGITS = 6  # Lengths are rounded to these decimals, so that round-off does not break a tie.
_TIE = 0.01  # Links whose lengths differ by less than this fraction count as equally long.
_LEAST_ROW_GAP, _GREATEST_ROW_WIDTH = 0.35, 0.7
_PARALLEL_COSINE, _LEAST_SHARE = np.cos(np.radians(20)), 1 / 3
_MOST_NEIGHBOURS = 12  # No atom can have more at one distance.


class Rows(NamedTuple):
    """How an array is read.

    Attributes:
        order: The atoms, row by row.
        points: Their coordinates along the array's own axes. The last axis runs along a row.
        spacing: The median distance between adjacent atoms.
        is_chain: Whether `order` follows a single line, straight or not.
        is_ring: Whether that line closes.
    """

    order: np.ndarray
    points: np.ndarray
    spacing: float
    is_chain: bool = False
    is_ring: bool = False


def find_rows(points: np.ndarray) -> Rows:
    """The rows of `[n, dimensions]` points.

    A chain or a ring is read along its line. Otherwise the common directions between adjacent atoms
    are tried as axes, and the choice with the least cost in `_read_rows` wins. If none of them
    separates rows, the array is read in strips. Ties are broken by the numbers of the points.
    """
    if len(points) == 1:
        return Rows(np.zeros(1, dtype=int), points, 1.0)
    distances = cdist(points, points)
    adjacent = _adjacent(distances)
    spacing = float(np.median(distances[adjacent]))
    principal = _principal_axes(points)
    is_wide = np.ptp(points @ principal.T, axis=0) > _GREATEST_ROW_WIDTH
    is_wide[0] = True
    wide, thin = principal[is_wide], principal[~is_wide]
    first, second = np.nonzero(np.triu(adjacent))
    links = (points[second] - points[first]) @ wide.T @ wide
    tried = [(_read_rows(points @ axes.T), axes) for axes in _candidate_axes(links, len(wide))]
    if found := [(*rows, axes) for rows, axes in tried if rows]:
        _, order, axes = min(found, key=lambda one: (one[0], _preference(one[2])))
    else:
        order, axes = _read_strips(points @ wide.T, spacing), wide
    own = points @ np.r_[axes, thin].T
    if (line := _follow_line(adjacent, distances)) is not None:
        return Rows(line, own, spacing, True, bool((adjacent.sum(1) == 2).all()))
    return Rows(order, own, spacing)


def _adjacent(distances: np.ndarray) -> np.ndarray:
    """`[i, j]`: whether no third atom is nearer to both than they are to each other.

    That is the relative neighbourhood graph.
    """
    blocked = np.eye(len(distances), dtype=bool)
    nearest = distances.round(DIGITS).argsort(1, kind="stable")[:, 1 : _MOST_NEIGHBOURS + 1]
    for third in nearest.T:
        detour = np.maximum(np.take_along_axis(distances, third[:, None], 1), distances[third])
        blocked |= detour < (1 - _TIE) * distances
    return ~(blocked | blocked.T)


def _follow_line(adjacent: np.ndarray, distances: np.ndarray) -> np.ndarray | None:
    """The atoms along a chain, or round a ring from its widest gap. Four in a ring are a square."""
    counts = adjacent.sum(1)
    if counts.max() > 2 or (counts.min() == 2 and len(counts) <= 4):
        return None
    path = [int(counts.argmin())]
    unread = np.arange(len(counts)) != path[0]
    while len(onward := np.flatnonzero(adjacent[path[-1]] & unread)):
        path.append(int(onward[0]))
        unread[onward[0]] = False
    if unread.any():
        return None
    gaps = distances[np.roll(path, 1), path]
    start = np.argmax(gaps > (1 - _TIE) * gaps.max()) if counts.min() == 2 else 0
    return np.roll(path, -start)


def _principal_axes(points: np.ndarray) -> np.ndarray:
    """The principal axes as the rows of a matrix, that of the largest variance first.

    Where the variance is the same along several axes, a small bias selects the user's own axes.
    """
    spread = np.atleast_2d(np.cov(points.T))
    bias = np.diag(np.arange(len(spread), 0, -1)) * 10.0**-DIGITS
    return _forward(np.linalg.eigh((spread / spread.max()).round(10) + bias)[1].T[::-1])


def _forward(axes: np.ndarray) -> np.ndarray:
    """Each axis with the sign that makes its largest component positive."""
    largest = np.abs(axes).round(3).argmax(1)
    return axes * np.sign(axes[np.arange(len(axes)), largest])[:, None]


def _candidate_axes(links: np.ndarray, dimensions: int) -> list[np.ndarray]:
    """Sets of orthonormal axes whose rows and layers run along common directions of the links."""
    if dimensions == 1:
        return []
    span = np.linalg.svd(links, full_matrices=False)[2][:dimensions]
    frames = []
    for along in itertools.permutations(_common_directions(links), dimensions - 1):
        axes = np.linalg.qr(span @ np.array(along).T, mode="complete")[0].T @ span
        frames.append(_forward(axes[::-1]))
    return frames


def _common_directions(links: np.ndarray) -> list[np.ndarray]:
    """The directions that have at least a third as many links as the commonest one.

    That includes the rungs of a ladder, which are half as many as the links of its legs. Links
    count as parallel within 20°, a third of the angle of a triangular lattice.
    """
    lengths = np.linalg.norm(links, axis=1, keepdims=True)
    units = (links / np.maximum(lengths, _LEAST_ROW_GAP)).astype(np.float32)
    alike = np.abs(units @ units.T) > _PARALLEL_COSINE
    left, directions = np.ones(len(links), dtype=bool), []
    least = max(1, _LEAST_SHARE * alike.sum(1).max())
    while (counts := alike[:, left].sum(1) * left).max() >= least:
        direction = units[counts.argmax()]
        left &= ~alike[counts.argmax()]
        for _ in range(3):  # Iterate, since the first link may be far from the mean direction.
            cosines = units @ direction
            members = np.abs(cosines) > _PARALLEL_COSINE
            direction = np.sign(cosines[members]) @ links[members]
            direction /= np.linalg.norm(direction)
        left &= ~members
        directions.append(direction)
    return directions


def _preference(axes: np.ndarray) -> list[float]:
    """Least for the user's own axes, so that a grid listed row by row is read as listed."""
    return (-np.abs(axes)).round(3).ravel().tolist()


def _read_rows(points: np.ndarray) -> tuple[list[int], np.ndarray] | None:
    """A cost, and the atoms row by row along the last axis. None unless gaps separate thin rows.

    Costs are compared by the size of the largest layer, then that of the largest row, and then the
    number of rows. The limits on the gap and the width still separate the rows of a grid whose
    atoms are displaced by a tenth of a spacing.
    """
    groups: list[np.ndarray] = [np.arange(len(points))]
    cost = []
    for values in points.T[:-1].round(DIGITS):
        ranked = [group[values[group].argsort(kind="stable")] for group in groups]
        cuts = [1 + np.flatnonzero(np.diff(values[group]) > _LEAST_ROW_GAP) for group in ranked]
        groups = [part for parts in map(np.split, ranked, cuts) for part in parts]
        if max(np.ptp(values[group]) for group in groups) > _GREATEST_ROW_WIDTH:
            return None
        cost.append(max(map(len, groups)))
    cost.append(len(groups))
    along = points[:, -1].round(DIGITS)
    return cost, np.concatenate([g[along[g].argsort(kind="stable")] for g in groups])


def _read_strips(points: np.ndarray, spacing: float) -> np.ndarray:
    """The atoms in strips that are one spacing wide, and run along the last axis."""
    steps = ((points - points.min(0)) / spacing).round(DIGITS)
    return np.lexsort([steps[:, -1], *np.floor(steps[:, :-1] + 0.5).T[::-1]])
