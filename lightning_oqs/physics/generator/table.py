"""L and exp(hL) on the table of all outcomes of a small system."""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from lightning_oqs.physics.generator.blocks import Blocks, Generator, Support
from lightning_oqs.physics.generator.frame import on_means
from lightning_oqs.physics.sites.povm import SitePovm

MAX_TABLE_SPINS = 10
MAX_TABLE_STATES = 2**MAX_TABLE_SPINS  # The table has the square of this many entries.
# Terms of the Taylor expansion grow to about e^x before they shrink, which costs digits in float32.
_LARGEST_EXPONENT = 6.0
_MOST_ORDERS = 60
_NEGLIGIBLE_TERM = 2e-5  # in the L1 norm, and far below the misfit of any time step
_LEAST_PIECES, _ANGLE_OF_PIECE = 8, 2.0


class TableOperator:
    """The sum of some blocks, such as those of duration · L."""

    def __init__(self, blocks: Blocks, counts: list[int], like: Tensor) -> None:
        self._counts = counts
        self._blocks = {
            support: torch.as_tensor(block, dtype=like.dtype, device=like.device)
            for support, block in _absorb_single_sites(blocks, counts).items()
        }

    def __call__(self, table: Tensor) -> Tensor:
        """The operator applied to p, which is one vector."""
        result = torch.zeros_like(table)
        for support, block in self._blocks.items():
            if support[-1] - support[0] + 1 == len(support):
                _add_adjacent(result, block, table, math.prod(self._counts[: support[0]]))
                continue
            edges = [0, *(edge for k in support for edge in (k, k + 1)), len(self._counts)]
            shape = [math.prod(self._counts[a:b]) for a, b in itertools.pairwise(edges)]
            axes = [*range(1, len(shape), 2), *range(0, len(shape), 2)]
            gathered = table.view(shape).permute(axes)
            change = block @ gathered.reshape(len(block), -1)
            result.view(shape).permute(axes).add_(change.view(gathered.shape))
        return result

    def exponential(self, table: Tensor, norm: float) -> Tensor:
        """exp(operator) p by its Taylor expansion. `norm` bounds the operator's eigenvalues."""
        pieces = max(1, math.ceil(norm / _LARGEST_EXPONENT))
        for _ in range(pieces):
            term = table
            for order in range(1, _MOST_ORDERS):
                term = self(term) / (order * pieces)
                table = table + term
                if order % 2 == 0 and term.abs().sum() < _NEGLIGIBLE_TERM:
                    break
        return table


def propagate(generator: Generator, table: Tensor, start: float, step: float) -> Tensor:
    """p(start + step) from p(start), both in the laboratory frame.

    In a rotating frame the step control does not resolve the fields or their envelopes, so a driven
    step is cut into pieces in which no spin precesses by more than `_ANGLE_OF_PIECE` radians.
    """
    pieces = 1
    if generator.in_rotating_frame and generator.driven:
        inside = start + step * (np.arange(_LEAST_PIECES) + 0.5) / _LEAST_PIECES
        fastest = max(generator.fastest_field(generator.weights(time)) for time in inside)
        pieces = max(_LEAST_PIECES, math.ceil(step * fastest / _ANGLE_OF_PIECE))
    for piece in range(pieces):
        table = _magnus_step(generator, table, start + piece * step / pieces, step / pieces)
    return table


def _magnus_step(generator: Generator, table: Tensor, start: float, step: float) -> Tensor:
    """One step h of the commutator-free Magnus integrator of fourth order.

    With L₁ and L₂ at the two Gauss points, L̄ = (L₁ + L₂) / 2 and Δ = (L₂ - L₁) / √3, it applies
    exp(h (L̄ + Δ) / 2) exp(h (L̄ - Δ) / 2). For a constant L that is the single factor exp(hL).
    """
    early, late = (generator.weights(start + step * (0.5 + s * 3**0.5 / 6)) for s in (-1, 1))
    delta = (late - early) / 3**0.5
    factors = [(early + late) / 2 + sign * delta for sign in ((-1, 1) if delta.any() else (0,))]
    for weights in factors:
        scaled = weights * step / len(factors)
        norm = generator.frequencies(scaled).sum() / 2
        operator = TableOperator(generator.blocks(scaled), generator.counts, table)
        table = operator.exponential(table, norm)
    return table


def table_in_frame(generator: Generator, table: Tensor, time: float, to_laboratory: bool) -> Tensor:
    """p in the laboratory frame from p in the network's frame, or the reverse."""
    if generator.frame is None:
        return table
    rotations = generator.frame.at(time)
    rotations = rotations if to_laboratory else rotations.swapaxes(1, 2)
    return rotated(table, rotations, generator.povms_at(range(generator.size)))


def rotated(table: Tensor, rotations: np.ndarray, povms: Sequence[SitePovm]) -> Tensor:
    """p after each site k has been rotated by `rotations[k]`, as in `Frame`."""
    return mapped(table, dict(enumerate(on_means(rotations))), povms)


def mapped(table: Tensor, maps: Mapping[int, np.ndarray], povms: Sequence[SitePovm]) -> Tensor:
    """p after the means of the letters of some sites k have been multiplied by `maps[k]`."""
    for k, povm in enumerate(povms):
        count = len(povm.frame)
        matrix = povm.on_outcomes(maps[k][:count, :count]) if k in maps else np.eye(count)
        table = (table.view(count, -1).T @ torch.as_tensor(matrix).to(table).T).flatten()
    return table


def table_change(generator: Generator, table: Tensor, time: float, duration: float) -> Tensor:
    """duration · L(time) p, in the network's frame."""
    return TableOperator(generator.blocks_at(time, duration), generator.counts, table)(table)


def product_table(factors: dict[Support, np.ndarray]) -> Tensor:
    """As one vector, the product of tables that have an axis for each position in their support."""
    operands = [part for support, table in factors.items() for part in (table, list(support))]
    table = np.einsum(*operands, list(range(sum(map(len, factors)))))
    return torch.tensor(table.ravel(), dtype=torch.float32)


def _add_adjacent(result: Tensor, block: Tensor, table: Tensor, before: int) -> None:
    """Add block · table to `result`, for a block on adjacent positions. That needs no copy."""
    shape = before, len(block), -1
    after = table.view(shape).shape[2]
    if after >= 16:
        result.view(shape).baddbmm_(block.expand(before, -1, -1), table.view(shape))
    else:
        wide = torch.kron(block, torch.eye(after, dtype=block.dtype, device=block.device))
        result.view(before, -1).addmm_(table.view(before, -1), wide.T)


def _absorb_single_sites(blocks: Blocks, counts: list[int]) -> Blocks:
    """Add each one-site block to a larger block on its site, to save a pass over the table."""
    merged = {support: block for support, block in blocks.items() if len(support) > 1}
    for support, block in blocks.items():
        if len(support) == 1:
            outer = next((other for other in merged if support[0] in other), support)
            wide = reduce(np.kron, [block if k in support else np.eye(counts[k]) for k in outer])
            merged[outer] = merged.get(outer, 0) + wide
    return merged
