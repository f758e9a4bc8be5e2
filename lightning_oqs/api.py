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
from lightning_oqs.physics.system import System
from lightning_oqs.results.result import Result, at_times
from lightning_oqs.run import Run
from lightning_oqs.schema import brief, read_spec, to_list
from lightning_oqs.training.watchdog import watching_slurm_tasks

Keys = Mapping[str, Any]


def evolve(
    system: System,
    times: float | Sequence[float] | np.ndarray,
    observables: Sequence[Observable] = (),
    *,
    keep: Sequence[float] = (),
    accuracy: float = 1.0,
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
    """Solve the Lindblad equation from time 0.

    Args:
        system: The physics.
        times: The end time, for a row at every step; or the times to report, in any spacing.
        observables: What to measure besides sx, sy and sz.
        keep: Times whose states `Result.state` can load.
        accuracy: Trades time for error. More is slower and closer.
        exact: Also solve the system with QuTiP, and compare.
        time: For a fixed step, as in `TimeSettings(step=0.01)`.
        network: The ansatz. Like the other settings, this may also be a mapping of its keys.
        solver: How a step is solved.
        seed: Fixes all random numbers.
        folder: For the results and checkpoints. By default a new one under `checkpoints/`.
        resume: Continue the run in `folder`.
        trainer: Arguments of Lightning's `Trainer`. `{"logger": True}` turns W&B on.
        other: A misspelt keyword is answered with the nearest right one.
    """
    listed = isinstance(to_list(times), list)
    outputs = list(to_list(times)) if listed else []
    if listed and not (outputs and (np.diff(outputs) > 0).all()):
        raise InputError(f"times: {outputs} must be one or more rising times")
    span = {"end": outputs[-1] if listed else times, "outputs": outputs, "keep": keep}
    given = time.model_dump(exclude_defaults=True) if isinstance(time, TimeSettings) else time or {}
    if not isinstance(given, Mapping):
        raise InputError(f"time: {brief(time)} must be a mapping, as in {{'step': 0.01}}")
    if clash := span.keys() & given:
        raise InputError(f"time.{min(clash)}: pass it as the argument `times` or `keep`")
    sections = {"time": {**span, **given}, "network": network, "solver": solver}
    config = _config("dynamics", system, observables, accuracy, exact, sections, other)
    result = _solve(config, seed, folder, resume, trainer)
    return at_times(result, np.array(outputs)) if listed else result


def steady_state(
    system: System,
    observables: Sequence[Observable] = (),
    *,
    accuracy: float = 1.0,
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
    sections = {"steady": steady, "time": time, "network": network, "solver": solver}
    config = _config("steady_state", system, observables, accuracy, exact, sections, other)
    return _solve(config, seed, folder, resume, trainer)


def _config(
    task: Literal["dynamics", "steady_state"],
    system: System,
    observables: Sequence[Observable],
    accuracy: float,
    exact: bool,
    sections: Keys,
    other: Keys,
) -> Config:
    """`other` passes through the schema, so that the keys of a whole config can be unpacked."""
    keys = {"system": system, "observables": observables, "accuracy": accuracy, "exact": exact}
    given = {key: section for key, section in sections.items() if section is not None}
    return read_spec(Config, {**keys, **given, **other, "task": task})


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
