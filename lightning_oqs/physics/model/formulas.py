"""Splits a strength or a rate that depends on parameters into a fixed part and a varying one.

The real and the imaginary part of such a number are each centre + spread · x. The weight x depends
on the member of the family. It lies between -1 and 1, but for the tails of normal distributions.
"""

import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from lightning_oqs import arithmetic
from lightning_oqs.errors import RunError
from lightning_oqs.physics.geometry.lattice import Lattice
from lightning_oqs.physics.model.drives import Drive, Variation
from lightning_oqs.physics.model.family import Family, Sites
from lightning_oqs.physics.model.parameters import Parameter
from lightning_oqs.physics.model.terms import Jump, Term
from lightning_oqs.physics.sites.words import word_length
from lightning_oqs.schema import LARGEST_NUMBER, ROUND_OFF, as_many, plain, suggest

Entry = TypeVar("Entry", Term, Jump)
T = TypeVar("T")
# A formula is evaluated for this many values of its parameters. They are drawn from a range that is
# wider by `_OVERHANG`, and then clipped, so that many of them lie at its ends.
_PROBES, _OVERHANG, _PROBES_IN_MEAN = 4096, 1.5, 64
# Factors on the z of normal parameters: those up to which a number must be finite, and a rate must
# not be negative.
_FINITE_TAILS, _POSITIVE_TAILS = (1, 3), (1, 3, 30, 1e6)


def check_names(entry: Term | Jump, parameters: Mapping[str, float | Parameter], key: str) -> None:
    """Refuse a formula with an unknown name, or with draws that a collective jump cannot have."""
    for formula in entry.formulas:
        for name in arithmetic.names_in(formula):
            if name not in parameters and not arithmetic.is_constant(name):
                fix = "write 0.5, 1e-3 or 2*pi*1.5, or define it in `system.parameters`"
                raise ValueError(
                    f"{key}.{entry.amount_key}: {formula!r} is not a number, and `{name}` is no "
                    f"parameter; {suggest(name, parameters) if parameters else fix}"
                )
            is_collective = isinstance(entry, Jump) and entry.collective
            if is_collective and getattr(parameters.get(name), "each", False):
                raise ValueError(
                    f"{key}.rate: `{name}` has `each`, and a collective jump has one rate; remove "
                    "one of the two"
                )


def without_constants(entry: Entry, parameters: Mapping[str, object], key: str) -> Entry:
    """The entry with a number for each formula that names no parameter, such as `2*e`."""
    family = Family({})
    constants = [f for f in entry.formulas if not parameters.keys() & arithmetic.names_in(f)]
    numbers = {formula: _Range.of(entry, formula, family, key).centre for formula in constants}
    return entry.with_numbers(numbers) if numbers else entry


def uses_in(entry: Term | Jump, lattice: Lattice, key: str) -> Iterator[tuple[str, Sites]]:
    """Each formula of an entry with the sites of its placement."""
    if entry.formulas:
        where = entry.with_ones().placed(lattice, key).sites
        amounts = entry.amount if isinstance(entry.amount, list) else [entry.amount] * len(where)
        yield from (
            (a, sites) for a, sites in zip(amounts, where, strict=True) if isinstance(a, str)
        )


def amounts_of(entry: Term | Jump, lattice: Lattice) -> tuple[list[Sites], list[Any]]:
    """The placements, and the number or the formula of each, with any factor for its distance."""
    sites, numbers = entry.with_ones().placed(lattice, "")
    given = entry.amount if isinstance(entry.amount, list) else [entry.amount] * len(sites)
    return sites, [
        f"({own})*{x.real!r}" if isinstance(own, str) and x else x
        for own, x in zip(given, numbers.tolist(), strict=True)
    ]


def used_parameters(parameters: Mapping[str, T], amounts: Iterable[Any]) -> dict[str, T]:
    """Those of the `parameters` that any of these strengths or rates has."""
    texts = {one for amount in amounts for one in as_many(amount) if isinstance(one, str)}
    names = {name for text in texts for name in arithmetic.names_in(text)}
    return {name: value for name, value in parameters.items() if name in names}


def of_member(entry: Entry, lattice: Lattice, family: Family, draw: np.ndarray) -> Entry:
    """The entry with the numbers of one member of the family."""
    uses = list(uses_in(entry, lattice, ""))
    if not uses:
        return entry
    numbers = iter([complex(family.evaluate(f, [sites], draw[None])[0, 0]) for f, sites in uses])
    if isinstance(entry.amount, list):
        return entry.with_amount([next(numbers) if isinstance(a, str) else a for a in entry.amount])
    listed = list(numbers)
    return entry.with_amount(listed[0] if len(set(listed)) == 1 else listed)


def split(
    entry: Entry, lattice: Lattice, family: Family, key: str
) -> tuple[Entry, list[tuple[Variation, Entry]]]:
    """The entry at the centres of its formulas, and an entry of spreads for each weight x."""
    ranges = {formula: _Range.of(entry, formula, family, key) for formula in entry.formulas}
    groups: dict[tuple[str, Sites], list[Sites]] = defaultdict(list)
    for formula, sites in uses_in(entry, lattice, key):
        has_own_draw = any(family.varying[name].each for name in family.names_in(formula))
        groups[formula, tuple(sorted(sites)) if has_own_draw else ()].append(sites)
    parts = []
    for (formula, sites), where in groups.items():
        centre, spread, least = ranges[formula]
        is_collective = isinstance(entry, Jump) and entry.collective
        placed = entry if is_collective else entry.model_copy(update={"sites": where})
        for unit in (1, 1j):
            if size := (spread / unit).real:
                middle = (centre / unit).real
                own = Variation(formula, sites, unit == 1j, middle, size, (least - middle) / size)
                parts.append((own, placed.with_amount(unit * size)))
    centres = {formula: found.centre for formula, found in ranges.items()}
    return entry.with_numbers(centres) if centres else entry, parts


