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

from lightning_oqs.cli.parser import Cli, Parser
from lightning_oqs.cli.picture import draw_system, op_name
from lightning_oqs.cli.small_copy import small_copy
from lightning_oqs.config.settings import Config
from lightning_oqs.errors import InputError, LimitReached, RunError
from lightning_oqs.physics.lattice import Lattice
from lightning_oqs.physics.operations import Operation
from lightning_oqs.physics.system import System
from lightning_oqs.physics.terms import Jump, Term
from lightning_oqs.results.plots import save_png
from lightning_oqs.run import Run
from lightning_oqs.schema import brief, plain
from lightning_oqs.training.time_step import TimeStep

_PICTURE = "lightning-oqs-check.png"
_TRIAL_STEPS = 3
_RELAXATION_TIMES = 10


def check(args: list[str]) -> None:
    """Validate and draw a config, estimate its cost, and compare a small copy with QuTiP."""

    def options(parser: Parser) -> None:
        parser.add_argument("--dry", action="store_true", help="Only validate, describe and draw.")

    cli = Cli(args, "lightning-oqs check", options)
    print(describe(TimeStep(cli.settings, cli.seed)), flush=True)
    folder = Path(cli.config.trainer.default_root_dir or ".").expanduser()
    print(_draw(cli.settings.system, folder / _PICTURE), flush=True)
    if not cli.config.dry:
        with tempfile.TemporaryDirectory() as scratch:
            print(_estimate(cli.settings, cli.seed, Path(scratch) / "trial"), flush=True)
            print(_compare(cli.settings, cli.seed, Path(scratch) / "small"))


def describe(module: TimeStep) -> str:
    config, problem = module.config, module.problem
    system, lattice = config.system, config.system.lattice
    start, end = config.time.start, config.time.end
    goal = f"steady state by {config.steady.method}"
    if end is not None:
        goal = f"dynamics from time {start:g} to {end:g}" if start else f"dynamics to time {end:g}"
    weights = sum(parameter.numel() for parameter in module.state.parameters())
    lines = [
        f"The config is valid: {system.size} spins, {lattice.describe()}, "
        f"{len(lattice.pairs())} bonds.",
        *_describe_positions(lattice),
        *(f"  H: {_describe_term(term, 'strength', lattice)}" for term in system.hamiltonian),
        *(f"  Jump: {_describe_term(jump, 'rate', lattice)}" for jump in system.jumps),
        *(f"  Operation: {_describe_operation(operation)}" for operation in system.operations),
        f"  Start: {brief(plain(system.initial))}",
        f"Task: {goal}.",
        f"Method: {config.solver.method} on the {'table' if config.on_table else 'sampled'} path, "
        f"{problem.povm.name} POVM, {weights} weights, "
        f"{len(problem.symmetries.elements()[1])} symmetries.",
    ]
    return "\n".join(lines)


def _describe_positions(lattice: Lattice) -> list[str]:
    if lattice.positions is None or lattice.size == 1:
        return []
    extent = " x ".join(f"{length:.4g}" for length in np.ptp(lattice.coordinates(), axis=0))
    nearest = _span(np.sort(lattice.distances())[:, 1])
    lines = [f"  Array: it spans {extent}, and an atom's nearest neighbour is {nearest} away."]
    if lattice.bonds is None and (lone := lattice.size - len(np.unique(lattice.pairs()))):
        lines.append(
            f"  Only the closest pairs are bonds, so {lone} atoms have none. Two-site ops without "
            "`power` or `sites`, and `correlation`, leave them out; `bonds` names other pairs."
        )
    return lines


def _describe_term(term: Term | Jump, number: str, lattice: Lattice) -> str:
    parts, placed = [op_name(term)], term.placed(lattice, "")
    if isinstance(term, Jump) and term.is_shared:
        sites = len(term.sites or placed.sites)
        if term.collective:
            parts.append(f"rate {term.rate:g}, collective over {sites} sites")
        else:
            rates = _span(np.linalg.eigvalsh(term.rate_matrix).clip(min=0))
            parts.append(f"a rate matrix over {sites} sites, whose modes have rates {rates}")
    else:
        parts.append(f"{number} {brief(plain(getattr(term, number)))}")
        parts += [f"over distance^{term.power:g}"] if term.power else []
        if isinstance(term, Term) and term.axis:
            parts.append(f"times 1 - 3 cos^2 of the angle to {term.axis}")
        parts.append(f"{len(placed.sites)} placements")
        if placed.sites and (term.power or isinstance(getattr(term, number), list)):
            parts[-1] += f" of size {_span(np.abs(placed.numbers))}"
    parts += [f"times {term.model_dump()['envelope']}"] if term.envelope is not None else []
    return ", ".join(parts)


def _describe_operation(operation: Operation) -> str:
    keys = operation.model_dump(exclude_defaults=True)
    return ", ".join(f"{key} {brief(value)}" for key, value in keys.items())


def _span(values: np.ndarray) -> str:
    return " to ".join(dict.fromkeys(f"{value:.4g}" for value in (values.min(), values.max())))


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
    schedule, seconds = run.module.stepper.schedule, float(np.diff(watch.ends)[-2:].mean())
    if config.time.end is None:
        span = _RELAXATION_TIMES / run.module.problem.generator.decay_rate(0.0)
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
    lines = [
        f"A copy of {size} differs from QuTiP by at most "
        f"{result.summary['exact']['largest_error']:.4f} in sx, sy and sz."
    ]
    if lost := len([*whole.hamiltonian, *whole.jumps]) - len([*part.hamiltonian, *part.jumps]):
        lines.append(f"It lacks {lost} of the terms and jumps, which act only on other sites.")
    return "\n".join(lines + [f"Warning from the copy: {warning}" for warning in result.warnings])
