"""The network's error in each observable, from its gap to a companion run."""

from collections.abc import Sequence

import numpy as np


def lasting_gaps(gaps: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """A running mean over about three rows. An error lasts, and the companion's noise does not."""
    return (gaps + earlier) / 2


def pooled_gaps(
    gaps: np.ndarray,
    lasting: np.ndarray,
    noise: np.ndarray,
    families: Sequence[str],
    earlier: np.ndarray,
) -> np.ndarray:
    """The likely size of each gap between two runs, without their sampling noise.

    One gap can pass through zero by chance. So it counts for no less than the root mean square of
    its family, and than what is left of its `earlier` size.
    """
    _, family = np.unique(families, return_inverse=True)
    shared = np.bincount(family, gaps**2 - noise**2) / np.bincount(family)
    own = lasting**2 - noise**2 / 3  # The running mean keeps a third of the noise's variance.
    return np.sqrt(np.max([own, shared[family], earlier**2], axis=0))
