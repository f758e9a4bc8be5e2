"""A family of systems: the members that the scanned and the random parameters tell apart.

A member is given by its *draw*, a row with one number z for each *variable*. A shared parameter is
one variable, and a parameter with `each` is one for each site or bond. The value of a variable is
centre + unit · z, by `Parameter.scaling`.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_oqs import arithmetic
from lightning_oqs.errors import InputError, reading
from lightning_oqs.physics.model.parameters import DEVIATIONS_PER_UNIT, Parameter
from lightning_oqs.schema import ROUND_OFF, as_many, brief, suggest, to_real

Sites = tuple[int, ...]
# The range of each scanned parameter is cut into this many parts, which are equally likely unless
# some are harder than others.
PARTS_OF_RANGE = 8
_LEAST_QUANTILE = 2**-24


class Variable(NamedTuple):
    """A parameter, and the sorted sites that this draw belongs to. A shared one has none."""

    name: str
    sites: Sites = ()


class Family:
    """The variables of a system, and their distribution. A single system has none.

    Args:
        parameters: Those of the system.
        uses: Each formula, with the sites of a placement at which it is used.

    Attributes:
        varying: The scanned and the random parameters.
        scanned: The scanned ones. They are the first variables, in this order.
    """

    def __init__(
        self, parameters: Mapping[str, float | Parameter], uses: Sequence[tuple[str, Sites]] = ()
    ) -> None:
        self._fixed = {n: p for n, p in parameters.items() if not isinstance(p, Parameter)}
        self.varying = {n: p for n, p in parameters.items() if isinstance(p, Parameter)}
        self.scanned = {n: p for n, p in self.varying.items() if p.is_scanned}
        shared = [*self.scanned, *(name for name, p in self.varying.items() if not p.each)]
        own = (
            variable
            for formula, sites in uses
            for name in self.names_in(formula)
            for variable in self.variables_at(name, sites)
        )
        self.variables = list(dict.fromkeys([*map(Variable, shared), *own]))
        self.numbers = {variable: number for number, variable in enumerate(self.variables)}
        each = [self.varying[name] for name, _ in self.variables]
        self._centres, self._units = np.reshape([p.scaling for p in each], (-1, 2)).T
        self._is_normal = torch.tensor([p.normal is not None for p in each], dtype=torch.bool)
        self._chances = torch.tensor([p.bernoulli or 0.0 for p in each])

    @property
    def is_random(self) -> bool:
        return len(self.variables) > len(self.scanned)

    def names_in(self, formula: str) -> list[str]:
        """The scanned and the random parameters in a formula."""
        return [name for name in arithmetic.names_in(formula) if name in self.varying]

    def variables_at(self, name: str, sites: Sites) -> list[Variable]:
        """The variables whose product a parameter stands for, at one placement of a term."""
        if self.varying[name].each == "site":
            return [Variable(name, (site,)) for site in sites]
        return [Variable(name, tuple(sorted(sites)) if self.varying[name].each else ())]

    def draw(
        self,
        count: int,
        random: torch.Generator,
        fixed: np.ndarray | None = None,
        densities: Sequence[Sequence[float]] = (),
        device: torch.device | None = None,
    ) -> Tensor:
        """`[count, variables]`: random members.

        A scanned z is -cos θ with θ uniform. So the ends of a range, which have neighbours on one
        side only, get more samples, as they do among Chebyshev's nodes.

        Args:
            count: Their number.
            random: The source of the random numbers.
            fixed: The z that all of them share, with NaN for each variable that is drawn.
            densities: For each scanned parameter, a factor on the probability of each of the
                `PARTS_OF_RANGE` equal parts of θ.
            device: By default that of `random`.
        """
        device, scanned = device or random.device, len(self.scanned)
        uniforms = torch.rand((count, len(self.variables)), generator=random, device=device)
        if not self.variables:
            return uniforms
        for axis, density in enumerate(densities):
            uniforms[:, axis] = _with_density(uniforms[:, axis], uniforms.new_tensor(density))
        normal = torch.special.ndtri(uniforms.clamp(min=_LEAST_QUANTILE)) / DEVIATIONS_PER_UNIT
        draws = torch.where(self._is_normal.to(device), normal, 2 * uniforms - 1)
        chances = self._chances.to(device)
        draws = torch.where(chances > 0, 2.0 * (uniforms < chances) - 1, draws)
        draws[:, :scanned] = -torch.cos(math.pi * uniforms[:, :scanned])
        if fixed is None:
            return draws
        given = torch.as_tensor(fixed).to(draws)
        return torch.where(given.isnan(), draws, given)

    def parts_of(self, draws: Tensor) -> Tensor:
        """`[count, scanned]`: in which of the `PARTS_OF_RANGE` each scanned parameter lies."""
        angles = torch.acos(-draws[:, : len(self.scanned)].clamp(-1, 1))
        return (angles * (PARTS_OF_RANGE / math.pi)).long().clamp(max=PARTS_OF_RANGE - 1)

    def at_point(self, point: Sequence[float] | np.ndarray | None = None) -> np.ndarray:
        """`fixed` for these z of the scanned parameters, by default the middle of the ranges."""
        fixed = np.full(len(self.variables), np.nan)
        fixed[: len(self.scanned)] = 0.0 if point is None else point
        return fixed

    def prior_at(
        self, point: Sequence[float] | np.ndarray | None = None
    ) -> Callable[[int, torch.Generator], Tensor]:
        """`draw`, with the scanned parameters fixed as in `at_point`."""
        return partial(self.draw, fixed=self.at_point(point))

    def corners(self) -> list[np.ndarray]:
        """The z of the scanned parameters in the middle, and then at each corner of the ranges."""
        corners = itertools.product([-1.0, 1.0], repeat=len(self.scanned)) if self.scanned else ()
        return [np.zeros(len(self.scanned)), *map(np.array, corners)]

    def examples(self) -> np.ndarray:
        """`[·, variables]`: a member at each of the `corners`, and in a scan one at a random point.

        The random numbers are the same at every call.
        """
        random = torch.Generator().manual_seed(0)
        points = [*map(self.at_point, self.corners()), *[None] * bool(self.scanned)]
        return np.array([self.draw(1, random, fixed)[0].numpy() for fixed in points], float)

    def values(self, draws: np.ndarray) -> np.ndarray:
        """`[·, variables]`: the values that these z stand for."""
        return self._centres + self._units * draws

    def evaluate(self, formula: str, placements: Sequence[Sites], draws: np.ndarray) -> np.ndarray:
        """`[placements, count]`: a formula for the members `draws`, at equally long placements."""
        values, named = self.values(draws).T, {}
        for name in self.names_in(formula):
            numbers = [[self.numbers[v] for v in self.variables_at(name, s)] for s in placements]
            named[name] = values[np.array(numbers)].prod(1)
        return np.broadcast_to(self.calculate(formula, named), (len(placements), len(draws)))

    def calculate(self, formula: str, values: Mapping[str, Any]) -> Any:
        """A formula, for these values of the scanned and the random parameters in it."""
        return arithmetic.evaluate(formula, {**self._fixed, **values})

    def read(self, given: Mapping[str, Any]) -> np.ndarray:
        """`fixed` for a user's values of some parameters. One with `each` takes a list."""
        fixed = np.full(len(self.variables), np.nan)
        for name, value in given.items():
            if name not in self.varying:
                fix = suggest(name, self.varying) if self.varying else "this system has none"
                raise InputError(f"{name}: it is no scanned or random parameter; {fix}")
            numbers = [k for k, variable in enumerate(self.variables) if variable.name == name]
            with reading(name):
                listed = [to_real(entry) for entry in as_many(value)]
            if len(listed) != len(numbers):
                raise InputError(
                    f"{name}: {brief(value)} has {len(listed)} values; give {len(numbers)}"
                )
            fixed[numbers] = (listed - self._centres[numbers]) / self._units[numbers]
            _check_possible(name, self.varying[name], listed, fixed[numbers])
        return fixed

    def named(self, draw: np.ndarray) -> dict[str, Any]:
        """The values of one member by name, as `read` takes them."""
        values = self.values(draw).tolist()
        lists = {
            name: [x for x, one in zip(values, self.variables, strict=True) if one.name == name]
            for name in self.varying
        }
        return {name: own if self.varying[name].each else own[0] for name, own in lists.items()}

    def permuted(self, images: np.ndarray) -> list[int] | None:
        """For each variable, the one on the `images` of its sites. None if one has no image."""
        moved = (Variable(n, tuple(sorted(images[list(s)].tolist()))) for n, s in self.variables)
        numbers = [self.numbers.get(variable, -1) for variable in moved]
        return None if -1 in numbers else numbers

    def reversals(self) -> list[np.ndarray]:
        """Signs on the variables that keep their distribution: on no parameter, one, or all."""
        names = [n for n, p in self.varying.items() if p.normal or p.uniform or p.bernoulli == 0.5]
        choices = dict.fromkeys([(), *((name,) for name in names), tuple(names)])
        return [np.array([1 - 2 * (v.name in own) for v in self.variables]) for own in choices]

    def signature(self) -> list[Any]:
        """All that gives a draw its meaning, in plain types. The number of points does not."""
        keys = {n: p.model_dump(exclude={"points"}) for n, p in self.varying.items()}
        return [[name, list(sites), keys[name]] for name, sites in self.variables]


def _with_density(uniforms: Tensor, density: Tensor) -> Tensor:
    """Numbers from 0 to 1 whose density is proportional to `density` in each of its equal parts."""
    shares = density / density.sum()
    ends = shares.cumsum(0)
    part = torch.searchsorted(ends[:-1].contiguous(), uniforms.contiguous())
    return ((part + 1 - (ends[part] - uniforms) / shares[part]) / len(density)).clamp(0, 1)


def _check_possible(name: str, parameter: Parameter, values: list[float], z: np.ndarray) -> None:
    ends = parameter.range or parameter.uniform
    if ends and (np.abs(z) > 1 + 1000 * ROUND_OFF).any():
        raise InputError(
            f"{name}: {values[np.abs(z).argmax()]:g} is outside its range; give a value from "
            f"{ends[0]:g} to {ends[1]:g}"
        )
    if parameter.bernoulli and (wrong := set(values) - {0, 1}):
        raise InputError(f"{name}: {min(wrong):g} cannot be drawn; give 0 or 1")
