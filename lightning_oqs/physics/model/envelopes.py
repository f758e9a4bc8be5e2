"""Functions of time that multiply a strength or a rate."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import PlainSerializer, PlainValidator, model_validator

from lightning_oqs.errors import InputError
from lightning_oqs.schema import (
    LARGEST_NUMBER,
    ROUND_OFF,
    Lowered,
    Many,
    Positive,
    Real,
    Spec,
    brief,
    read_spec,
    to_complex,
)

_SHARP_KINK = 0.05
_MOST_TIMES = 10**6
_TIME_ROUND_OFF = 1e-14  # It is relative, and less than the margin of `Step.inside`.
_KEYS = {
    "gaussian": ({"center", "width"}, set[str]()),
    "sine": ({"omega"}, {"phase", "offset"}),
    "ramp": ({"start", "stop"}, set()),
    "square": ({"start", "stop"}, {"period"}),
    "table": ({"times", "values"}, {"period"}),
}


class Pulse(Spec):
    """A named shape in time, with only the keys that the shape uses.

    Attributes:
        shape: `gaussian` is exp(-(t - center)² / 2 width²), and `sine` offset + sin(omega t +
            phase). `ramp` rises from 0 at `start` to 1 at `stop`, and `square` is 1 between them.
            `table` joins its points by straight lines, and is constant outside them.
        center: The time of a gaussian's peak.
        width: Its standard deviation.
        omega: The angular frequency of a sine.
        phase: Its phase at time 0, if not 0.
        offset: A constant that is added to it.
        start: When a ramp or a square begins.
        stop: When it ends.
        times: The rising times of a table.
        values: Its value at each.
        period: Repeats a square or a table at all earlier and later times. A table keeps its last
            value until it starts again.
    """

    shape: Annotated[Literal["gaussian", "sine", "ramp", "square", "table"], Lowered]
    center: Real = 0.0
    width: Positive = 1.0
    omega: Real = 0.0
    phase: Real = 0.0
    offset: Real = 0.0
    start: Real = 0.0
    stop: Real = 1.0
    times: Many[Real] = []
    values: Many[Real] = []
    period: Positive | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        needed, optional = _KEYS[self.shape]
        given = self.model_fields_set - {"shape"}
        if not needed <= given <= needed | optional:
            keys = ", ".join(sorted(needed) + [f"{key} (optional)" for key in sorted(optional)])
            raise ValueError(f"a {self.shape} takes {keys}, but got {', '.join(sorted(given))}")
        if self.stop <= self.start:
            raise ValueError(f"stop ({self.stop:g}) must be later than start ({self.start:g})")
        if self.shape == "table" and not (
            len(self.times) == len(self.values) > 1 and (np.diff(self.times) > 0).all()
        ):
            raise ValueError("a table needs two or more rising times, and one value for each")
        first, last = self._span
        if self.period and last - first > (1 + ROUND_OFF) * self.period:
            raise ValueError(
                f".period: {self.period:g} is shorter than the {self.shape}, which lasts from "
                f"{first:g} to {last:g}; raise it to {last - first:g} or more"
            )
        return self

    @property
    def _span(self) -> tuple[float, float]:
        return (self.times[0], self.times[-1]) if self.times else (self.start, self.stop)

    @property
    def repeats_after(self) -> float | None:
        """Its period, if it has one. That of a sine follows from `omega`."""
        return 2 * np.pi / abs(self.omega) if self.omega else self.period

    def __call__(self, time: float) -> float:
        return float(self.on_arrays()(np.array(time)))

    def on_arrays(self) -> Callable[[np.ndarray], np.ndarray]:
        once, first, period = self._once(), self._span[0], self.period
        if period is None:
            return once

        def repeated(t: np.ndarray) -> np.ndarray:
            """A time that round-off has put just before a jump counts as the time of that jump."""
            late = t - first + _TIME_ROUND_OFF * np.maximum(np.abs(t), period)
            return once(first + late % period)

        return repeated

    def _once(self) -> Callable[[np.ndarray], np.ndarray]:
        match self.shape:
            case "gaussian":
                return lambda t: np.exp(-(((t - self.center) / self.width).clip(-99, 99) ** 2) / 2)
            case "sine":
                return lambda t: self.offset + np.sin(self.omega * t + self.phase)
            case "ramp":
                return lambda t: ((t - self.start) / (self.stop - self.start)).clip(0, 1)
            case "square":
                return lambda t: 1.0 * ((self.start <= t) & (t < self.stop))
            case "table":
                times, values = np.array(self.times), np.array(self.values)
                return lambda t: np.interp(t, times, values)

    def edges(self) -> list[float]:
        """Times at which a time step should end, such as discontinuities and sharp kinks.

        For a gaussian they are the peak, and four widths to either side. A kink of a table is sharp
        if the change of slope, times the longer of the two intervals beside it, is more than
        `_SHARP_KINK` of the table's peak-to-peak range.
        """
        if self.shape == "gaussian":
            return [self.center - 4 * self.width, self.center, self.center + 4 * self.width]
        if self.shape != "table":
            return [self.start, self.stop] if self.shape in ("ramp", "square") else []
        gaps = np.diff(self.times)
        kinks = np.abs(np.diff(np.diff(self.values) / gaps)) * np.maximum(gaps[1:], gaps[:-1])
        sharp = np.array(self.times[1:-1])[kinks > _SHARP_KINK * np.ptp(self.values)]
        return [self.times[0], *sharp.tolist(), self.times[-1]]

    def in_each_period(self, times: list[float], start: float, end: float, key: str) -> list[float]:
        """These times of its first period, and their images in those from `start` to `end`."""
        if self.period is None or not times:
            return times
        first, last = (math.floor((t - self._span[0]) / self.period) for t in (start, end))
        if (last - first + 1) * len(times) > _MOST_TIMES:
            raise InputError(
                f"system.{key}.envelope.period: {self.period:g} repeats {last - first + 1} times "
                "in the run, and each needs its own time steps; use the envelope's mean instead"
            )
        return np.add.outer(self.period * np.arange(first, last + 2), times).ravel().tolist()


Envelope = Callable[..., Any]


def _read(value: Any) -> Envelope | None:
    if value is None or callable(value):
        return value
    if not isinstance(value, Mapping):
        raise ValueError(
            f"{brief(value)} is no function of time; give one in Python, or a shape such as "
            "{shape: table, times: [0, 1], values: [0, 2]}"
        )
    return read_spec(Pulse, value)


def _write(envelope: Envelope | None) -> Any:
    if isinstance(envelope, Pulse):
        return envelope.model_dump(exclude_unset=True)
    return None if envelope is None else "a Python function"


OptionalEnvelope = Annotated[Any, PlainValidator(_read), PlainSerializer(_write)]


def same_envelope(first: Envelope | None, second: Envelope | None) -> bool:
    return first is second or (type(first) is type(second) and bool(np.all(first == second)))


def with_args(function: Envelope, args: Mapping[str, Any]) -> Envelope:
    """A function of time alone, from QuTiP's `f(t, args)` or `f(t, omega, ...)`."""
    try:
        _, *others = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return function
    takes_any = any(other.kind is other.VAR_KEYWORD for other in others)
    names = [other.name for other in others if other.kind is not other.VAR_POSITIONAL]
    keywords = {name: value for name, value in args.items() if takes_any or name in names}
    second = others[0] if others and others[0].kind <= others[0].POSITIONAL_OR_KEYWORD else None
    if second and not keywords and (second.default is second.empty or second.name == "args"):
        whole = dict(args) if args or second.default is second.empty else second.default
        return lambda time: function(time, whole)
    return (lambda time: function(time, **keywords)) if keywords else function


def sampler(envelope: Envelope | None, key: str) -> Callable[[np.ndarray], np.ndarray]:
    """Gives the envelope's values at an array of times, or says what is wrong with one of them."""
    if isinstance(envelope, Pulse):
        return envelope.on_arrays()
    assert envelope is not None
    function = with_args(envelope, {})

    def value_at(time: float) -> complex:
        try:
            value = function(time)
        except Exception as error:
            raise InputError(
                f"{key} at time {time:g} raised {type(error).__name__}: {error}; it must take any "
                "time of the run, and gets parameters from `evolve(..., args={...})`"
            ) from error
        if isinstance(value, float | int | complex) and abs(value) <= LARGEST_NUMBER:
            return value
        try:
            return to_complex(np.asarray(value).item() * 1)
        except (ValueError, TypeError):
            raise InputError(
                f"{key} at time {time:g}: {brief(value)} is not a finite number; return one"
            ) from None

    return lambda times: np.array([value_at(time) for time in times.tolist()], dtype=complex)
