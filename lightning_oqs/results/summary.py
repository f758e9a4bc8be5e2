"""The contents of result.json."""

from typing import Any

import numpy as np

from lightning_oqs.measuring.scan import ScanGrid
from lightning_oqs.results.warnings import warnings_for
from lightning_oqs.stepping.progress import Row
from lightning_oqs.stepping.simulation import Simulation


def summarise(simulation: Simulation) -> dict[str, Any]:
    """The last values of a run that has finished, or for a steady state their recent means."""
    row, steady, final = simulation.last_row, simulation.integrator.steady_stage, _final(simulation)
    log, progress = simulation.error_bars.log, simulation.integrator.progress
    names, errors, above_level, points = list(final), log.worst_errors, log.above_level, log.points
    if steady:
        values, total = _last_columns(simulation)[:2, : simulation.measurements.value_rows]
        is_above = total > simulation.measurements.warning_levels(values)
        errors = dict(zip(names, total.max(0).tolist(), strict=True))
        above_level = {
            n: float(e) for n, e in zip(names, (total * is_above).max(0), strict=True) if e
        }
        points = {n: np.flatnonzero(a).tolist() for n, a in zip(names, is_above[1:].T, strict=True)}
    return {
        "observables": final,
        "warnings": warnings_for(simulation, errors, above_level, points),
        "task": simulation.problem.config.task,
        "time": row["time"],
        "steps": row["step"],
        "loss": row["loss"],
        "accuracy": simulation.provenance.least_accuracy,
        "companion": simulation.provenance.had_companion,
        "largest_estimated_error": max(errors.values()),
        **({"converged": steady.has_converged(progress)} if steady else {}),
        **({"period": steady.period} if steady and steady.period else {}),
        **({"turns_between_rows": True} if simulation.plan.turns_between_rows else {}),
        **({"axes": axes} if (axes := simulation.measurements.axes()) else {}),
        **_on_parameters(simulation),
    }


def summary_so_far(simulation: Simulation) -> dict[str, Any]:
    """As much as a picture of an unfinished run needs."""
    return {
        "observables": dict.fromkeys(simulation.measurements.names),
        "warnings": [],
        "task": simulation.problem.config.task,
        "turns_between_rows": simulation.plan.turns_between_rows,
        "axes": simulation.measurements.axes(),
        **_on_parameters(simulation),
    }


def scan_rows(simulation: Simulation, grid: ScanGrid) -> list[Row]:
    """The lines of scan.csv for the last step, or for a steady state with the recent means."""
    scanned, names = list(simulation.problem.family.scanned), simulation.measurements.names
    shape = 2, 1 + len(scanned), len(grid.points), len(names)
    found = _last_columns(simulation)[:2, 1:].reshape(shape).transpose(2, 3, 1, 0)
    kinds = ["", *(f"_by_{parameter}" for parameter in scanned)]
    columns = [name + kind + part for name in names for kind in kinds for part in ("", "_err")]
    table = np.c_[grid.points, found.reshape(len(found), -1)].tolist()
    time = {"time": simulation.last_row["time"]}
    return [time | dict(zip([*scanned, *columns], row, strict=True)) for row in table]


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
    errors = _last_columns(simulation)[1, : simulation.measurements.value_rows]
    return bool(errors.max() > config.tolerance)


def _on_parameters(simulation: Simulation) -> dict[str, Any]:
    """The points along each axis of a scan, and the names of the random parameters."""
    family = simulation.problem.family
    scan = {name: parameter.grid().tolist() for name, parameter in family.scanned.items()}
    averaged = [name for name in family.varying if name not in scan]
    return {key: own for key, own in (("scan", scan), ("averaged", averaged)) if own}


def _final(simulation: Simulation) -> dict[str, dict[str, float]]:
    keys = "value", "error", "statistical_error", "network_error"
    columns = _last_columns(simulation)
    return {
        name: dict(zip(keys, own, strict=True))
        for name, own in zip(simulation.measurements.names, columns[:, 0].T.tolist(), strict=True)
    }


def _last_columns(simulation: Simulation) -> np.ndarray:
    """`[4, rows, observables]`: the columns, and their total, statistical and network errors."""
    row, steady = simulation.last_row, simulation.integrator.steady_stage
    measurements = simulation.measurements
    names, units = measurements.names, measurements.row_units[:, None]
    network = np.reshape(simulation.error_bars.network_errors, (len(units), len(names)))
    if steady and steady.period:
        network = steady.cycle.network_error().reshape(network.shape)
    if steady:
        values, statistical = np.array(steady.average())[:, : network.size].reshape(
            2, *network.shape
        )
    else:
        first = [[[row[name + part] for name in names]] for part in ("", "_err")]
        values, statistical = np.concatenate([first, simulation.last_scan], 1)
    unseen = (steady.unrelaxed() if steady else 0.0) * units * measurements.scales[: len(names)]
    return np.array(
        [values, np.hypot(np.hypot(statistical, network), unseen), statistical, network]
    )
