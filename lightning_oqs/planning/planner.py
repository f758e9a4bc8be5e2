"""Makes the plan of a run, and the cheaper plan of its companion."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lightning_oqs.config.settings import Config, NetworkSettings, SolverSettings
from lightning_oqs.equation import Equation, Model
from lightning_oqs.networks.lattice import HEAD_WIDTH
from lightning_oqs.physics.sites.povm import Povm
from lightning_oqs.planning import representation
from lightning_oqs.planning.budget import LEAST_SAMPLES, choose_budget, work_at
from lightning_oqs.planning.effort import choose_effort
from lightning_oqs.planning.gauge import choose_gauge
from lightning_oqs.planning.inputs import choose_inputs
from lightning_oqs.planning.measurement import choose_measurement
from lightning_oqs.planning.memory import needs_of_system, refuse_if_too_large
from lightning_oqs.planning.network import choose_architecture, choose_layout, is_irregular
from lightning_oqs.planning.plan import Plan
from lightning_oqs.planning.steps import Method, choose_steps
from lightning_oqs.planning.stored import StoredState
from lightning_oqs.planning.targets import choose_targets
from lightning_oqs.planning.window import choose_window


@dataclass(frozen=True)
class CompanionSettings:
    """Factors on the run's choices, such that each kind of error about doubles.

    They were chosen with `benchmarks/calibration.py`. With a quarter of the samples, the single
    sites of a disordered lattice were five times worse, and the correlations of a chain only twice.

    Attributes:
        work: On the work of a step.
        accuracy_of_steps: On the accuracy that sets the length of the steps.
        width: On the width of the network.
    """

    work: float = 0.5
    accuracy_of_steps: float = 0.25
    width: float = 0.75


COMPANION = CompanionSettings()


def make_plan(config: Config, method: Method, stored: StoredState | None) -> tuple[Plan, Equation]:
    """The plan of a run with the step solver `method`, and the equation in the plan's POVM."""
    model, reasons = Model.of(config), {"Path": representation.explain_path(config)}
    is_rotating, reasons["Frame"] = representation.choose_frame(config, model)
    # The memory is checked before L is built, and therefore for the wider of the two networks.
    widest = choose_architecture(config, Povm("cube"), stored, irregular=True)[0]
    refuse_if_too_large(memory := needs_of_system(config, model.drives, widest.width))
    povm, reasons["POVM"] = _povm(config, model, method, stored, is_rotating)
    equation = Equation(model, povm, widest.strings)
    if (gauge := None if stored else choose_gauge(config, equation)) is not None:
        reasons["Frame"] += " But each site has a phase that makes its collective decay real."
    equation = equation.for_state(stored.saved if stored else None, model, is_rotating, gauge)
    plan = _complete(config, method, equation, stored, reasons, run=None)
    warnings = list(plan.warnings)
    if stored and not stored.is_resumed:
        warnings += representation.warnings_on_stored_povm(config, equation, stored.network)
    return replace(plan, memory=tuple(memory), warnings=tuple(warnings)), equation


def cheaper_plan(
    config: Config,
    run: Plan,
    equation: Equation,
    method: Method,
    stored: StoredState | None,
    has_own_start: bool,
) -> tuple[Plan, Equation]:
    """The plan of the companion of the `run` that solves `equation`.

    The companion has fewer samples and updates, a narrower network and longer steps. So
    each source of error shows in the difference between the two. One that starts
    from a `stored` network keeps its POVM, and never makes it smaller. `has_own_start` tells
    whether its trajectory began in the config's initial state, and not as a copy of a network.
    """
    shares_povm = config.solver.method == "regression" and not stored
    config, model = _cheaper_settings(config, run, equation), equation.model
    model = model if has_own_start else model._replace(factors=[])
    povm, reason = equation.povm, "That of the run."
    if not shares_povm:
        povm, reason = _povm(config, model, method, stored, run.is_rotating)
    strings = (stored.architecture if stored else config.network).strings
    theirs = run.architecture
    if (povm.name, povm.stretch, strings) != (theirs.povm, theirs.stretch, theirs.strings):
        equation = Equation(model, povm, strings)
    gauge = None if stored else choose_gauge(config, equation)
    equation = equation.for_state(stored.saved if stored else None, model, run.is_rotating, gauge)
    plan = _complete(config, method, equation, stored, {"POVM": reason}, run)
    # Any of its rows may be the nearest to an output of the run, and the run decides when to stop.
    measurement = replace(plan.measurement, all_rows_are_outputs=True, has_checks=False)
    budget = replace(plan.budget, validation=0)  # The run measures the overfitting for both.
    return replace(plan, measurement=measurement, budget=budget, search=None), equation


