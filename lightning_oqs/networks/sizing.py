"""The default width and depth of the lattice transformer."""

import math
from dataclasses import dataclass

from lightning_oqs.networks.lattice import HEAD_WIDTH


@dataclass(frozen=True)
class Sizing:
    """At `accuracy: 1`, tuned on `configs/cases`."""

    # A gated block at most doubles the order of a correlation, so depth pays better than width.
    width: int = 32
    blocks: int = 6
    damping: float = 0.5
    # Where each site has terms of its own, the same weights must serve many more conditionals.
    width_if_irregular: int = 40
    # The way to a steady state is forgotten, and a few spins have few correlations.
    lesser_blocks: int = 4
    few_spins: int = 5
    # On the table path a step is a short fit to a distant target, which a shallow network wins.
    width_on_table: int = 48
    blocks_on_table: int = 2
    least_heads: int = 2


SIZING = Sizing()


def default_shape(
    size: int, accuracy: float, on_table: bool, steady: bool, irregular: bool
) -> tuple[int, int, float]:
    """The width, the number of feed-forward blocks, and their damping."""
    is_few = size <= SIZING.few_spins
    if on_table:
        usual = SIZING.width if is_few else SIZING.width_on_table
        return _whole_heads(usual * accuracy**0.25), SIZING.blocks_on_table, 0.0
    is_easy = is_few or steady
    width = SIZING.width_if_irregular if irregular and not is_easy else SIZING.width
    blocks = (SIZING.lesser_blocks if is_easy else SIZING.blocks) * math.pow(accuracy, 0.1)
    return _whole_heads(width * accuracy**0.125), max(round(blocks), 2), SIZING.damping


def _whole_heads(width: float) -> int:
    return HEAD_WIDTH * max(SIZING.least_heads, round(width / HEAD_WIDTH))
