"""Solve a system in one call."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Never, TypedDict

import numpy as np

from lightning_oqs.config.settings import (
    Config,
    NetworkSettings,
    SolverSettings,
    SteadySettings,
    TimeSettings,
)
from lightning_oqs.errors import InputError, StopRequested, reading, warn
from lightning_oqs.physics.model.system import System, bind_args
from lightning_oqs.physics.observables.observable import Observable
from lightning_oqs.results.result import Result, at_times
from lightning_oqs.run import Run
from lightning_oqs.schema import ROUND_OFF, brief, read_spec, to_list, to_real
from lightning_oqs.training.watchdog import watching_slurm_tasks

Keys = Mapping[str, Any]


class RunKeywords(TypedDict, total=False):
    """The keywords of `steady_state`, for the functions that pass them on to several runs."""

    accuracy: float
    tolerance: float | None
    max_accuracy: float | None
    companion: bool
    exact: bool
    steady: SteadySettings | Keys | None
    time: TimeSettings | Keys | None
    network: NetworkSettings | Keys | None
    solver: SolverSettings | Keys | None
    seed: int
    folder: str | Path | None
    resume: bool
    trainer: Keys | None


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
    """Solve the Lindblad equation in time.

        dρ/dt = -i[H, ρ] + Σ rate · (Γ ρ Γ† - ½{Γ†Γ, ρ})

    The state is `system.initial` at time 0, or at the first of `times` if that is negative. The
    time steps and the computing effort are chosen from the physics.

    Args:
        system: The physics: H, the jumps Γ with their rates, and the initial state.
        times: The end time, for a row at every step; or the times to report, in any spacing.
        observables: What to measure besides the site averages sx, sy and sz.
        keep: Times whose states `Result.state` can load.
        args: For envelopes written as in QuTiP, `f(t, args)` or `f(t, omega)`.
        accuracy: Trades time for error, from 0.01 to 1000. More is slower and closer.
        tolerance: The error to reach in every observable, by runs of ever higher `accuracy`.
        max_accuracy: The budget of `tolerance`, 16 by default.
        companion: Measure the errors by a cheap second run. Without it they are lower bounds.
        exact: Also solve the system with QuTiP, and compare. For up to 10 spins.
        time: For another start or a fixed step, as in `TimeSettings(start=1, step=0.01)`.
        network: A `NetworkSettings`. Like the other settings, it may be a dict of its keys.
        solver: A `SolverSettings`, for how a step is solved.
        seed: Fixes all random numbers.
        folder: For the results and checkpoints. By default a new one under `checkpoints/`.
        resume: Continue the run in `folder`, or start it if there is none.
        trainer: Arguments of Lightning's `Trainer`. `{"logger": True}` turns W&B on.
        other: Any other keyword raises an error that suggests the nearest valid one.

    Returns:
        A `Result` with each observable and its error at each time. Its `warnings` are also
        raised as Python warnings.

    Raises:
        InputError: For an argument that cannot be used, before any work is done.
        RunError: If the run cannot reach its end. Its finished steps are saved.

    Example:
        >>> import lightning_oqs as oqs
        >>> atom = oqs.System(lattice={"shape": [1]}, jumps={"op": "-", "rate": 1}, initial="up")
        >>> result = oqs.evolve(atom, [0, 0.1])
        >>> result.values["sz"].round(2)  # 2 exp(-t) - 1
        array([1.  , 0.81])
    """
    times = to_list(times)
    outputs = read_times(times, "times") if isinstance(times, list) else []
    span = {"end": outputs[-1] if outputs else times, "outputs": outputs, "keep": keep}
    given, system = time_keys(time, "`times` or `keep`"), with_args(system, args)
    keys: dict[str, Any] = {"observables": observables, "accuracy": accuracy, "exact": exact}
    keys |= {"tolerance": tolerance, "max_accuracy": max_accuracy, "companion": companion}
    keys |= {"time": {"start": min([0.0, *outputs]), **given, **span}}
    keys |= {"system": system, "task": "dynamics", "network": network, "solver": solver}
    result = _solve(keys, other, seed, folder, resume, trainer)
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
    """Find the steady state that the initial state leads to.

        0 = -i[H, ρ] + Σ rate · (Γ ρ Γ† - ½{Γ†Γ, ρ})

    By default the state is evolved for longer than the system's longest relaxation time, and then
    until the observables stop changing. Under periodic envelopes the state ends in a cycle.

    Args:
        system: The physics. Its terms must be constant or periodic, and a jump must have a
            positive rate.
        observables: What to measure besides the site averages sx, sy and sz.
        accuracy: Trades time for error, from 0.01 to 1000. More is slower and closer.
        tolerance: The error to reach in every observable, by runs of ever higher `accuracy`.
        max_accuracy: The budget of `tolerance`, 16 by default.
        companion: Measure the errors by a cheap second run. Without it they are lower bounds.
        exact: Also solve the system with QuTiP, and compare. For up to 10 spins.
        steady: A `SteadySettings`, for the method and when it ends.
        time: For a fixed step, as in `TimeSettings(step=0.01)`.
        network: A `NetworkSettings`. Like the other settings, it may be a dict of its keys.
        solver: A `SolverSettings`, for how a step is solved.
        seed: Fixes all random numbers.
        folder: For the results and checkpoints. By default a new one under `checkpoints/`.
        resume: Continue the run in `folder`, or start it if there is none.
        trainer: Arguments of Lightning's `Trainer`. `{"logger": True}` turns W&B on.
        other: Any other keyword raises an error that suggests the nearest valid one.

    Returns:
        A `Result` whose `final` holds the steady values with their errors, and whose `values`
        show the approach to them. For a periodic system `final` holds the means over a period, and
        `cycle()` the curves. If the search has not converged, a warning says so.

    Raises:
        InputError: For an argument that cannot be used, before any work is done.
        RunError: If the run cannot reach its end. Its finished steps are saved.

    Example:
        >>> import lightning_oqs as oqs
        >>> drive, decay = oqs.Term(op="X", strength=0.5), oqs.Jump(op="-", rate=1.0)
        >>> atom = oqs.System(lattice={"shape": [1]}, hamiltonian=drive, jumps=decay, initial="-z")
        >>> value, error = oqs.steady_state(atom, accuracy=0.1).final["sz"]
        >>> round(value, 1)  # -1/3
        -0.3
    """
    keys: dict[str, Any] = {"observables": observables, "accuracy": accuracy, "exact": exact}
    keys |= {"tolerance": tolerance, "max_accuracy": max_accuracy, "companion": companion}
    keys |= {"steady": steady, "time": time, "network": network, "solver": solver}
    keys |= {"system": system, "task": "steady_state"}
    return _solve(keys, other, seed, folder, resume, trainer)


def time_keys(time: TimeSettings | Keys | None, arguments: str) -> dict[str, Any]:
    """The keyword `time` as a dict. It must leave the times themselves to the named `arguments`."""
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
    """Rising times. One may be repeated, as where two grids are joined."""
    with reading(key):
        outputs = [to_real(time) for time in times]
    if not outputs:
        raise InputError(f"{key}: [] is empty; give one or more rising times")
    for k in np.flatnonzero(np.diff(outputs) < -ROUND_OFF * np.abs(outputs).max())[:1]:
        raise InputError(
            f"{key}[{k + 1}]: {outputs[k + 1]:g} comes after {outputs[k]:g}; give rising times"
        )
    return outputs


def trainer_arguments(
    folder: str | Path | None, resume: bool, trainer: Keys | None
) -> dict[str, Any]:
    """The arguments of Lightning's `Trainer`, from the keywords of the Python API."""
    if resume and folder is None:
        raise InputError("resume: it needs the run's `folder`")
    return {"logger": False, "default_root_dir": folder, **(trainer or {})}


@contextlib.contextmanager
def advising_on_interrupt(advice: str) -> Iterator[None]:
    """Add the `advice` on how to continue to a signal or a Ctrl-C that ends the block."""
    try:
        yield
    except (StopRequested, KeyboardInterrupt) as stop:
        stop.add_note(f"Every finished step is saved. {advice}")
        raise


def _solve(
    keys: Keys,
    other: Keys,
    seed: int,
    folder: str | Path | None,
    resume: bool,
    trainer: Keys | None,
) -> Result:
    """`other` is validated with the `keys`, so that a whole config can be unpacked as keywords."""
    given = {key: value for key, value in keys.items() if value is not None}
    config = read_spec(Config, {**other, **given})
    arguments = trainer_arguments(folder, resume, trainer)
    with watching_slurm_tasks():
        run = Run(config, seed, "last" if resume else None, arguments)
        keywords = f"folder={str(run.folder.path)!r}, resume=True"
        with advising_on_interrupt(f"To continue, repeat the call with `{keywords}`."):
            result = run.fit()
    if result is None:
        raise SystemExit(0)  # Only the first rank of a script under DDP continues.
    warn(*result.warnings, depth=2)
    return result
