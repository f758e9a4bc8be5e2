"""Which earlier spins each token attends to, and which weights tokens share."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Layout(NamedTuple):
    """The wiring of a lattice transformer. Checkpoints store it with the weights.

    Attributes:
        seen: `[n, window]`, the earlier spins that each token sees one by one, padded with n.
        slots: `[n, window]`, the number of the lattice offset to each of them.
        kind: `[n]`, the number of each token's own embedding and biases.
        priors: `[slots]`, the attention weight with which each slot starts. It also sets how fast
            a slot learns, and how much of the noise of the fits it takes up.
        pooled_prior: The same for each spin in the pooled input, or 0 if there is no such input.
    """

    seen: Tensor
    slots: Tensor
    kind: Tensor
    priors: Tensor
    pooled_prior: Tensor

    @property
    def total_prior(self) -> float:
        """The largest sum of the priors of the spins in a token's window, and at least 1."""
        sums = (self.priors[self.slots] * (self.seen < len(self.seen))).double().sum(1)
        return max(1.0, round(float(sums.max()), 3))


def slot_matrix(layout: Layout) -> np.ndarray:
    """`[token, spin]`: the slot in which a token sees an earlier spin, or -1 if it does not."""
    size = len(layout.seen)
    slots = np.full((size, size + 1), -1)
    np.put_along_axis(slots, layout.seen.cpu().numpy(), layout.slots.cpu().numpy(), 1)
    return slots[:, :-1]


def lattice_layout(
    priors: np.ndarray, offsets: np.ndarray, uniform: bool, pooled_prior: float
) -> Layout:
    """Wire tokens to their surroundings.

    Args:
        priors: `[token, spin]`, the initial attention weights, or 0 where a token does not see a
            spin. A slot starts with the mean over its pairs.
        offsets: `[n, n, axes]`, the lattice vector between the two.
        uniform: Whether the state is unchanged by translations. Tokens that see the same offsets
            then have the same conditional distribution, and share all their weights.
        pooled_prior: As in `Layout`.
    """
    size, sees = len(priors), priors > 0
    seen = np.full((size, max(1, sees.sum(1).max())), size)
    slots = np.zeros_like(seen)
    numbers: dict[tuple[int, ...], int] = {}
    kinds: dict[object, int] = {}
    kind, of_slots = [], np.zeros(seen.size)
    for token in range(size):
        sources = np.flatnonzero(sees[token])
        own = [numbers.setdefault(tuple(offsets[token, j]), len(numbers)) for j in sources]
        seen[token, : len(own)], slots[token, : len(own)] = sources, own
        np.add.at(of_slots, own, priors[token, sources])
        kind.append(kinds.setdefault(frozenset(own) if uniform else token, len(kinds)))
    means = of_slots[: len(numbers)] / np.bincount(slots[seen < size]) if numbers else [1.0]
    return Layout(
        seen=torch.tensor(seen),
        slots=torch.tensor(slots),
        kind=torch.tensor(kind),
        priors=torch.tensor(means, dtype=torch.float32),
        pooled_prior=torch.tensor(pooled_prior, dtype=torch.float32),
    )
