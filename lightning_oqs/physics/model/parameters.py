"""The named parameters of a system, and the formulas in them that strengths and rates may be."""

import contextlib
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    model_validator,
)

from lightning_oqs import arithmetic
from lightning_oqs.schema import Integer, Many, Real, Spec, brief, to_real

MOST_SCANNED = 3
_KINDS = ("range", "normal", "uniform", "bernoulli")
_USUAL_POINTS, _MOST_POINTS = 11, 1001
# A normal parameter is one unit from its mean at this many standard deviations.
DEVIATIONS_PER_UNIT = 2.0


def _read_each(value: Any) -> bool | str:
    word = str(value).strip().lower()
    words: dict[str, bool | str] = {"true": True, "false": False, "site": "site"}
    if word not in words:
        raise ValueError(f"{brief(value)} is none of true, false and `site`")
    return words[word]


class Parameter(Spec):
    """A parameter that is scanned or random. Give it one of the first four keys.

    Attributes:
        range: The lowest and the highest value of a scan.
        normal: The mean and the standard deviation of a normal distribution.
        uniform: The two ends of a uniform distribution.
        bernoulli: The probability that the parameter is 1. Otherwise it is 0.
        points: How many evenly spaced values of the `range` are reported, 11 by default.
        each: With `true`, each site or bond has a draw of its own, which all terms on it share.
            With `site`, each site has one, and a term on several sites gets their product.
    """

    range: Many[Real] | None = None
    normal: Many[Real] | None = None
    uniform: Many[Real] | None = None
    bernoulli: Annotated[Real, Field(gt=0, lt=1)] | None = None
    points: Annotated[Integer, Field(ge=2, le=_MOST_POINTS)] | None = None
    each: Annotated[bool | Literal["site"], PlainValidator(_read_each)] = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(kinds := [kind for kind in _KINDS if getattr(self, kind) is not None]) != 1:
            raise ValueError(f"it needs exactly one of {', '.join(_KINDS)}; or give a number")
        if self.normal is not None and (len(self.normal) != 2 or self.normal[1] <= 0):
            raise ValueError(
                f".normal: {brief(self.normal)} must be a mean and a positive standard deviation, "
                "as in [0, 0.3]"
            )
        ends = self.uniform if self.range is None else self.range
        if ends is not None and (len(ends) != 2 or ends[0] >= ends[1]):
            raise ValueError(
                f".{kinds[0]}: {brief(ends)} must be two rising numbers, as in [0.5, 4]"
            )
        if self.points is not None and not self.is_scanned:
            raise ValueError(f".points: {self.points} goes with `range`; remove it")
        if self.each and self.is_scanned:
            raise ValueError(".each: a scan has one value for the whole system; remove it")
        return self

    @property
    def is_scanned(self) -> bool:
        return self.range is not None

    @property
    def scaling(self) -> tuple[float, float]:
        """The centre and the unit, such that a value is centre + unit · z with z about ±1."""
        if self.normal:
            return self.normal[0], DEVIATIONS_PER_UNIT * self.normal[1]
        low, high = self.range or self.uniform or (0.0, 1.0)
        return (low + high) / 2, (high - low) / 2

    def grid(self) -> np.ndarray:
        """The points of a scan, rounded to the decimals that a user expects."""
        assert self.range is not None
        points = np.linspace(self.range[0], self.range[1], self.points or _USUAL_POINTS)
        return points.round(13 - int(np.log10(np.abs(points).max()))) + 0.0


def _read_name(name: str) -> str:
    if not name.isidentifier() or name.startswith("_"):
        raise ValueError(f"{name!r} is no name; use letters, digits and _, and begin with a letter")
    if arithmetic.is_reserved(name):
        raise ValueError(f"`{name}` has a meaning in formulas already; choose another name")
    return name


def _read_parameter(value: Any) -> float | Parameter:
    if isinstance(value, dict | Parameter):
        return Parameter.model_validate(value)
    try:
        return to_real(value)
    except ValueError as error:
        raise ValueError(
            f"{error}, or a mapping such as {{range: [0, 1], points: 11}} or {{normal: [0, 0.3]}}"
        ) from None


def _dumped(value: float | Parameter) -> Any:
    return value.model_dump(exclude_defaults=True) if isinstance(value, Parameter) else value


Parameters = Annotated[
    dict[
        Annotated[str, AfterValidator(_read_name)],
        Annotated[Any, PlainValidator(_read_parameter), PlainSerializer(_dumped)],
    ],
    BeforeValidator(lambda value: {} if value is None else value),
]


def or_formula(read: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """A reader that keeps arithmetic in parameters as text, and gives all else to `read`."""

    def reader(value: Any) -> Any:
        if isinstance(value, str) and (names := arithmetic.names_in(value)):
            text = value.strip().replace("\N{MINUS SIGN}", "-")
            with contextlib.suppress(ValueError):
                arithmetic.evaluate(text, dict.fromkeys(names, np.ones(1)))
                return text
        return read(value)

    return reader
