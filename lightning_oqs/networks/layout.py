"""Which earlier spins each token attends to, and which weights tokens share."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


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


def slot_matrix(layout: Layout) -> np.ndarray:
    """`[token, spin]`: the slot in which a token sees an earlier spin, or -1 if it does not."""
    size = len(layout.seen)
    slots = np.full((size, size + 1), -1)
    np.put_along_axis(slots, layout.seen.cpu().numpy(), layout.slots.cpu().numpy(), 1)
    return slots[:, :-1]


def lattice_layout(sees: np.ndarray, offsets: np.ndarray, uniform: bool) -> Layout:
    """Wire tokens to their surroundings.

    Args:
        sees: `[n, n]`, whether each token sees each earlier spin; see `planning/window.py`.
        offsets: `[n, n, axes]`, the lattice vector between the two.
        uniform: Whether the state is unchanged by translations. Tokens that see the same offsets
            then have the same conditional distribution, and share all their weights.
    """
    size = len(sees)
    seen = np.full((size, max(1, sees.sum(1).max())), size)
    slots = np.zeros_like(seen)
    numbers: dict[tuple[int, ...], int] = {}
    kinds: dict[object, int] = {}
    kind = []
    for token in range(size):
        sources = np.flatnonzero(sees[token])
        own = [numbers.setdefault(tuple(offsets[token, j]), len(numbers)) for j in sources]
        seen[token, : len(own)], slots[token, : len(own)] = sources, own
        kind.append(kinds.setdefault(frozenset(own) if uniform else token, len(kinds)))
    return Layout(torch.tensor(seen), torch.tensor(slots), torch.tensor(kind))
