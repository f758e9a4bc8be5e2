"""Sites, bonds, distances and the paper's strings."""

import itertools
import math
from collections.abc import Iterator
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator
from scipy.sparse import coo_array, csgraph

from lightning_oqs.schema import Count, Flags, Integer, Many, Spec, as_many, to_list

MAX_SPINS = 1024


def read_placements(value: Any, length: int) -> Any:
    """Lists of `length` sites each. Single sites, and a single list, need no further brackets."""
    if value is None:
        return None
    entries = [to_list(entry) for entry in as_many(value)]
    if len(entries) == length and not any(isinstance(entry, list) for entry in entries):
        return [entries]
    return [entry if isinstance(entry, list) else [entry] for entry in entries]


Bonds = Annotated[list[list[Integer]] | None, BeforeValidator(lambda v: read_placements(v, 2))]


class Lattice(Spec):
    """A box of sites, counted from 0 in row-major order.

    Attributes:
        shape: The length of each axis.
        periodic: Whether the axes close, for all at once or one by one.
        bonds: Pairs of sites that replace the nearest-neighbour bonds: any graph.
    """

    shape: Annotated[Many[Count], Field(min_length=1, max_length=3)]
    periodic: Flags = False
    bonds: Bonds = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.size > MAX_SPINS:
            raise ValueError(f".shape: {self.shape} is {self.size} spins; the limit is {MAX_SPINS}")
        if len(self.closed) != len(self.shape):
            raise ValueError(f".periodic: {self.periodic} needs one entry per axis of {self.shape}")
        if self.bonds is not None:
            self.check_placements(self.bonds, 2, ".bonds")
            seen = set()
            for bond in self.bonds:
                if frozenset(bond) in seen:
                    raise ValueError(f".bonds: {bond} is listed twice; a pair counts once")
                seen.add(frozenset(bond))
        return self

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def closed(self) -> list[bool]:
        """Whether each axis is periodic."""
        periodic = self.periodic
        return periodic if isinstance(periodic, list) else [periodic] * len(self.shape)

    def check_placements(self, placements: list[list[int]], length: int, key: str) -> None:
        for sites in placements:
            if len(sites) != length:
                example = [list(range(length))]
                raise ValueError(f"{key}: {sites} must name {length} site(s), as in {example}")
            if min(sites) < 0 or max(sites) >= self.size:
                raise ValueError(f"{key}: {sites} is out of range; use 0 to {self.size - 1}")
            if len(set(sites)) < length:
                raise ValueError(f"{key}: {sites} names a site twice; name each once")

    def pairs(self) -> list[tuple[int, ...]]:
        """The bonds: site by site, and for each site axis by axis."""
        if self.bonds is not None:
            return [tuple(bond) for bond in self.bonds]
        shifts = [np.roll(self._grid(), -1, axis).ravel() for axis in range(len(self.shape))]
        return [
            (site, int(shifts[axis][site]))
            for site, point in enumerate(np.ndindex(*self.shape))
            for axis, length in enumerate(self.shape)
            if point[axis] + 1 < length or (self.closed[axis] and length > 2)
        ]

    def offsets(self) -> np.ndarray:
        """`[i, j, axis]`: the shortest way from site i to site j."""
        points = np.array(list(np.ndindex(*self.shape)))
        offsets = points[None] - points[:, None]
        lengths = np.array(self.shape)
        return np.where(self.closed, (offsets + lengths // 2) % lengths - lengths // 2, offsets)

    def hops(self) -> np.ndarray:
        """`[i, j]`: the number of bonds between two sites; infinite where no path joins them."""
        return graph_distances(self.size, self.pairs())

    def distances(self) -> np.ndarray:
        """`[i, j]`: the Euclidean distance, or the number of bonds on a graph of the user's."""
        return np.linalg.norm(self.offsets(), axis=-1) if self.bonds is None else self.hops()

    def unit_translations(self) -> list[np.ndarray]:
        """The site permutations that shift by one along each periodic axis."""
        axes = [axis for axis, closed in enumerate(self.closed) if closed]
        return [np.roll(self._grid(), 1, axis).ravel() for axis in axes]

    def translations(self) -> list[np.ndarray]:
        """Every site permutation that shifts along the periodic axes."""
        shifts = [
            range(n if closed else 1) for n, closed in zip(self.shape, self.closed, strict=True)
        ]
        axes = tuple(range(len(self.shape)))
        return [np.roll(self._grid(), shift, axes).ravel() for shift in itertools.product(*shifts)]

    def turns(self) -> Iterator[np.ndarray]:
        """Every site permutation made of reflections and exchanges of equally long axes."""
        for exchange in itertools.permutations(range(len(self.shape))):
            turned = self._grid().transpose(exchange)
            if list(turned.shape) == self.shape:
                for signs in itertools.product((1, -1), repeat=len(self.shape)):
                    yield turned[tuple(slice(None, None, sign) for sign in signs)].ravel()

    def string(self, number: int) -> np.ndarray:
        """The sites in the order of the paper's string 0 (row by row) or its snakes 1 to 8."""
        grid = self._grid()
        if number == 0:
            return grid.ravel()
        corner = [grid, grid[:, ::-1], grid[::-1, ::-1], grid[::-1]][(number - 1) // 2]
        lines = corner if number in (1, 4, 5, 8) else corner.T
        return np.concatenate([line[:: -1 if k % 2 else 1] for k, line in enumerate(lines)])

    def _grid(self) -> np.ndarray:
        return np.arange(self.size).reshape(self.shape)


def graph_distances(size: int, groups: list[tuple[int, ...]]) -> np.ndarray:
    """`[i, j]`: the fewest links between two sites, where each group links all its members."""
    links = [pair for group in groups for pair in itertools.combinations(group, 2)]
    ends = np.array(links, dtype=np.int32).reshape(-1, 2)
    graph = coo_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(size, size))
    return csgraph.shortest_path(graph.tocsr(), directed=False, unweighted=True)
