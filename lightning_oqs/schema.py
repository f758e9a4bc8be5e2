"""Strict building blocks for everything that a user writes down."""

import cmath
import contextlib
import difflib
import functools
import inspect
import re
from collections.abc import Callable, Iterable, Iterator, KeysView, ValuesView
from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

import docstring_parser
import numpy as np
import pydantic
from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator

from lightning_oqs.arithmetic import calculate
from lightning_oqs.errors import InputError

# Products of two such numbers, and their inverses, stay finite in double precision.
LARGEST_NUMBER = 1e100
# The round-off error of a diagonalisation or a sum of phases, relative to numbers of order one.
ROUND_OFF = 1e-12
_INNER_KEY = re.compile(r"\.|\[\d+\]\.")


@dataclass(frozen=True)
class _OfClass:
    """An attribute that a class has and its instances lack.

    It is used for `__signature__`, since a callable instance has another signature than its class.
    """

    value: Any

    def __get__(self, instance: object, owner: type) -> Any:
        if instance is not None:
            raise AttributeError
        return self.value


class Spec(pydantic.BaseModel):
    """An immutable section of a config that refuses keys it does not know."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid")

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: Any) -> None:
        """Describe each field by its entry in the docstring, for `--help` and the JSON Schema.

        The signature loses its annotations, whose validators would fill a page of `help`.
        """
        entries = docstring_parser.parse(cls.__doc__ or "", docstring_parser.Style.GOOGLE).params
        for entry in entries:
            cls.model_fields[entry.arg_name].description = " ".join(str(entry.description).split())
        cls.model_rebuild(force=True)
        keys = inspect.signature(cls).parameters.values()
        cls.__signature__ = _OfClass(  # type: ignore[assignment]
            inspect.Signature([key.replace(annotation=key.empty) for key in keys])
        )

    @pydantic.model_validator(mode="before")
    @classmethod
    def _name_unknown_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key `{key}`; {suggest(key, cls.model_fields)}")
        return data


def suggest(key: object, known: Iterable[str]) -> str:
    """The fix for an unknown key."""
    choices = list(dict.fromkeys(known))
    close = difflib.get_close_matches(str(key).lower(), choices, n=1)
    return f"did you mean `{close[0]}`?" if close else f"use {', '.join(choices)}"


def to_complex(value: Any) -> complex:
    """Read a finite number, also one typed as `1 + 2i`, `2*pi` or with a typographic minus."""
    scalar = value.item() if getattr(value, "ndim", None) == 0 else value
    try:
        if isinstance(scalar, str):
            number = _read_text(scalar.replace("\N{MINUS SIGN}", "-"))
        elif isinstance(scalar, bool) or hasattr(scalar, "shape"):
            raise ValueError
        else:
            number = complex(scalar)
    except (ValueError, OverflowError, TypeError):
        fix = "write 0.5, 1e-3 or 2*pi*1.5"
        fix = "pass a function of time as `envelope`" if callable(value) else fix
        raise ValueError(f"{brief(value)} is not a number; {fix}") from None
    if not cmath.isfinite(number) or max(abs(number.real), abs(number.imag)) > LARGEST_NUMBER:
        raise ValueError(f"{value!r} is not finite; give a number below {LARGEST_NUMBER:g}")
    return number


@functools.lru_cache  # Most entries of a sparse complex matrix are the text "0j".
def _read_text(text: str) -> complex:
    try:
        return complex(re.sub(r"\s*\*?\s*[iI]$", "j", re.sub(r"\s*([+-])\s*", r"\1", text.strip())))
    except ValueError:
        return calculate(text)


def to_real(value: Any) -> float:
    number = to_complex(value)
    if abs(number.imag) > ROUND_OFF * abs(number.real):
        raise ValueError(f"{value!r} is complex; give a real number")
    return number.real


def to_integer(value: Any) -> int:
    if not to_real(value).is_integer():
        raise ValueError(f"{value!r} is not a whole number")
    return int(to_real(value))


def to_direction(value: Any, read: Callable[[Any], Any], example: str) -> list[Any]:
    """Three components that are not all 0, each converted by `read`."""
    listed = to_list(value)
    vector = [read(entry) for entry in listed] if isinstance(listed, list) else []
    if len(vector) != 3 or not any(vector):
        raise ValueError(f"{brief(value)} is not a direction; give x, y and z, as in {example}")
    return vector


def to_directions(value: Any, read: Callable[[Any], Any], example: str) -> list[list[Any]]:
    """One direction as in `to_direction`, or a list of them."""
    rows = [to_list(row) for row in as_many(value)]
    listed = rows if rows and all(isinstance(row, list) for row in rows) else [value]
    return [to_direction(row, read, example) for row in listed]


def to_seed(value: Any, key: str) -> int:
    """None stands for the default, 0."""
    with contextlib.suppress(ValueError):
        if 0 <= (seed := to_integer(value or 0)) < 2**32:
            return seed
    raise InputError(f"{key}: {brief(value)} is out of range; use a whole number, 0 to {2**32 - 1}")


def to_list(value: Any) -> Any:
    """Let arrays, tensors, tuples, ranges and generators stand wherever a list may."""
    if hasattr(value, "tolist"):
        return value.tolist()
    is_listable = isinstance(value, tuple | range | Iterator | KeysView | ValuesView)
    return list(value) if is_listable else value


def as_many(value: Any) -> list[Any]:
    """A list also from nothing, or from a single item."""
    value = to_list(value)
    return value if isinstance(value, list) else [] if value is None else [value]


def to_matrix(value: Any) -> np.ndarray:
    """Read a QuTiP `Qobj`, a dense or sparse array, or nested lists as a complex array."""
    if hasattr(value, "full"):
        if value.type in ("super", "operator-ket", "operator-bra"):
            raise ValueError(
                f"this Qobj is of type `{value.type}`; give the plain operator or state, such as "
                "`a` in place of `lindblad_dissipator(a)`"
            )
        value = value.full()
    value = value.toarray() if hasattr(value, "toarray") else value
    if isinstance(value, np.ndarray) and value.dtype.kind in "iufc" and np.isfinite(value).all():
        return np.array(value, dtype=complex)
    listed = to_list(value)
    rows = [to_list(row) for row in listed] if isinstance(listed, list) else []
    if rows and not any(isinstance(row, list) for row in rows):
        return _to_vector(rows)
    if not rows or any(not isinstance(row, list) or len(row) != len(rows) for row in rows):
        raise ValueError(f"{brief(value)} is not a square matrix; write it as [[0, 1], [1, 0]]")
    return np.array([_to_vector(row) for row in rows])


def _to_vector(entries: list[Any]) -> np.ndarray:
    """`to_complex` of each entry. Valid Python numbers are converted all at once."""
    if set(map(type, entries)) <= {int, float, complex}:
        with contextlib.suppress(OverflowError):
            vector = np.array(entries, dtype=complex)
            if (np.abs(vector) <= LARGEST_NUMBER).all():
                return vector
    return np.array([to_complex(entry) for entry in entries])


def plain(value: Any) -> Any:
    """Numbers and containers as YAML and checkpoints can hold them, and as they read back."""
    value = to_list(value)
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [plain(entry) for entry in value]
    if isinstance(value, complex):
        return str(value).strip("()") if value.imag else float(value.real)
    return value


def brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 80 else text[:77] + "..."


def _to_flag(value: Any) -> bool:
    words = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
    if str(value).strip().lower() not in words:
        raise ValueError(f"{brief(value)} is neither true nor false")
    return words[str(value).strip().lower()]


def one_or_many(read: Any) -> PlainValidator:
    """Apply `read` to a single value, or to each of a list."""

    def validate(value: Any) -> Any:
        value = to_list(value)
        return [read(entry) for entry in value] if isinstance(value, list) else read(value)

    return PlainValidator(validate)


T = TypeVar("T")
S = TypeVar("S", bound=Spec)

AsPlain = PlainSerializer(plain)
Lowered = BeforeValidator(lambda word: word.strip().lower() if isinstance(word, str) else word)
Real = Annotated[float, BeforeValidator(to_real)]
Positive = Annotated[Real, Field(gt=0)]
Integer = Annotated[int, BeforeValidator(to_integer)]
Count = Annotated[Integer, Field(ge=1)]
Flag = Annotated[bool, PlainValidator(_to_flag)]
Flags = Annotated[bool | list[bool], one_or_many(_to_flag), AsPlain]
Many = Annotated[list[T], BeforeValidator(as_many)]


def read_spec(kind: type[S], data: Any) -> S:
    """Validate `data`, and report each fault as `key: what is wrong`."""
    try:
        return kind.model_validate(data)
    except pydantic.ValidationError as error:
        raise InputError("\n".join(list(_faults(error))[:10])) from None


def _faults(error: pydantic.ValidationError) -> Iterator[str]:
    """One message for each fault. One that starts with ".key:" or "[0]" points into its section."""
    for fault in error.errors():
        key = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in fault["loc"])[1:]
        key = key.removesuffix(".[key]")
        if fault["type"] == "value_error":
            message = fault["msg"].removeprefix("Value error, ")
        elif fault["type"] == "missing":
            message = "this key is missing; add it"
        else:
            expected = re.sub(r"valid dictionary or instance of \w+", "mapping", fault["msg"])
            message = f"got {brief(fault['input'])}, but {expected[0].lower()}{expected[1:]}"
        yield (key + message if _INNER_KEY.match(message) else f"{key}: {message}").lstrip(".: ")
