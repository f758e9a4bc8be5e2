"""The command that averages runs over seeds."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from lightning_oqs.cli.parser import Cli
from lightning_oqs.errors import InputError
from lightning_oqs.results.overview import overview
from lightning_oqs.results.plotting.plots import save_png
from lightning_oqs.results.plotting.tables import plot_table
from lightning_oqs.results.result import Result, at_times
from lightning_oqs.results.state import Estimate
from lightning_oqs.results.tables import write_table
from lightning_oqs.storage.files import write_json


def ensemble(args: list[str]) -> None:
    cli = Cli(args, "ensemble")
    if cli.config.runs < 2:
        raise InputError(f"--runs: {cli.config.runs} has no spread; use 2 or more")
    runs, seeds = cli.runs(), range(cli.seed, cli.seed + cli.config.runs)
    root = runs.folder
    results = [runs.below(f"seed={seed}", k).fit(cli.settings) for k, seed in enumerate(seeds)]
    observables = {name: _mean_value(results, name) for name in results[0].values}
    warnings = [f"Seed {seeds[k]}: {w}" for k, one in enumerate(results) for w in one.warnings]
    summary = {"observables": observables, "warnings": warnings, "seeds": list(seeds)}
    write_json(root / "ensemble.json", summary)
    if cli.settings.task == "dynamics":
        columns = _mean_curves(results)
        write_table(root / "ensemble.csv", columns)
        axes = results[0].summary.get("axes", {})
        save_png(plot_table(columns, ["time"], axes), root / "ensemble.png")
    if results[0].scan:
        write_table(root / "ensemble_scan.csv", _mean_scan(results))
        print("These are for the middle of the ranges. ensemble_scan.csv has every point.")
    means = {name: Estimate(found["value"], found["error"]) for name, found in observables.items()}
    for row in overview(means, results[0].summary):
        if row.name in observables:
            row = row._replace(value=f"{row.value}, spread {observables[row.name]['spread']:.4f}")
        print(row)
    print(*(f"Warning: {warning}" for warning in warnings), f"Results are in {root}", sep="\n")


def _mean_value(results: list[Result], name: str) -> dict[str, Any]:
    """The mean of the last or steady values. The bias of the ansatz does not average away."""
    finals = [result.summary["observables"][name] for result in results]
    values = [final["value"] for final in finals]
    spread, bias = float(np.std(values, ddof=1)), np.mean([f["network_error"] for f in finals])
    error = math.hypot(spread / len(values) ** 0.5, bias)
    return {"value": float(np.mean(values)), "error": error, "spread": spread, "runs": values}


def _mean_scan(results: list[Result]) -> dict[str, np.ndarray]:
    """The mean of the runs' scan.csv, with the spreads. Each error is the mean of the runs' own."""
    columns = {}
    for name in results[0].scan:
        values = np.array([result.scan[name] for result in results])
        columns[name] = values.mean(0) if np.ptp(values, axis=0).any() else values[0]
        if f"{name}_err" in results[0].scan:
            columns[f"{name}_spread"] = values.std(0, ddof=1)
    return columns


def _mean_curves(results: list[Result]) -> dict[str, np.ndarray]:
    """The means, their errors and the spreads, at the times at which every run has ended a step."""
    times = np.array(sorted(set.intersection(*(set(result.times) for result in results))))
    aligned = [at_times(replace(result, scan={}), times) for result in results]
    columns = {"time": times}
    for name in results[0].values:
        values = np.array([result.values[name] for result in aligned])
        spread = values.std(0, ddof=1)
        error = spread / len(values) ** 0.5
        columns |= {name: values.mean(0), f"{name}_err": error, f"{name}_spread": spread}
    return columns
