"""The contents of result.json."""

import math
from typing import Any

from lightning_oqs.config.settings import Config
from lightning_oqs.results.warnings import warnings_for
from lightning_oqs.stepping.stages import SteadyStage
from lightning_oqs.stepping.stepper import Stepper


def summarise(config: Config, stepper: Stepper) -> dict[str, Any]:
    """The last values of a run that has finished, or for a steady state their recent means."""
    row, stage = stepper.progress.last_row, stepper.schedule.stage
    steady = stage if isinstance(stage, SteadyStage) else None
    means = steady.average() if steady else None
    observables = {}
    for k, name in enumerate(stepper.measurements.names):
        value = float(means.values[k]) if means else row[name]
        statistical = float(means.errors[k]) if means else row[f"{name}_err"]
        network = float(row["network_error"] * stepper.measurements.scales[k])
        observables[name] = {
            "value": value,
            "error": math.hypot(statistical, network),
            "statistical_error": statistical,
            "network_error": network,
        }
    return {
        "observables": observables,
        "warnings": warnings_for(stepper.progress, config.accuracy, steady),
        "task": config.task,
        "time": row["time"],
        "steps": row["step"],
        "loss": row["loss"],
        **({"converged": steady.has_converged()} if steady else {}),
    }
