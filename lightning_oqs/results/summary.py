"""The contents of result.json."""

import math
from typing import Any

import numpy as np

from lightning_oqs.results.warnings import warnings_for
from lightning_oqs.stepping.simulation import Simulation


def summarise(simulation: Simulation) -> dict[str, Any]:
    """The last values of a run that has finished, or for a steady state their recent means."""
    row, steady, final = simulation.last_row, simulation.integrator.steady_stage, _final(simulation)
    log, progress = simulation.error_bars.log, simulation.integrator.progress
    errors, above_level = log.worst_errors, log.above_level
    if steady:
        errors = {name: found["error"] for name, found in final.items()}
        values = np.array([found["value"] for found in final.values()])
        levels = dict(zip(final, simulation.measurements.warning_levels(values), strict=True))
        above_level = {name: error for name, error in errors.items() if error > levels[name]}
    return {
        "observables": final,
        "warnings": warnings_for(simulation, errors, above_level),
        "task": simulation.problem.config.task,
        "time": row["time"],
        "steps": row["step"],
        "loss": row["loss"],
        "accuracy": simulation.provenance.least_accuracy,
        "companion": simulation.provenance.had_companion,
        "largest_estimated_error": max(errors.values()),
        **({"converged": steady.has_converged(progress)} if steady else {}),
        **({"turns_between_rows": True} if simulation.plan.turns_between_rows else {}),
        **({"axes": axes} if (axes := simulation.measurements.axes()) else {}),
    }


def summary_so_far(simulation: Simulation) -> dict[str, Any]:
    """As much as a picture of an unfinished run needs."""
    return {
        "observables": dict.fromkeys(simulation.measurements.names),
        "warnings": [],
        "task": simulation.problem.config.task,
        "turns_between_rows": simulation.plan.turns_between_rows,
        "axes": simulation.measurements.axes(),
    }


def needs_more_accuracy(simulation: Simulation) -> bool:
    """Whether this run has missed its `tolerance`, and another within the budget could meet it."""
    config, integrator = simulation.problem.config, simulation.integrator
    if config.tolerance is None or config.next_accuracy is None:
        return False
    if config.task == "dynamics":
        return max(simulation.error_bars.log.worst_errors.values(), default=0.0) > config.tolerance
    steady = integrator.steady_stage
    if not (integrator.finished and steady and steady.has_converged(integrator.progress)):
        return False
    return max(found["error"] for found in _final(simulation).values()) > config.tolerance


def _final(simulation: Simulation) -> dict[str, dict[str, float]]:
    row, steady = simulation.last_row, simulation.integrator.steady_stage
    means, unrelaxed = (steady.average(), steady.unrelaxed()) if steady else (None, 0.0)
    observables = {}
    for k, name in enumerate(simulation.measurements.names):
        statistical = float(means.errors[k]) if means else row[f"{name}_err"]
        network = simulation.error_bars.network_errors[k]
        unseen = unrelaxed * simulation.measurements.scales[k]
        observables[name] = {
            "value": float(means.values[k]) if means else row[name],
            "error": math.hypot(statistical, network, unseen),
            "statistical_error": statistical,
            "network_error": network,
        }
    return observables
