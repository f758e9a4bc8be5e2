"""L and exp(hL) on the table of all 4ⁿ outcomes of a small system."""

import math

import numpy as np
import torch
from torch import Tensor

from lightning_oqs.physics.generator import Generator, Support

MAX_TABLE_SPINS = 10
# Terms of the Taylor expansion grow to about e^x before they shrink, which costs digits in float32.
_LARGEST_EXPONENT = 6.0
_MOST_ORDERS = 60
_NEGLIGIBLE_TERM = 2e-5  # in L1: far below the misfit of any step


class TableOperator:
    """L for fixed weights of the drives, times `duration`."""

    def __init__(
        self, generator: Generator, weights: np.ndarray, duration: float, like: Tensor
    ) -> None:
        blocks = _absorb_single_sites(generator.blocks(weights))
        self._size = generator.size
        self._blocks = {
            support: torch.as_tensor(duration * block, dtype=like.dtype, device=like.device)
            for support, block in blocks.items()
        }
        self._norm = duration * generator.frequencies(weights).sum() / 2

    def __call__(self, table: Tensor) -> Tensor:
        """duration · L p for p of shape `[4ⁿ]`."""
        result = torch.zeros_like(table)
        for support, block in self._blocks.items():
            if support[-1] - support[0] + 1 == len(support):
                _add_adjacent(result, block, table, 4 ** support[0])
                continue
            gaps = np.diff([-1, *support, self._size]) - 1
            shape = [size for gap in gaps.tolist() for size in (4**gap, 4)][:-1]
            axes = [*range(1, len(shape), 2), *range(0, len(shape), 2)]
            gathered = table.view(shape).permute(axes)
            change = block @ gathered.reshape(len(block), -1)
            result.view(shape).permute(axes).add_(change.view(gathered.shape))
        return result

    def exponential(self, table: Tensor) -> Tensor:
        """exp(duration · L) p by its Taylor expansion."""
        pieces = max(1, math.ceil(self._norm / _LARGEST_EXPONENT))
        for _ in range(pieces):
            term = table
            for order in range(1, _MOST_ORDERS):
                term = self(term) / (order * pieces)
                table = table + term
                if order % 2 == 0 and term.abs().sum() < _NEGLIGIBLE_TERM:
                    break
        return table


def propagate(generator: Generator, table: Tensor, start: float, step: float) -> Tensor:
    """p(start + step). With envelopes this is the fourth-order commutator-free Magnus rule."""
    early, late = (generator.weights(start + step * (0.5 + s * 3**0.5 / 6)) for s in (-1, 1))
    tilt = (late - early) / 3**0.5
    factors = [(early + late) / 2 + sign * tilt for sign in ((-1, 1) if tilt.any() else (0,))]
    for weights in factors:
        table = TableOperator(generator, weights, step / len(factors), table).exponential(table)
    return table


def product_table(factors: dict[Support, np.ndarray]) -> Tensor:
    """`[4ⁿ]`: the product of tables that have an axis for each position in their support."""
    operands = [part for support, table in factors.items() for part in (table, list(support))]
    table = np.einsum(*operands, list(range(sum(map(len, factors)))))
    return torch.tensor(table.ravel(), dtype=torch.float32)


def _add_adjacent(result: Tensor, block: Tensor, table: Tensor, before: int) -> None:
    """A block on adjacent positions needs no copy of the table."""
    shape = before, len(block), -1
    after = table.view(shape).shape[2]
    if after >= 16:
        result.view(shape).baddbmm_(block.expand(before, -1, -1), table.view(shape))
    else:
        wide = torch.kron(block, torch.eye(after, dtype=block.dtype, device=block.device))
        result.view(before, -1).addmm_(table.view(before, -1), wide.T)


def _absorb_single_sites(blocks: dict[Support, np.ndarray]) -> dict[Support, np.ndarray]:
    """Each block is a pass over the table, so let larger ones carry those on one site."""
    merged = {support: block for support, block in blocks.items() if len(support) > 1}
    for support, block in blocks.items():
        if len(support) == 1:
            host = next((other for other in merged if support[0] in other), support)
            before = host.index(support[0])
            wide = np.kron(np.kron(np.eye(4**before), block), np.eye(4 ** (len(host) - before - 1)))
            merged[host] = merged.get(host, 0) + wide
    return merged
