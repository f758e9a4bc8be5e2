"""Enlarges a trained lattice transformer without changing its distribution.

Every new part starts without effect. A new connection has the value 0, a new channel of the
residual stream holds 0, and a new hidden unit has an output weight of 0. The weights on their
other side are random, so that all of them have a gradient.

Attention needs more care, because a head returns Σ w v / (sink + Σ w) for the weights w and the
values v, and a new connection adds its prior to the denominator. So does an old one whose prior
must rise. Let M be the most that any token gains in this way. A token that gains only m adds M - m
to the weight of its first connection. The old weights are multiplied by
c = (new sink + M) / old sink. The old numerators and denominators have then all grown by the same
factor c.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lightning_oqs.networks.attention import SelfAttention
from lightning_oqs.networks.base import Architecture
from lightning_oqs.networks.conditioning import ParameterEmbedding
from lightning_oqs.networks.lattice import HEAD_WIDTH, LatticeTransformer
from lightning_oqs.networks.layout import Layout, slot_matrix

# An old connection keeps its prior unless the new one is this many times larger.
_LEAST_RISE = 2.0


def grown_architecture(stored: Architecture, needed: Architecture) -> Architecture:
    """The larger width and depth of the two. Undamped blocks stay few, or they would overflow."""
    width = max(stored.width, needed.width)
    return replace(
        stored,
        width=width,
        blocks=max(stored.blocks, needed.blocks) if stored.damping else stored.blocks,
        # The damping multiplies a mean over all channels, and the new ones hold 0.
        damping=stored.damping * (width / stored.width),
        window=needed.window,
    )


@torch.no_grad()
def grow(old: LatticeTransformer, architecture: Architecture, layout: Layout) -> LatticeTransformer:
    """A network with the distribution of `old`, whose `layout` contains all old connections.

    Two connections, or two tokens, share weights only if they do so both in `old` and in `layout`.
    """
    tokens, places = (layout.seen < old.size).nonzero().T
    old_slots = torch.from_numpy(slot_matrix(old.layout))[tokens, layout.seen[tokens, places]]
    needed = layout.priors[layout.slots[tokens, places]].double()
    had = old.priors[old_slots].double() * (old_slots >= 0)
    gains = (needed - had) * (needed > _LEAST_RISE * had)
    pooled_prior = old.pooled_prior if old.is_pooled else layout.pooled_prior
    of_pooled = float(pooled_prior - old.pooled_prior)
    totals = (of_pooled * torch.arange(old.size).double()).index_add(0, tokens, gains)
    # A token that saw nothing has a numerator of 0, so its denominator does not matter.
    matters = old.seen[:, 0] < old.size
    most = float((totals * matters).max())
    added = gains + ((most - totals) * matters)[tokens] * (places == 0)

    slots = torch.zeros_like(layout.slots)
    marks = old_slots, layout.slots[tokens, places], added.round(decimals=9), had + gains
    slot_marks, slots[tokens, places] = _distinct(torch.stack(marks, 1))
    kind_marks, kinds = _distinct(torch.stack([old.kind, layout.kind], 1))
    priors = slot_marks[:, 3].float() if len(tokens) else layout.priors
    wiring = Layout(layout.seen, slots, kinds, priors, pooled_prior)
    new = LatticeTransformer.build(old.size, architecture, wiring)
    if old.embedding is not None:
        new.embedding = ParameterEmbedding(old.embedding.inputs, new.width)
        new.embedding.start_from(old.embedding)
    elif not (matters.any() or old.attention):
        # A product state needs none of the old weights, and random ones learn correlations sooner.
        new.start_in(old(torch.zeros(1, old.size, dtype=torch.uint8))[0])
        return new
    sources, added = slot_marks[:, 0].long(), slot_marks[:, 2]
    if new.is_pooled:
        sources = torch.cat([sources, torch.tensor([len(old.priors) if old.is_pooled else -1])])
        added = torch.cat([added, torch.tensor([of_pooled])])
    _copy_attention(old, new, sources, added, (new.sink + most) / old.sink)
    _copy_blocks(old, new, kind_marks[:, 0])
    for source, target in zip(old.attention, new.attention, strict=True):
        assert isinstance(source, SelfAttention)
        assert isinstance(target, SelfAttention)
        _copy_self_attention(source, target)
    return new


def _copy_attention(
    old: LatticeTransformer, new: LatticeTransformer, sources: Tensor, added: Tensor, c: float
) -> None:
    """`sources` holds the old slot of each new one, or -1, and `added` what its weight gains."""
    is_old, by_slot = (sources >= 0)[:, None, None], (-1, old.outcome_space.most)
    scores, values = (p.unflatten(0, by_slot)[sources].double() for p in (old.scores, old.values))
    scores = torch.where(is_old, scores + np.log(c), -torch.inf)
    padded = scores.logaddexp(added.log()[:, None, None])
    factors = is_old * (scores - padded).exp() * old.gain / new.gain
    _put(padded.flatten(0, 1), new.scores)
    _put((values * factors.repeat_interleave(HEAD_WIDTH, 2)).flatten(0, 1), new.values.zero_())


def _copy_blocks(old: LatticeTransformer, new: LatticeTransformer, sources: Tensor) -> None:
    """The new blocks come first. `sources` holds the old kind of each new one."""
    added = new.blocks - old.blocks
    new.site.zero_()
    new.mixers[2::3] = 0
    _put(old.site[0, sources], new.site[0])
    _put(old.site[1:, sources], new.site[1 + 2 * added :])
    _put(old.mixers, new.mixers[3 * added :])
    _put(old.readout.unflatten(1, (2, -1)), new.readout.unflatten(1, (2, -1)))
    new.bias.copy_(old.bias[sources])


def _copy_self_attention(old: SelfAttention, new: SelfAttention) -> None:
    for source, target in zip(old.project.parameters(), new.project.parameters(), strict=True):
        _put(source.unflatten(0, (3, -1)), target.unflatten(0, (3, -1)))
    for source, target in zip(old.combine.parameters(), new.combine.parameters(), strict=True):
        _put(source, target.zero_())


def _put(source: Tensor, target: Tensor) -> None:
    """Copy into the leading corner of a tensor that is at least as large along every axis."""
    target[tuple(map(slice, source.shape))] = source


def _distinct(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct rows, and the number of each row among them."""
    distinct, numbers = np.unique(rows.numpy(), axis=0, return_inverse=True)
    return torch.from_numpy(distinct), torch.from_numpy(numbers.ravel())