class _Range(NamedTuple):
    """The real and the imaginary part each have a spread with the sign of their centre.

    Attributes:
        least: The least real part over the scanned parameters, of its mean over the random ones.
    """

    centre: complex
    spread: complex
    least: float

    @classmethod
    def of(cls, entry: Term | Jump, formula: str, family: Family, key: str) -> "_Range":
        length, key = word_length(entry.op), f"{key}.{entry.amount_key}"

        def probe(tail: float) -> tuple[dict[str, np.ndarray], np.ndarray]:
            names = family.names_in(formula)
            named = {name: _probes(name, family.varying[name], length, tail) for name in names}
            try:
                return named, np.atleast_1d(family.calculate(formula, named)).astype(complex)
            except ValueError:
                return named, np.array([np.nan])

        def refuse(named: dict[str, np.ndarray], values: np.ndarray, row: int, fix: str) -> None:
            at = ", ".join(f"{name} = {own[row]:.3g}" for name, own in named.items())
            value = plain(complex(f"{values[row]:.3g}"))
            raise ValueError(f"{key}: {formula!r} is {value}{f' at {at}' if at else ''}; {fix}")

        for named, values in map(probe, _FINITE_TAILS):
            for row in np.flatnonzero(~(np.abs(values) <= LARGEST_NUMBER))[:1]:
                refuse(named, values, row, "change it or its parameters, so that it is finite")
        named, values = probe(1)
        crossed = {
            name: own[:, None] if name in family.scanned else own[:_PROBES_IN_MEAN]
            for name, own in named.items()
        }
        least = np.atleast_2d(family.calculate(formula, crossed)).real.mean(1).min()
        slack = ROUND_OFF * np.abs(values).max()
        for named, rates in map(probe, _POSITIVE_TAILS if isinstance(entry, Jump) else ()):
            for row in np.flatnonzero((rates.real < -slack) | (np.abs(rates.imag) > slack))[:1]:
                refuse(named, rates, row, _fix_for_rate(named, family))
        parts = np.array([values.real, values.imag])
        centres, spreads = (parts.max(1) + parts.min(1)) / 2, np.ptp(parts, axis=1) / 2
        centres, spreads = (np.where(np.abs(x) > slack, x, 0.0) for x in (centres, spreads))
        return cls(complex(*centres), complex(*np.where(centres < 0, -spreads, spreads)), least)


def _fix_for_rate(names: Mapping[str, object], family: Family) -> str:
    for name in names:
        if family.varying[name].normal:
            return (
                f"a rate is real and not negative, and the normal `{name}` can be drawn at any "
                f"value; make it `uniform`, or write abs({name}) or exp({name})"
            )
    return "a rate is real and not negative; change the formula or its parameters"


def _probes(name: str, parameter: Parameter, sites: int, tail: float) -> np.ndarray:
    """Values of a parameter on a placement of so many sites. They are the same in every formula."""
    random = np.random.RandomState(zlib.crc32(name.encode()))
    shape = sites if parameter.each == "site" else 1, _PROBES
    z = random.uniform(-_OVERHANG, _OVERHANG, shape).clip(-1, 1)
    z = np.sign(z) if parameter.bernoulli else z * tail if parameter.normal else z
    centre, unit = parameter.scaling
    values = (centre + unit * z).prod(0)
    if parameter.is_scanned:
        values[: _PROBES // 2] = random.permutation(np.resize(parameter.grid(), _PROBES // 2))
    return values


class VaryingWeights:
    """Gives the weight x of each drive for members of a family. That of a fixed drive is 1.

    Attributes:
        drives: The numbers of the others.
    """

    def __init__(self, family: Family, drives: Sequence[Drive]) -> None:
        self._family, self._count = family, len(drives)
        self._groups: dict[tuple[str, int], list[tuple[int, Variation]]] = defaultdict(list)
        for number, drive in enumerate(drives):
            if own := drive.variation:
                self._groups[own.formula, len(own.sites)].append((number, own))
        self.drives = {number for group in self._groups.values() for number, _ in group}

    def __call__(self, draws: Tensor) -> Tensor:
        """`[drives, count]`."""
        weights, members = np.ones((self._count, len(draws))), draws.cpu().double().numpy()
        for (formula, _), group in self._groups.items():
            numbers, own = zip(*group, strict=True)
            values = self._family.evaluate(formula, [one.sites for one in own], members)
            if not np.isfinite(values).all():
                raise RunError(
                    f"system.parameters: {formula!r} is not finite for some of their values; "
                    "change the formula or their ranges"
                )
            columns = [[one.is_imaginary, one.centre, one.spread] for one in own]
            is_imaginary, centres, spreads = np.transpose(columns)[..., None]
            parts = np.where(is_imaginary, values.imag, values.real)
            weights[list(numbers)] = (parts - centres) / spreads
        return torch.as_tensor(weights).to(draws)
