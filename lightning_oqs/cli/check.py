"""The command that tries a config before a long run."""

import contextlib
import math
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from pytorch_lightning import Callback, LightningModule, Trainer

from lightning_oqs.cli.parser import Cli
from lightning_oqs.cli.small_copy import small_copy
from lightning_oqs.config.settings import Config
from lightning_oqs.errors import InputError, LimitReached, RunError
from lightning_oqs.physics.model.description import describe_lattice
from lightning_oqs.physics.model.system import System
from lightning_oqs.physics.observables.standard import standard_columns
from lightning_oqs.results.plotting.plots import save_png
from lightning_oqs.results.plotting.system_picture import draw_system
from lightning_oqs.run import Run
from lightning_oqs.training.time_step import TimeStep

_PICTURE = "lightning-oqs-check.png"
_TRIAL_STEPS = 3
_LEAST_PERIODS = 4
_RELAXATION_TIMES = 10


def check(args: list[str]) -> None:
    cli = Cli(args, "check")
    print(describe(TimeStep(cli.settings, cli.seed)), flush=True)
    folder = Path(cli.config.trainer.default_root_dir or ".").expanduser()
    print(_draw(cli.settings.system, folder / _PICTURE), flush=True)
    if not cli.config.dry:
        with tempfile.TemporaryDirectory() as scratch:
            print(_estimate(cli.settings, cli.seed, Path(scratch) / "trial"), flush=True)
            print(_compare(cli.settings, cli.seed, Path(scratch) / "small"))


def describe(module: TimeStep) -> str:
    config, problem = module.config, module.problem
    system = config.system
    start, end = config.time.start, config.time.end
    goal = f"steady state by {config.steady.method}"
    if period := problem.equation.model.survey.period:
        goal += f", as a cycle of the period {period:g}"
    if end is not None:
        goal = f"dynamics from time {start:g} to {end:g}" if start else f"dynamics to time {end:g}"
    weights = sum(parameter.numel() for parameter in module.state.parameters())
    lines = [
        f"The config is valid: {describe_lattice(system.lattice, system.space)}.",
        *(f"  {part}: {text}" for part, text in system.parts_in_words()),
        f"Task: {goal}.",
        f"Method: {config.solver.method} on the {'table' if config.on_table else 'sampled'} path, "
        f"{problem.povm.name} POVM, {weights} weights, "
        f"{len(problem.equation.symmetries.elements()[1])} symmetries.",
        "The plan:",
        *(f"  {title}: {reason}" for title, reason in problem.plan.reasons),
    ]
    return "\n".join(lines)


def _draw(system: System, path: Path) -> str:
    try:
        save_png(draw_system(system), path)
    except RunError as error:
        return f"No picture: {error}, or name another as --trainer.default_root_dir."
    return f"The sites and their couplings are drawn in {path}"


class _Stopwatch(Callback):
    def __init__(self) -> None:
        self.ends: list[float] = []

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.ends.append(time.perf_counter())


def _quiet(folder: Path, **arguments: Any) -> dict[str, Any]:
    return {"default_root_dir": folder, "logger": False, "enable_progress_bar": False, **arguments}


def _estimate(config: Config, seed: int, folder: Path) -> str:
    """Time the first real steps."""
    watch, trial = _Stopwatch(), config.model_copy(update={"exact": False, "tolerance": None})
    run = Run(trial, seed, None, _quiet(folder, max_epochs=1 + _TRIAL_STEPS, callbacks=[watch]))
    with contextlib.suppress(LimitReached):
        run.fit()
    schedule, seconds = run.module.integrator.schedule, float(np.diff(watch.ends)[-2:].mean())
    if config.time.end is None:
        equation = run.module.problem.equation
        span = _RELAXATION_TIMES / equation.generator.steady_decay_rate
        span = max(span, _LEAST_PERIODS * (equation.model.survey.period or 0.0))
    else:
        span = config.time.end - config.time.start
    steps = max(len(watch.ends) - 1, schedule.count_steps(span))
    return (
        f"Cost: {seconds:.2g} s per step on {run.trainer.strategy.root_device}, "
        f"and roughly {steps} steps: {math.ceil(seconds * steps / 60)} min. "
        f"Memory: {_peak_memory()}."
    )


def _peak_memory() -> str:
    if sys.platform == "win32":
        return "not measured on Windows"
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return f"{peak / (1e9 if sys.platform == 'darwin' else 1e6):.1f} GB"


def _compare(config: Config, seed: int, folder: Path) -> str:
    try:
        small = small_copy(config)
    except InputError as error:
        return f"No small copy is compared with QuTiP: {str(error).splitlines()[0]}."
    result = Run(small, seed, None, _quiet(folder)).fit()
    assert result is not None
    whole, part = config.system, small.system
    size = f"shape {part.lattice.shape}" if part.lattice.is_box else f"{part.size} sites"
    exact, names = result.summary["exact"], [one.name for one in small.observables]
    compared = [*names, *standard_columns(part.space)]
    lines = [
        f"A copy of {size} differs from QuTiP by at most {exact['largest_error']:.4f} in "
        f"{', '.join(compared[:-1])} and {compared[-1]}. "
        f"The largest difference is in its column {exact['largest_error_in']}."
    ]
    if members := exact.get("members"):
        lines.append(f"That is the worst of {len(members)} members of its family.")
    if absent := [one.name for one in config.observables if one.name not in names]:
        lines.append(f"Not compared, since the copy cannot measure them: {', '.join(absent)}.")
    if lost := len([*whole.hamiltonian, *whole.jumps]) - len([*part.hamiltonian, *part.jumps]):
        lines.append(f"It lacks {lost} of the terms and jumps, which act only on other sites.")
    return "\n".join(lines + [f"Warning from the copy: {warning}" for warning in result.warnings])
