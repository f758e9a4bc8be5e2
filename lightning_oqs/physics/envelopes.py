"""Functions of time that multiply a strength or a rate."""

import math
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import PlainSerializer, PlainValidator, model_validator

from lightning_oqs.errors import InputError
from lightning_oqs.schema import Lowered, Many, Positive, Real, Spec, read_spec, to_real

_KEYS = {
    "gaussian": ({"center", "width"}, set()),
    "sine": ({"omega"}, {"phase", "offset"}),
    "ramp": ({"start", "stop"}, set()),
    "square": ({"start", "stop"}, set()),
    "table": ({"times", "values"}, set[str]()),
}


class Pulse(Spec):
    """A named shape in time, with only the keys that the shape uses."""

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
        return self

    def __call__(self, time: float) -> float:
        match self.shape:
            case "gaussian":
                return math.exp(-0.5 * min(abs(time - self.center) / self.width, 100) ** 2)
            case "sine":
                return self.offset + math.sin(self.omega * time + self.phase)
            case "ramp":
                return min(max((time - self.start) / (self.stop - self.start), 0.0), 1.0)
            case "square":
                return float(self.start <= time < self.stop)
            case "table":
                return float(np.interp(time, self.times, self.values))

    def landmarks(self) -> list[float]:
        """Times that no step may jump over: kinks, edges and the reach of a narrow peak."""
        if self.shape == "gaussian":
            return [self.center - 4 * self.width, self.center, self.center + 4 * self.width]
        return [self.start, self.stop] if self.shape in ("ramp", "square") else self.times


Envelope = Callable[[float], float]


def _read(value: Any) -> Envelope | None:
    return value if value is None or callable(value) else read_spec(Pulse, value)


def _write(envelope: Envelope | None) -> Any:
    if isinstance(envelope, Pulse):
        return envelope.model_dump(exclude_unset=True)
    return envelope and "a Python function"


OptionalEnvelope = Annotated[Any, PlainValidator(_read), PlainSerializer(_write)]


def evaluate(envelope: Envelope | None, time: float, key: str, is_rate: bool) -> float:
    """The envelope's value, which must be real, finite and, for a rate, not negative."""
    if envelope is None:
        return 1.0
    raw = envelope(time)
    try:
        value = to_real(np.asarray(raw).item())
    except ValueError as error:
        raise InputError(f"{key}.envelope at time {time:g}: {error}") from None
    if is_rate and value < -1e-12:
        raise InputError(f"{key}.envelope is {value:g} at time {time:g}; keep a rate at or above 0")
    return value
