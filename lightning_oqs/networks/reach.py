"""Which spins a token sees when the couplings are of long range."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csgraph


@dataclass(frozen=True)
class Reach:
    """A token sees the spins that act on it most, directly or through others."""

    spins: int = 24  # Three shells of a square lattice.
    fewer_spins: int = 12
    # It sees more, until the couplings to the rest are this part of all of its own.
    unseen: float = 0.05
    more_unseen: float = 0.15
    # An influence that passes through another spin is weaker by this factor.
    relay: float = 0.25


REACH = Reach()
_TIE = 1e-6


def within_reach(strengths: np.ndarray, narrow: bool) -> np.ndarray:
    """`[n, n]`: whether two spins see each other, from the strength of each pair's coupling."""
    count, unseen = (
        (REACH.fewer_spins, REACH.more_unseen) if narrow else (REACH.spins, REACH.unseen)
    )
    with np.errstate(divide="ignore"):
        lengths = -np.log(REACH.relay * strengths / strengths.max())
    distances = csgraph.shortest_path(lengths, directed=False)
    # A spin at an edge sees no further than one in the middle.
    radii = np.sort(distances, 1)[:, min(count, len(distances) - 1)]
    near = np.isfinite(distances) & (distances <= np.quantile(radii, 0.1, method="lower") + _TIE)
    ranked = np.sort(strengths, 1)
    is_left_out = ranked.cumsum(1) <= unseen * ranked.sum(1, keepdims=True)
    weakest = np.where(is_left_out, np.inf, ranked).min(1, keepdims=True)
    direct = strengths >= weakest * (1 - _TIE)
    return near | direct | direct.T
