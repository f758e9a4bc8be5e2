"""The sites of a system, their bonds, and the order in which the network reads them."""

import itertools
import math
from functools import lru_cache
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator, model_validator
from scipy.sparse import coo_array, csgraph

from lightning_oqs.physics.geometry.atoms import MAX_SPINS, Atoms, Positions
from lightning_oqs.physics.geometry.base import Geometry, least_of_cluster, without_round_off
from lightning_oqs.physics.geometry.box import Box, snake
from lightning_oqs.physics.geometry.tiling import CELLS, Tiling
from lightning_oqs.schema import Count, Flags, Integer, Many, Spec, as_many, brief, to_list

_SAME_DISPLACEMENT_WITHIN = 1e-3  # Relative to the least distance, as for the bonds.


def read_placements(value: Any, length: int) -> Any:
    """Lists of `length` sites each. Single sites, and a single list, need no further brackets."""
    entries = [to_list(entry) for entry in as_many(value)]
    if len(entries) == length and not any(isinstance(entry, list) for entry in entries):
        return [entries]
    return [entry if isinstance(entry, list) else [entry] for entry in entries]


Bonds = Annotated[list[list[Integer]], BeforeValidator(lambda value: read_placements(value, 2))]


def _read_kind(value: Any) -> str | None:
    kind = None if value is None else str(value).strip().lower()
    if kind is not None and kind not in CELLS:
        raise ValueError(
            f"{brief(value)} is not one of {', '.join(CELLS)}; for a chain, a square or a cubic "
            "lattice give `shape` alone"
        )
    return kind


