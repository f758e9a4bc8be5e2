"""Labels the pairs of an array by their relative position, for the network to share weights by."""

import numpy as np

from lightning_oqs.physics.geometry.base import least_of_cluster
from lightning_oqs.physics.geometry.box import wrapped_differences
from lightning_oqs.physics.geometry.rows import DIGITS, Rows

_SAME_WITHIN = 0.02  # Relative to the least distance. It tolerates coordinates with two decimals.
_MOST_STEPS = 32  # A grid with half of its atoms missing has about 20.


def pair_labels(rows: Rows) -> np.ndarray:
    """`[i, j, axes]`: integers that label r_j - r_i. For each i, every j has a different label.

    A ring is labelled as a periodic chain. In a regular array, equal displacements get equal
    labels. An irregular chain is labelled by the steps along it, and any other irregular array by
    its displacements rounded to the spacing. Atoms that would share a label are ranked by distance.
    """
    steps = rows.points[None] - rows.points[:, None]
    distances, place = np.linalg.norm(steps, axis=-1), np.argsort(rows.order)
    if len(place) <= 2 or rows.is_ring:
        return wrapped_differences(place[:, None], np.array([len(place)]), [rows.is_ring])
    slack = _SAME_WITHIN * distances[distances > 0].min()
    labels = np.stack([_levels(part, slack) for part in np.moveaxis(steps, -1, 0)], -1)
    if not _is_regular(labels, steps, distances, slack):
        if rows.is_chain:
            return (place[None] - place[:, None])[..., None]
        labels = np.rint((steps / rows.spacing).round(DIGITS)).astype(int)
    ranks = _ranks_in_bins(labels, distances.round(DIGITS), place)
    return np.dstack([labels, ranks]) if ranks.any() else labels


def _levels(values: np.ndarray, slack: float) -> np.ndarray:
    """Number the clusters of `[i, j]` values in rising order, with 0 for that of the diagonal."""
    levels = np.unique(least_of_cluster(values, slack), return_inverse=True)[1]
    return levels - levels[0, 0]


def _is_regular(labels: np.ndarray, steps: np.ndarray, distances: np.ndarray, slack: float) -> bool:
    """Whether the displacements from each atom to its two nearest ones repeat, and are few.

    Each cluster must also be narrow, since in a large random cloud the displacements lie so densely
    that they merge into a few wide clusters.
    """
    near = (distances > 0) & (distances < np.sort(distances)[:, 2:3] + slack)
    near |= near.T
    _, first, index = np.unique(labels[near], axis=0, return_index=True, return_inverse=True)
    are_narrow = np.abs(steps[near] - steps[near][first][index.ravel()]).max() < 2 * slack
    return bool(are_narrow) and len(first) < near.sum() and len(first) <= _MOST_STEPS


def _ranks_in_bins(labels: np.ndarray, distances: np.ndarray, place: np.ndarray) -> np.ndarray:
    """`[i, j]`: how many atoms with the same label are nearer to i than j is."""
    ranks, count = np.zeros(distances.shape, dtype=int), np.arange(len(place))
    for rank, bins, lengths in zip(ranks, labels, distances, strict=True):
        ranked = np.lexsort([place, lengths, *bins.T])
        is_first = np.r_[True, np.diff(bins[ranked], axis=0).any(1)]
        rank[ranked] = count - np.maximum.accumulate(count * is_first)
    return ranks
