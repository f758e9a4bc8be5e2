"""Which earlier spins each token attends to, and which weights tokens share."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Window:
    """A token sees whole shells of spins. The limits are tuned on `configs/cases`."""

    most_couplings: int = 10
    most_spins: int = 28  # Three shells of a square lattice fit, and four do not.
    sees_all_up_to: int = 12
    # Where spin waves travel further. The cost of a sample grows with the spins that a token sees.
    most_spins_for_waves: int = 64
    # Noise limits an irregular plane more than its outermost shell does, and a sample costs half
    # without that. So below the given `accuracy` it is traded for samples.
    radius_of_plane: int = 3
    accuracy_for_whole_plane: float = 2.0


WINDOW = Window()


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


def usual_radius(hops: np.ndarray, free_path: float = 0.0) -> int:
    """How many couplings away a token sees."""

    def largest(most_couplings: float, most_spins: int) -> int:
        radii = range(2, round(min(most_couplings, most_spins)) + 1)
        return max((r for r in radii if (hops <= r).sum(1).max() - 1 <= most_spins), default=1)

    usual = largest(WINDOW.most_couplings, WINDOW.most_spins)
    return max(usual, largest(free_path, WINDOW.most_spins_for_waves))


def within_hops(hops: np.ndarray, narrow: bool = False, radius: int | None = None) -> np.ndarray:
    """`[n, n]`: whether two spins see each other, from the number of couplings between them.

    `narrow` leaves out the outermost shell, unless the window would hold every spin.
    """
    radius = radius or usual_radius(hops)
    if narrow and radius > 1 and (np.isfinite(hops) & (hops > radius)).any():
        radius -= 1
    return hops <= radius


def lattice_layout(near: np.ndarray, offsets: np.ndarray, uniform: bool) -> Layout:
    """Wire tokens to their surroundings.

    Args:
        near: `[n, n]`, whether two positions see each other.
        offsets: `[n, n, axes]`, the lattice vector between them.
        uniform: Whether the state is unchanged by translations. Tokens that see the same offsets
            then have the same conditional distribution, and share all their weights.
    """
    size = len(near)
    visible = np.tril(near | (size <= WINDOW.sees_all_up_to), -1)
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
