"""The points of a sweep: their configs, their folders, and the job that each belongs to."""

import itertools
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lightning_oqs.config.settings import Config
from lightning_oqs.errors import InputError
from lightning_oqs.schema import Spec, as_many, brief, read_spec, to_integer, to_real

# A key may not hold characters that begin a formula in a spreadsheet or a plot's label, such as =
# and $. Nor may it hold a minus sign, which would be dropped from an index.
_KEY = re.compile(r"""[\w.\[\]'"/: ]+""", re.ASCII)

Values = Mapping[str, Sequence[float] | np.ndarray]
Sizes = Sequence[int | Sequence[int | str]]
Job = tuple[int, int] | str | None


class Point(NamedTuple):
    """One run of a sweep.

    Attributes:
        keys: The parameters that each run scans, and the keys of the config that are swept.
        labels: Its first columns in the table: those keys, and any `size`, `spins` and `leg`.
        folder: Its folder, relative to that of the sweep.
        line: The number of its line: the points that differ only in the first key. Within a line,
            a steady state may start from the one before it.
        is_in_loop: Whether its line goes forth and back, as a hysteresis loop.
    """

    config: Config
    keys: list[str]
    labels: dict[str, Any]
    folder: Path
    line: int
    is_in_loop: bool


def plan(config: Config, values: Values, sizes: Sizes, back: bool) -> list[Point]:
    """All points, in their order. Every config is checked here, before any run starts."""
    if not isinstance(values, Mapping) or len(values) > 2 or not (values or as_many(sizes)):
        raise InputError(
            f"values: {brief(values)} must map one or two keys to their numbers, as in "
            "{'system.hamiltonian[1].strength': [0.5, 1]}; or give `sizes` alone"
        )
    if back and (config.task != "steady_state" or not values):
        raise InputError("back: only a sweep of a key in a steady state has hysteresis; remove it")
    if len({tuple(_parts_of(key)) for key in values}) < len(values):
        raise InputError(f"key: {' and '.join(values)} name the same number; change one")
    if len(keys := [*config.system.family().scanned, *values]) > 2:
        raise InputError(
            f"values: a sweep's table has up to two axes, and {', '.join(keys)} are scanned or "
            "swept; fix one, or make a run for each of its values"
        )
    axes = [[(key, value) for value in _numbers(key, given)] for key, given in values.items()]
    first, second, *_ = *axes, [None], [None]
    legs = [("value", "forth", one) for one in first]
    legs += [("back", "back", one) for one in first[-2::-1] if back]
    points = []
    for line, (shape, outer) in enumerate(itertools.product(_shapes(config, sizes), second)):
        size = "x".join(map(str, shape or ()))
        folder = Path(f"size={size}" if shape else "", f"value2={outer[1]:.12g}" if outer else "")
        for prefix, leg, inner in legs:
            changes = dict(filter(None, (inner, outer)))
            data = config if shape is None else _with(config, "system.lattice.shape", shape)
            for key, value in changes.items():
                data = _with(data, key, value)
            own = read_spec(Config, data)
            labels = changes | ({"size": size, "spins": own.system.size} if shape else {})
            labels |= {"leg": leg} if back else {}
            name = f"{prefix}={inner[1]:.12g}" if inner else ""
            points.append(Point(own, keys, labels, folder / name, line, back))
    return points


def share_of(points: list[Point], job: Job) -> list[Point]:
    """The points of job i of n, dealt out in turn so that each job gets all sizes.

    A hysteresis loop goes to one job as a whole.
    """
    if job is None:
        return points
    try:
        number, count = map(to_integer, job.split("/") if isinstance(job, str) else job)
    except (TypeError, ValueError):
        number = count = 0
    if not 1 <= number <= count:
        raise InputError(f"job: {brief(job)} names no job; number them from 1, as in 2/8")
    turns = (point.line if point.is_in_loop else k for k, point in enumerate(points))
    return [p for p, turn in zip(points, turns, strict=True) if turn % count == number - 1]


def _numbers(key: str, given: Any) -> list[float]:
    try:
        numbers = [to_real(value) for value in as_many(given)]
    except ValueError:
        numbers = []
    if not numbers or len({f"{number:.12g}" for number in numbers}) < len(numbers):
        raise InputError(f"values: {brief(given)} for {key} is not a list of distinct numbers")
    return numbers


def _shapes(config: Config, sizes: Sizes) -> Sequence[list[int] | None]:
    """A single number is the length of every axis. None stands for the config's own shape."""
    if not as_many(sizes):
        return [None]
    if not (axes := len(config.system.lattice.shape)):
        raise InputError(f"sizes: {brief(sizes)} needs a lattice with a `shape`; remove it")
    try:
        shapes = [[to_integer(length) for length in as_many(size)] for size in as_many(sizes)]
    except ValueError as error:
        raise InputError(f"sizes: {error}; give lengths such as 4, or shapes such as 3x4") from None
    shapes = [shape * axes if len(shape) == 1 else shape for shape in shapes]
    if len(set(map(tuple, shapes))) < len(shapes):
        raise InputError(f"sizes: {brief(sizes)} names a size twice; name each once")
    return shapes


def _parts_of(key: Any) -> list[str | int]:
    if not (isinstance(key, str) and _KEY.fullmatch(key) and re.search(r"\w", key)):
        raise InputError(
            f"key: {brief(key)} is not the name of a key; use only names joined by dots, and "
            "indices from 0 in brackets, as in 'system.hamiltonian[1].strength'"
        )
    return [int(part) if part.isdigit() else part for part in re.findall(r"\w+", key)]


def _with(config: Any, key: str, value: Any) -> Any:
    """A copy with `key` set to `value`. The sections that hold it become dicts, to be validated."""

    def replaced(section: Any, parts: list[Any]) -> Any:
        if not parts:
            kind = list if isinstance(value, list) else int | float | complex | None
            if not isinstance(section, kind):
                raise TypeError
            return value
        section = dict(section) if isinstance(section, Spec) else section.copy()
        section[parts[0]] = replaced(section[parts[0]], parts[1:])
        return section

    parts = _parts_of(key)
    try:
        return replaced(config, parts)
    except (AttributeError, LookupError, TypeError):
        raise InputError(
            f"key: {key} is no number in the config; write 'system.hamiltonian[1].strength'"
        ) from None
