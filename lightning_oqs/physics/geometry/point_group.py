"""The rotations and reflections that map a set of points onto itself."""

import numpy as np
from scipy.spatial import KDTree


def point_symmetries(points: np.ndarray, slack: float) -> list[np.ndarray]:
    """The point group as permutations, in lexicographic order and so with the identity first.

    Distances need to agree only within `slack`. An element of the group fixes the centroid, and is
    determined by the images of a few anchor points that span the rest. So all images that preserve
    the anchors' distances are tried, each with its best orthogonal map (the Procrustes problem).
    """
    points = points - points.mean(0)
    radii, tree = np.linalg.norm(points, axis=1), KDTree(points)
    anchors = _spanning(points, slack)
    choices: list[list[int]] = [[]]
    for k, anchor in enumerate(anchors):
        alike = np.flatnonzero(np.abs(radii - radii[anchor]) < slack)
        wanted = np.linalg.norm(points[anchors[:k]] - points[anchor], axis=1)
        longer = []
        for chosen in choices:
            gaps = np.linalg.norm(points[alike, None] - points[chosen], axis=-1)
            longer += [[*chosen, image] for image in alike[(abs(gaps - wanted) < slack).all(1)]]
        choices = longer
    found = {tuple(range(len(points)))}
    for chosen in choices:
        left, _, right = np.linalg.svd(points[anchors].T @ points[chosen])
        misses, images = tree.query(points @ left @ right)
        if misses.max() < 2 * slack:
            found.add(tuple(images.tolist()))
    return list(map(np.array, sorted(found)))


def _spanning(points: np.ndarray, slack: float) -> list[int]:
    """Points that span all others. Each is the farthest from the span of those before it."""
    anchors, rest = [], points
    while (lengths := np.linalg.norm(rest, axis=1)).max() > slack / 2:
        anchors.append(int(lengths.argmax()))
        unit = rest[anchors[-1]] / lengths.max()
        rest = rest - np.outer(rest @ unit, unit)
    return anchors
