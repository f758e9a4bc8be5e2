"""Solve a system in one call."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lightning_oqs.errors import InputError
from lightning_oqs.front.job import Job
from lightning_oqs.front.result import Result, at_times
from lightning_oqs.physics.observables import Observable
from lightning_oqs.physics.system import System
from lightning_oqs.schema import read_spec, to_list
from lightning_oqs.training.settings import Config


def evolve(
    system: System,
    times: float | Sequence[float] | np.ndarray,
    observables: Sequence[Observable] = (),
    *,
    keep: Sequence[float] = (),
    seed: int = 0,
    folder: str | Path | None = None,
    resume: bool = False,
    trainer: dict[str, Any] | None = None,
    **settings: Any,
) -> Result:
    """Solve the Lindblad equation from time 0.

    Args:
        system: The physics.
        times: The end time, for a row at every step; or the times to report, in any spacing.
        observables: What to measure besides sx, sy and sz.
        keep: Times whose states `Result.state` can load.
        seed: Fixes all random numbers.
        folder: For the results and checkpoints. By default a new one under `checkpoints/`.
        resume: Continue the run in `folder`.
        trainer: Arguments of Lightning's `Trainer`. `{"logger": True}` turns W&B on.
        settings: Other keys of a config: `accuracy`, `exact`, `network`, `solver`, `time`.
    """
    listed = isinstance(to_list(times), list)
    outputs = list(to_list(times)) if listed else []
    if listed and not (outputs and (np.diff(outputs) > 0).all()):
        raise InputError(f"times: {outputs} must be one or more rising times")
    time = {"end": outputs[-1] if listed else times, "outputs": outputs, "keep": keep}
    if clash := time.keys() & settings.get("time", {}):
        raise InputError(f"time.{min(clash)}: pass it as the argument `times` or `keep`")
    settings |= {"task": "dynamics", "time": time | settings.get("time", {})}
    result = _solve(system, observables, seed, folder, resume, trainer, settings)
    return at_times(result, np.array(outputs)) if listed else result


def steady_state(
    system: System,
    observables: Sequence[Observable] = (),
    *,
    seed: int = 0,
    folder: str | Path | None = None,
    resume: bool = False,
    trainer: dict[str, Any] | None = None,
    **settings: Any,
) -> Result:
    """Find the steady state that the initial state leads to. `Result.final` holds its values.

    The arguments are those of `evolve`, and `settings` also takes `steady`.
    """
    return _solve(
        system, observables, seed, folder, resume, trainer, settings | {"task": "steady_state"}
    )


def _solve(
    system: System,
    observables: Sequence[Observable],
    seed: int,
    folder: str | Path | None,
    resume: bool,
    trainer: dict[str, Any] | None,
    settings: dict[str, Any],
) -> Result:
    config = read_spec(Config, {"system": system, "observables": observables, **settings})
    if resume and folder is None:
        raise InputError("resume: it needs the run's `folder`")
    arguments = {"logger": False, "default_root_dir": folder, **(trainer or {})}
    result = Job(config, seed, "last" if resume else None, arguments).run()
    if result is None:
        raise SystemExit(0)  # Only the first rank of a script under DDP goes on.
    for message in result.warnings:
        warnings.warn(message, stacklevel=3)
    return result