def _povm(
    config: Config, model: Model, method: Method, stored: StoredState | None, is_rotating: bool
) -> tuple[Povm, str]:
    if stored:
        povm = Povm(stored.architecture.povm, stored.architecture.stretch)
        return povm, f"{povm}, that of the stored state."
    return representation.choose_povm(config, model, method.povm, is_rotating)


def _complete(
    config: Config,
    method: Method,
    equation: Equation,
    stored: StoredState | None,
    reasons: dict[str, str],
    run: Plan | None,
) -> Plan:
    """Make the choices that need L. For a companion, `run` is the plan of its run."""
    irregular = is_irregular(equation)
    architecture, why, warnings = choose_architecture(config, equation.povm, stored, irregular)
    depth = f" with {architecture.blocks} blocks" if architecture.kind == "lattice" else ""
    reasons["Network"] = f"`{architecture.kind}` of width {architecture.width}{depth}, since {why}."
    other = run.window if run else None
    window, reasons["Attention"] = choose_window(config, equation, stored, other)
    may_exchange, has_grown = stored is None, False
    if stored and stored.growing:
        is_wider = bool((window.sees > stored.sees).any())
        has_grown = is_wider and bool(np.any(stored.sees))
        # Only the stored network can show that the state, too, lets spins be exchanged.
        may_exchange = stored.growing.has_exchangeable_spins and not is_wider
    inputs = None
    if config.system.varies:
        inputs, reasons["Family"] = choose_inputs(equation, is_companion=bool(run))
    keeps_layout = stored and not stored.growing
    targets, reasons["Targets"] = choose_targets(config, equation, architecture)
    budget, reasons["Budget"] = choose_budget(config)
    effort, reasons["Effort"] = choose_effort(equation, config.comes_to_rest, has_grown)
    accuracy = COMPANION.accuracy_of_steps * run.budget.accuracy if run else config.accuracy
    steps, reasons["Steps"] = choose_steps(config, equation, method, accuracy)
    measurement, reasons["Measurement"] = choose_measurement(config, equation.model)
    reasons["Errors"] = _explain_errors(config)
    return Plan(
        solver=config.solver.method,
        on_table=config.on_table,
        is_rotating=equation.generator.in_rotating_frame,
        architecture=architecture,
        window=window,
        targets=targets,
        budget=budget,
        effort=effort,
        steps=steps,
        measurement=measurement,
        has_companion=config.companion and not run,
        time=config.time,
        search=config.steady if config.task == "steady_state" else None,
        reasons=tuple(reasons.items()),
        warnings=tuple(warnings),
        layout=None if keeps_layout else choose_layout(equation, window, may_exchange),
        inputs=inputs,
    )


def _explain_errors(config: Config) -> str:
    if not config.companion:
        return "They are only lower bounds, since `companion` is false."
    if config.on_table:
        return "From the gap to the exact table, which is evolved beside the run."
    return "From the gap to a companion run with less work, a smaller network and longer steps."


def _cheaper_settings(config: Config, run: Plan, equation: Equation) -> Config:
    """The default solver and network, with any work that the user has fixed cut alike."""

    def cut(number: int | None, power: float = 1, least: int = LEAST_SAMPLES) -> int | None:
        return number and max(least, round(number * COMPANION.work**power))

    keys, work = config.solver, COMPANION.work * work_at(config.accuracy)
    solver: dict[str, Any] = {"measurement_samples": cut(keys.measurement_samples)}
    network: dict[str, Any] = {}
    if keys.method == "regression":
        solver |= {"samples": cut(keys.samples), "iterations": cut(keys.iterations, 0.5, 1)}
        if config.network_kind == "lattice":
            heads = max(1, math.floor(COMPANION.width * run.architecture.width / HEAD_WIDTH))
            network = config.network.model_dump() | {"width": HEAD_WIDTH * heads}
    # Under a fixed step, a run that is extended equals one that was long from the start. So there
    # the companion ignores the end, unless it would then evaluate an envelope at a later time, or
    # pass an operation.
    is_smooth = not (equation.generator.driven or equation.layers)
    end = None if config.time.step and is_smooth else config.time.end
    # With the end as its one output time, its steps need not end on the even grid of rows.
    time = {"step": None, "end": end, "outputs": [] if end is None else [end]}
    changes = {
        "time": config.time.model_copy(update=time),
        "accuracy": max(work, work**2),  # This is the inverse of `work_at`.
        "network": NetworkSettings(**network),
        "solver": SolverSettings(path="sampled", **solver),
    }
    return config.model_copy(update=changes)
