"""The default width and depth of the lattice transformer."""

import math
from dataclasses import dataclass

from lightning_oqs.networks.lattice import HEAD_WIDTH


@dataclass(frozen=True)
class Sizing:
    """At `accuracy: 1`, tuned on `configs/cases`."""

    width: int = 40
    blocks: int = 4
    damping: float = 0.5
    # The way to a steady state is forgotten, and a few spins have few correlations.
    lesser_width: int = 32
    few_spins: int = 5
    # On the table path a step is a short fit to a distant target, which a shallow network wins.
    width_on_table: int = 48
    blocks_on_table: int = 2
    least_heads: int = 2


SIZING = Sizing()


def default_shape(
    size: int, accuracy: float, on_table: bool, steady: bool
) -> tuple[int, int, float]:
    """The width, the number of feed-forward blocks, and their damping."""
    is_few = size <= SIZING.few_spins
    if on_table:
        usual = SIZING.lesser_width if is_few else SIZING.width_on_table
        return _whole_heads(usual * accuracy**0.25), SIZING.blocks_on_table, 0.0
    usual = SIZING.lesser_width if is_few or steady else SIZING.width
    # Beyond the default `accuracy`, depth pays better than width.
    blocks = round(SIZING.blocks * math.pow(max(accuracy, 1), 0.15))
    return _whole_heads(usual * min(accuracy**0.25, accuracy**0.125)), blocks, SIZING.damping


def _whole_heads(width: float) -> int:
    return HEAD_WIDTH * max(SIZING.least_heads, round(width / HEAD_WIDTH))
