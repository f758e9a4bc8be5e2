"""The observables of a scan, and their derivatives, at each of its points.

The state is measured on a grid of *nodes*, with the same random numbers at each. Most of the
sampling noise therefore cancels between neighbouring nodes. A cubic spline through the nodes
gives the values and the derivatives at the points. Unless those are many, they are among the nodes.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import make_interp_spline

from lightning_oqs import ranks
from lightning_oqs.measuring.expectations import Expectations
from lightning_oqs.networks.distribution import Distribution
from lightning_oqs.physics.model.family import Family

# The spline is compared with a quintic one, and with a cubic one through every other node. Its own
# error is the larger of these gaps, each times its factor. One gap alone can vanish by chance.
_COMPARED, _FACTORS = ({"degree": 5}, {"stride": 2}), (1.0, 0.1)


class _Spline(NamedTuple):
    """The matrices `[points, nodes]` that give the values and the derivatives along one axis."""

    values: np.ndarray
    derivatives: np.ndarray

    @classmethod
    def of(
        cls, points: np.ndarray, nodes: Sequence[float], degree: int = 3, stride: int = 1
    ) -> "_Spline":
        used = np.union1d(np.arange(0, len(nodes), stride), [len(nodes) - 1])
        places = np.interp(nodes, [-1, 1], points[[0, -1]])[used]
        spline = make_interp_spline(places, np.eye(len(nodes))[used], degree)
        return cls(spline(points), spline(points, nu=1))


class ScanGrid:
    """Measures a scan. Its estimates are `[1 + axes, points, quantities]`.

    Along the first axis are the values, and then their derivatives by each scanned parameter. The
    last parameter varies fastest from point to point.

    Args:
        family: Its scanned parameters are the axes.
        nodes: Their places along each axis, which runs from -1 to 1.

    Attributes:
        points: `[points, axes]`, the values of the parameters.
        draws: The same as the z of `Family`.
        half_ranges: Half the length of each axis.
    """

    def __init__(self, family: Family, nodes: Sequence[Sequence[float]]) -> None:
        self._family, self._nodes = family, nodes
        grids = [parameter.grid() for parameter in family.scanned.values()]
        self.points = np.array(list(itertools.product(*grids)))
        centres, self.half_ranges = np.transpose([p.scaling for p in family.scanned.values()])
        self.draws = (self.points - centres) / self.half_ranges
        self._splines = [
            [_Spline.of(grid, places, **kind) for grid, places in zip(grids, nodes, strict=True)]
            for kind in ({}, *_COMPARED)
        ]

    def measure(
        self,
        expectations: Expectations,
        state: Distribution,
        count: int,
        random: torch.Generator,
        weights: np.ndarray,
    ) -> np.ndarray:
        """The estimates, their errors of sampling, and those of the spline, along a further axis.

        There are `count` samples at each node, over all ranks.
        """
        seed, found = int(torch.randint(2**62, (), generator=random, device=random.device)), []
        for node in itertools.product(*self._nodes):
            at_node = state.over(self._family.prior_at(node))
            common = torch.Generator(random.device).manual_seed(seed)
            found.append(expectations.in_blocks(at_node, ranks.share(count), common, weights))
        blocks = np.reshape(found, (*map(len, self._nodes), *found[0].shape))
        usual, *others = (_interpolated(blocks, splines) for splines in self._splines)
        values, errors = _mean_and_error(usual)
        of_spline = np.zeros_like(errors)
        for other, factor in zip(others, _FACTORS, strict=True):
            gaps, noise = _mean_and_error(other - usual)
            of_spline = np.maximum(of_spline, factor * (gaps**2 - noise**2).clip(min=0) ** 0.5)
        return np.array([values, errors, of_spline])


def _interpolated(blocks: np.ndarray, splines: list[_Spline]) -> np.ndarray:
    """`[1 + axes, points, blocks, quantities]`, from `[*nodes, blocks, quantities]`."""
    results = []
    for derived in (None, *range(len(splines))):
        result = blocks
        for axis, spline in enumerate(splines):
            matrix = spline.derivatives if axis == derived else spline.values
            result = np.moveaxis(np.tensordot(matrix, result, (1, axis)), 0, axis)
        results.append(result.reshape(-1, *blocks.shape[-2:]))
    return np.array(results)


def _mean_and_error(blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return blocks.mean(2), blocks.std(2, ddof=1) / blocks.shape[2] ** 0.5
