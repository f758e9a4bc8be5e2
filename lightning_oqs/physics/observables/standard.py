"""What every run measures: the standard columns, and the states of the bonds."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from lightning_oqs.physics.observables.quantities import Quantity
from lightning_oqs.physics.sites import strings
from lightning_oqs.physics.sites.qubit import SPINS
from lightning_oqs.physics.sites.site import level_names
from lightning_oqs.physics.sites.space import Space

Placements = Sequence[Sequence[int]]


def is_standard(column: str) -> bool:
    return column in SPINS or bool(re.fullmatch("level_[A-Za-z0-9]+", column))


def standard_columns(space: Space) -> dict[str, Quantity]:
    """sx, sy and sz of the spins ½. Then, as `level_g`, the population of each other level.

    That is the mean over the sites that have a level of this name.
    """
    columns = {}
    for name in SPINS if space.spins else ():
        mean = mean_over({name[1].upper(): 1}, [[site] for site in space.spins], space)
        columns[name] = mean._replace(spectrum=(-1.0, 1.0))
    sites_with: dict[str, list[list[int]]] = defaultdict(list)
    for site in sorted(set(range(space.size)).difference(space.spins)):
        for level in level_names(space.sites[site]):
            sites_with[level].append([site])
    for level, sites in sites_with.items():
        mean = mean_over({f"|{level}><{level}|": 1}, sites, space)
        columns[f"level_{level}"] = mean._replace(spectrum=(0.0, 1.0), family="level")
    return columns


def spread_of_site_average(quantity: Quantity, space: Space) -> float:
    """The r.m.s. deviation of A's eigenvalues, if the quantity is the mean of a one-site A.

    That mean must be over all sites that are no spins ½. For any other quantity this gives 0.
    """
    sites = set(range(space.size)).difference(space.spins)
    operator = {string: c for string, c in quantity.parts.get(None, {}).items() if string}
    if any(len(string) > 1 for string in operator) or set(strings.support_of(operator)) != sites:
        return 0.0
    return math.sqrt(len(sites) * sum(abs(c) ** 2 for c in operator.values()))


def mean_over(words: dict[str, complex], where: Placements, space: Space) -> Quantity:
    return Quantity({None: strings.add(space.place(words, s, 1 / len(where)) for s in where)})


class ReducedStates:
    """The means of all basis strings on some groups of sites, such as the bonds.

    Args:
        groups: The sites of each.
        space: Their Hilbert space.
        averaged: Whether to take the mean state of all groups whose sites have the same dimensions.
    """

    def __init__(self, groups: Placements, space: Space, averaged: bool = False) -> None:
        def shape(sites: Sequence[int]) -> tuple[int, ...]:
            return tuple(space.dimensions[site] ** 2 for site in sites)

        states = [(shape(sites), [sites]) for sites in groups]
        if averaged:
            shapes = dict.fromkeys(map(shape, groups or [(0, 0)]))
            states = [(own, [sites for sites in groups if shape(sites) == own]) for own in shapes]
        self._states = states

    @cached_property
    def quantities(self) -> list[Quantity]:
        """The strings of one state after another. Those of two spins ½ are II, IX, ... ZZ."""
        return [
            Quantity(
                {None: strings.add({strings.string_of(s, word): 1 / len(where)} for s in where)}
            )
            for shape, where in self._states
            for word in np.ndindex(shape)
        ]

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """The values of the `quantities` for each state, with an axis for each of its sites."""
        shapes = [shape for shape, _ in self._states]
        parts = np.split(values, np.cumsum([*map(math.prod, shapes)], dtype=int))
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=False)]

    def of_sites(self, values: np.ndarray) -> dict[int, np.ndarray]:
        """The means of the letters of each site that is in a group, unless these are `averaged`."""
        return {
            site: np.moveaxis(means, axis, 0).reshape(means.shape[axis], -1)[:, 0]
            for (_, (sites,)), means in zip(self._states, self.split(values), strict=True)
            for axis, site in enumerate(sites)
        }
