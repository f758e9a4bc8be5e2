"""The Weyl-Heisenberg group of a site with d levels, whose elements label its d² outcomes.

The outcome a = d u + v belongs to the displacement Xᵘ Zᵛ, where X|k⟩ = |k + 1 mod d⟩ and
Z|k⟩ = exp(2πik/d) |k⟩. Up to a phase, displacements multiply by adding (u, v) modulo d.
"""

from functools import cache

import numpy as np


@cache
def shift_table(d: int) -> np.ndarray:
    """`[a, s]`: the outcome a + s. For d = 2 that is a XOR s."""
    u, v = np.divmod(np.arange(d * d), d)
    return d * (np.add.outer(u, u) % d) + np.add.outer(v, v) % d


def orbit(ket: np.ndarray) -> np.ndarray:
    """`[d², d]`: the ket under each displacement."""
    d = len(ket)
    phases = np.exp(2j * np.pi * np.outer(range(d), range(d)) / d)
    return np.concatenate([np.roll(phases * ket, u, axis=1) for u in range(d)])