class Lattice(Spec):
    """The sites: a box of a `shape`, a named `kind` of lattice, or atoms at `positions`.

    Attributes:
        shape: The length of each of one to three axes. Sites count from 0 in row-major order.
        periodic: Whether the axes close, for all at once or one by one.
        bonds: Pairs of sites that replace the nearest-neighbour bonds: any graph.
        positions: In place of `shape`, one to three coordinates for each atom, in any unit.
        kind: `triangular`, `honeycomb` or `kagome`. `shape` then counts cells of 1, 2 or 3 sites.

    Example:
        >>> import lightning_oqs as oqs
        >>> oqs.Lattice(shape=[4], periodic=True).pairs()
        [(0, 1), (1, 2), (2, 3), (3, 0)]
        >>> oqs.Lattice(kind="kagome", shape=[3, 3]).size
        27
    """

    shape: Annotated[Many[Count], Field(max_length=3)] = []
    periodic: Flags = False
    bonds: Bonds | None = None
    positions: Positions | None = None
    kind: Annotated[str | None, PlainValidator(_read_kind)] = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.positions is None:
            self._check_shape()
        else:
            given = {"shape": self.shape, "kind": self.kind, "periodic": np.any(self.periodic)}
            for key in filter(given.get, given):
                raise ValueError(
                    f".{key}: {getattr(self, key)} does not go with `positions`, which place "
                    "every atom of an open array; remove one of the two"
                )
        if self.bonds is not None:
            self.check_placements(self.bonds, 2, ".bonds")
            seen = set()
            for bond in self.bonds:
                if frozenset(bond) in seen:
                    raise ValueError(f".bonds: {bond} is listed twice; a pair counts once")
                seen.add(frozenset(bond))
        return self

    def _check_shape(self) -> None:
        if self.kind and len(self.shape) != 2:
            raise ValueError(
                f".shape: {self.shape} must count the cells of a {self.kind} lattice along its "
                "two axes, as in [3, 3]"
            )
        if not self.shape:
            raise ValueError(".shape: this key is missing or empty; add it, or `positions`")
        if self.size > MAX_SPINS:
            raise ValueError(f".shape: {self.shape} is {self.size} spins; the limit is {MAX_SPINS}")
        if isinstance(self.periodic, list) and len(self.periodic) != len(self.shape):
            raise ValueError(f".periodic: {self.periodic} needs one entry per axis of {self.shape}")

    @property
    def size(self) -> int:
        """The number of spins."""
        return len(self.positions) if self.positions else math.prod(self.shape) * self._per_cell

    @property
    def geometry(self) -> Geometry:
        """The sites in space, with their symmetries and wave vectors. It ignores `bonds`."""
        positions = tuple(map(tuple, self.positions or ()))
        return _geometry_of(self.kind, tuple(self.shape), tuple(self.closed), positions)

    @property
    def is_box(self) -> bool:
        """Whether it is a chain, a rectangle or a cuboid."""
        return self.positions is None and self.kind is None

    @property
    def closed(self) -> list[bool]:
        """Whether each axis is periodic. If all are, translations take any site to any other.

        To keep that true, the sites within a unit cell count as one more axis, which is open. An
        array of `positions` counts as a single open axis.
        """
        if self.positions:
            return [False]
        periodic = self.periodic
        closed = periodic if isinstance(periodic, list) else [periodic] * len(self.shape)
        return [*closed, False] if self._per_cell > 1 else closed

    def coordinates(self) -> np.ndarray:
        """`[sites, dimensions]`: where each site is. Without `positions`, a bond has length 1."""
        return self.geometry.coordinates()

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
        """The bonds, ordered by their first site."""
        return self.geometry.pairs() if self.bonds is None else list(map(tuple, self.bonds))

    def offsets(self) -> np.ndarray:
        """`[i, j, axes]`: integers that are equal for pairs in the same relative position."""
        return self.geometry.offsets()

    def displacements(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct displacements `[count, dimensions]`, and the index of each pair's."""
        vectors = self.geometry.displacements().reshape(self.size**2, -1)
        lengths = np.linalg.norm(vectors, axis=1)
        slack = _SAME_DISPLACEMENT_WITHIN * lengths[lengths > 0].min(initial=np.inf)
        merged = np.transpose([least_of_cluster(component, slack) for component in vectors.T])
        _, first, numbers = np.unique(merged, True, True, axis=0)
        return vectors[first], numbers.reshape(self.size, self.size)

    def hops(self) -> np.ndarray:
        """`[i, j]`: the number of bonds between two sites; infinite where no path joins them."""
        return graph_distances(self.size, self.pairs())

    @property
    def is_graph(self) -> bool:
        """Whether distances are counted in bonds, as in a box with `bonds` of the user's."""
        return self.is_box and self.bonds is not None

    def distances(self) -> np.ndarray:
        """`[i, j]`: the shortest Euclidean distance, or the number of bonds on a graph."""
        return self.hops() if self.is_graph else self.geometry.distances()

    def dipolar_factors(self, axis: list[float]) -> np.ndarray:
        """`[i, j]`: 1 - 3 cos²θ, for the angle θ between a pair and an axis of three numbers."""
        along = self.geometry.squares_along(np.array(axis) / math.hypot(*axis))
        squares = self.geometry.distances() ** 2 + np.eye(self.size)
        return without_round_off(1 - 3 * along / squares, scale=1.0)

    def zone(self) -> np.ndarray:
        """`[count, dimensions]`: wave vectors over the zone; on periodic axes, the allowed ones."""
        return self.geometry.zone()

    def unit_translations(self) -> list[np.ndarray]:
        """The site permutations that shift by one cell along each periodic axis."""
        return self.geometry.unit_translations()

    def translations(self) -> list[np.ndarray]:
        """Every site permutation that shifts along the periodic axes, the identity first."""
        return self.geometry.translations()

    def turns(self) -> list[np.ndarray]:
        """The point group, as site permutations with the identity first."""
        return self.geometry.point_group()

    def string(self, number: int) -> np.ndarray:
        """The sites in the order of the paper's string 0 (row by row) or its snakes 1 to 8."""
        return snake(self.shape, number) if number else self.geometry.order()

    def is_read_like(self, other: "Lattice") -> bool:
        """Whether both have the same reading order and symmetries, and so can share a network."""
        return (
            (self.kind, self.shape, self.closed) == (other.kind, other.shape, other.closed)
            and np.array_equal(self.string(0), other.string(0))
            and np.array_equal(self.geometry.point_group(), other.geometry.point_group())
        )

    def describe(self) -> str:
        if self.positions:
            return f"{self.size} positions in {len(self.positions[0])}D"
        edges = ", ".join("periodic" if c else "open" for c in self.closed[: len(self.shape)])
        return f"{f'{self.kind} cells of ' if self.kind else ''}shape {self.shape} ({edges})"

    @property
    def _per_cell(self) -> int:
        return len(CELLS[self.kind].sites) if self.kind else 1


@lru_cache(maxsize=4)
def _geometry_of(
    kind: str | None,
    shape: tuple[int, ...],
    closed: tuple[bool, ...],
    positions: tuple[tuple[float, ...], ...],
) -> Geometry:
    if positions:
        return Atoms(np.array(positions))
    return Tiling(kind, shape, closed) if kind else Box(shape, closed)


def graph_distances(size: int, groups: list[tuple[int, ...]]) -> np.ndarray:
    """`[i, j]`: the fewest links between two sites, where each group links all its members."""
    links = [pair for group in groups for pair in itertools.combinations(group, 2)]
    ends = np.array(links, dtype=np.int32).reshape(-1, 2)
    graph = coo_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(size, size))
    return csgraph.shortest_path(graph.tocsr(), directed=False, unweighted=True)


def connected_clusters(size: int, groups: list[tuple[int, ...]]) -> list[tuple[int, ...]]:
    """The connected components of the graph of `graph_distances`, in rising order."""
    is_connected = np.isfinite(graph_distances(size, groups))
    return sorted({tuple(np.flatnonzero(row).tolist()) for row in is_connected})
