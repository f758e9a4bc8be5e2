"""Which earlier spins each token attends to, and which weights tokens share."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

# A token sees whole shells of spins: out to this many couplings, and up to about this many spins.
_REACH = 6
_CROWD = 28
_SEE_ALL = 12


class Layout(NamedTuple):
    """The wiring of a lattice transformer. Checkpoints store it with the weights.

    Attributes:
        seen: `[n, window]`, the earlier positions that each token sees, padded with n.
        slots: `[n, window]`, the number of the lattice offset to each of them.
        kind: `[n]`, the number of each token's own embedding and biases.
    """

    seen: Tensor
    slots: Tensor
    kind: Tensor


def lattice_layout(hops: np.ndarray, offsets: np.ndarray, uniform: bool) -> Layout:
    """Wire tokens to their surroundings.

    Args:
        hops: `[n, n]`, the number of couplings between two positions.
        offsets: `[n, n, axes]`, the lattice vector between them.
        uniform: Whether the state is unchanged by translations. Tokens that see the same offsets
            then have the same conditional distribution, and share all their weights.
    """
    size = len(hops)
    radii = [r for r in range(2, _REACH + 1) if (hops <= r).sum(1).max() - 1 <= _CROWD]
    visible = np.tril((hops <= max(radii, default=1)) | (size <= _SEE_ALL), -1)
    seen = np.full((size, max(1, visible.sum(1).max())), size)
    slots = np.zeros_like(seen)
    numbers: dict[tuple[int, ...], int] = {}
    kinds: dict[object, int] = {}
    kind = []
    for token in range(size):
        sources = np.flatnonzero(visible[token])
        own = [numbers.setdefault(tuple(offsets[token, j]), len(numbers)) for j in sources]
        seen[token, : len(own)], slots[token, : len(own)] = sources, own
        kind.append(kinds.setdefault(frozenset(own) if uniform else token, len(kinds)))
    return Layout(torch.tensor(seen), torch.tensor(slots), torch.tensor(kind))
