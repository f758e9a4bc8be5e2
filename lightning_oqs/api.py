"""Solve a system in one call."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Never

import numpy as np

from lightning_oqs.config.settings import (
    Config,
    NetworkSettings,
    SolverSettings,
    SteadySettings,
    TimeSettings,
)
from lightning_oqs.errors import InputError
from lightning_oqs.physics.observables import Observable
from lightning_oqs.physics.system import System, bind_args
from lightning_oqs.results.result import Result, at_times
from lightning_oqs.run import Run
from lightning_oqs.schema import ROUND_OFF, brief, read_spec, to_list, to_real
from lightning_oqs.training.watchdog import watching_slurm_tasks

Keys = Mapping[str, Any]


def evolve(
    system: System,
    times: float | Sequence[float] | np.ndarray,
    observables: Observable | Sequence[Observable] = (),
    *,
    keep: float | Sequence[float] = (),
    args: Keys | None = None,
    accuracy: float = 1.0,
    tolerance: float | None = None,
    max_accuracy: float | None = None,
    companion: bool = True,
    exact: bool = False,
    time: TimeSettings | Keys | None = None,
    network: NetworkSettings | Keys | None = None,
    solver: SolverSettings | Keys | None = None,
    seed: int = 0,
    folder: str | Path | None = None,
    resume: bool = False,
    trainer: Keys | None = None,
    **other: Never,
) -> Result:
    """Solve the Lindblad equation from time 0, or from the first of `times` if that is negative.

    Args:
        system: The physics.
        times: The end time, for a row at every step; or the times to report, in any spacing.
        observables: What to measure besides sx, sy and sz.
        keep: Times whose states `Result.state` can load.
        args: For envelopes written as in QuTiP, `f(t, args)` or `f(t, omega)`.
        accuracy: Trades time for error. More is slower and closer.
        tolerance: The error to reach in every observable, by runs of ever higher `accuracy`.
        max_accuracy: The budget of `tolerance`, 16 by default.
        companion: Measure the errors by a cheap second run.
        exact: Also solve the system with QuTiP, and compare.
        time: For another start or a fixed step, as in `TimeSettings(start=1, step=0.01)`.
        network: The ansatz. Like the other settings, this may also be a mapping of its keys.
        solver: How a step is solved.
        seed: Fixes all random numbers.
        folder: For the results and checkpoints. By default a new one under `checkpoints/`.
        resume: Continue the run in `folder`.
        trainer: Arguments of Lightning's `Trainer`. `{"logger": True}` turns W&B on.
        other: A misspelt keyword is answered with the nearest right one.
    """
    times = to_list(times)
    outputs = read_times(times, "times") if isinstance(times, list) else []
    span = {"end": outputs[-1] if outputs else times, "outputs": outputs, "keep": keep}
    given, system = time_keys(time, "`times` or `keep`"), with_args(system, args)
    start = {"start": min([0.0, *outputs])}
    keys: dict[str, Any] = {"observables": observables, "accuracy": accuracy, "exact": exact}
    keys |= {"tolerance": tolerance, "max_accuracy": max_accuracy, "companion": companion}
    keys |= {"time": {**start, **given, **span}, "network": network, "solver": solver}
    result = _solve(_config("dynamics", system, keys, other), seed, folder, resume, trainer)
    return at_times(result, np.array(outputs)) if outputs else result


def steady_state(
    system: System,
    observables: Observable | Sequence[Observable] = (),
    *,
    accuracy: float = 1.0,
    tolerance: float | None = None,
    max_accuracy: float | None = None,
    companion: bool = True,
    exact: bool = False,
    steady: SteadySettings | Keys | None = None,
    time: TimeSettings | Keys | None = None,
    network: NetworkSettings | Keys | None = None,
    solver: SolverSettings | Keys | None = None,
    seed: int = 0,
    folder: str | Path | None = None,
    resume: bool = False,
    trainer: Keys | None = None,
    **other: Never,
) -> Result:
    """Find the steady state that the initial state leads to. `Result.final` holds its values.

    `steady` chooses the method and when it ends. The other arguments are those of `evolve`.
    """
    keys: dict[str, Any] = {"observables": observables, "accuracy": accuracy, "exact": exact}
    keys |= {"tolerance": tolerance, "max_accuracy": max_accuracy, "companion": companion}
    keys |= {"steady": steady, "time": time, "network": network, "solver": solver}
    return _solve(_config("steady_state", system, keys, other), seed, folder, resume, trainer)


def time_keys(time: TimeSettings | Keys | None, arguments: str) -> dict[str, Any]:
    """The keys of the keyword `time`, which leaves the span to other `arguments`."""
    given = time.model_dump(exclude_unset=True) if isinstance(time, TimeSettings) else time or {}
    if not isinstance(given, Mapping):
        raise InputError(f"time: {brief(time)} must be a mapping, as in {{'step': 0.01}}")
    if clash := [key for key in ("end", "outputs", "keep") if given.get(key) not in (None, [])]:
        raise InputError(f"time.{min(clash)}: pass it as the argument {arguments}")
    return dict(given)


def with_args(system: System, args: Keys | None) -> System:
    if args is None:
        return system
    if not isinstance(args, Mapping):
        raise InputError(f"args: {brief(args)} must be a mapping, as in {{'omega': 2}}")
    return bind_args(read_spec(System, system), args)


def read_times(times: list[Any], key: str) -> list[float]:
    """A time may be repeated, as where two grids are joined."""
    try:
        outputs = [to_real(time) for time in times]
    except ValueError as error:
        raise InputError(f"{key}: {error}") from None
    if not outputs:
        raise InputError(f"{key}: [] is empty; give one or more rising times")
    for k in np.flatnonzero(np.diff(outputs) < -ROUND_OFF * np.abs(outputs).max())[:1]:
        raise InputError(
            f"{key}[{k + 1}]: {outputs[k + 1]:g} comes after {outputs[k]:g}; give rising times"
        )
    return outputs


def _config(
    task: Literal["dynamics", "steady_state"], system: System, keys: Keys, other: Keys
) -> Config:
    """`other` passes through the schema, so that the keys of a whole config can be unpacked."""
    given = {key: value for key, value in keys.items() if value is not None}
    return read_spec(Config, {"system": system, **given, **other, "task": task})


def _solve(
    config: Config, seed: int, folder: str | Path | None, resume: bool, trainer: Keys | None
) -> Result:
    if resume and folder is None:
        raise InputError("resume: it needs the run's `folder`")
    arguments = {"logger": False, "default_root_dir": folder, **(trainer or {})}
    with watching_slurm_tasks():
        result = Run(config, seed, "last" if resume else None, arguments).fit()
    if result is None:
        raise SystemExit(0)  # Only the first rank of a script under DDP goes on.
    for message in result.warnings:
        warnings.warn(message, stacklevel=3)
    return result
