"""The contents of result.json."""

import math
from typing import Any

import numpy as np

from lightning_oqs.config.settings import Config
from lightning_oqs.problem import Problem
from lightning_oqs.results.warnings import warnings_for
from lightning_oqs.stepping.stages import SteadyStage
from lightning_oqs.stepping.stepper import Stepper


def summarise(problem: Problem, stepper: Stepper) -> dict[str, Any]:
    """The last values of a run that has finished, or for a steady state their recent means."""
    config, row, steady = problem.config, stepper.progress.last_row, _steady_stage(stepper)
    errors = _largest_errors(stepper)
    return {
        "observables": _final(stepper),
        "warnings": warnings_for(problem, stepper, errors, _doubted(stepper), steady),
        "task": config.task,
        "time": row["time"],
        "steps": row["step"],
        "loss": row["loss"],
        "accuracy": problem.least_accuracy,
        "companion": problem.had_companion,
        "largest_estimated_error": max(errors.values()),
        **({"converged": steady.has_converged()} if steady else {}),
        **({"turns_between_rows": True} if problem.turns_between_rows else {}),
        **({"axes": axes} if (axes := stepper.measurements.axes()) else {}),
    }


def summary_so_far(problem: Problem, stepper: Stepper) -> dict[str, Any]:
    """As much as a picture of an unfinished run needs."""
    return {
        "observables": dict.fromkeys(stepper.measurements.names),
        "warnings": [],
        "task": problem.config.task,
        "turns_between_rows": problem.turns_between_rows,
        "axes": stepper.measurements.axes(),
    }


def needs_more_accuracy(config: Config, stepper: Stepper) -> bool:
    """Whether this run has missed its `tolerance`, and another within the budget could meet it."""
    if config.tolerance is None or config.next_accuracy is None:
        return False
    if config.task == "steady_state":
        steady = _steady_stage(stepper)
        if not (stepper.schedule.finished and steady and steady.has_converged()):
            return False
    return max(_largest_errors(stepper).values(), default=0.0) > config.tolerance


def _steady_stage(stepper: Stepper) -> SteadyStage | None:
    return stage if isinstance(stage := stepper.schedule.stage, SteadyStage) else None


def _largest_errors(stepper: Stepper) -> dict[str, float]:
    """Over all times, or those of the steady state."""
    if _steady_stage(stepper):
        return {name: found["error"] for name, found in _final(stepper).items()}
    return stepper.progress.doubts.worst_errors


def _doubted(stepper: Stepper) -> dict[str, float]:
    if not _steady_stage(stepper):
        return stepper.progress.doubts.doubted
    final = _final(stepper)
    levels = stepper.measurements.warning_levels(np.array([f["value"] for f in final.values()]))
    errors = ((name, found["error"]) for name, found in final.items())
    return {n: error for (n, error), level in zip(errors, levels, strict=True) if error > level}


def _final(stepper: Stepper) -> dict[str, dict[str, float]]:
    progress, steady = stepper.progress, _steady_stage(stepper)
    means, unrelaxed = (steady.average(), steady.unrelaxed()) if steady else (None, 0.0)
    observables = {}
    for k, name in enumerate(stepper.measurements.names):
        statistical = float(means.errors[k]) if means else progress.last_row[f"{name}_err"]
        network = progress.network_errors[k]
        unseen = unrelaxed * stepper.measurements.scales[k]
        observables[name] = {
            "value": float(means.values[k]) if means else progress.last_row[name],
            "error": math.hypot(statistical, network, unseen),
            "statistical_error": statistical,
            "network_error": network,
        }
    return observables
