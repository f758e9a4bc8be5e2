"""The command that averages runs over seeds."""

import math
from typing import Any

import numpy as np

from lightning_oqs.cli.many_runs import common_runs
from lightning_oqs.cli.parser import Cli
from lightning_oqs.errors import InputError
from lightning_oqs.results.overview import overview
from lightning_oqs.results.plotting.plots import save_png
from lightning_oqs.results.result import Result, at_times
from lightning_oqs.results.state import Estimate
from lightning_oqs.results.tables import plot_table, write_table
from lightning_oqs.storage.files import write_json


def ensemble(args: list[str]) -> None:
    cli = Cli(args, "ensemble")
    if cli.config.runs < 2:
        raise InputError(f"--runs: {cli.config.runs} has no spread; use 2 or more")
    common, seeds = common_runs(cli), range(cli.seed, cli.seed + cli.config.runs)
    root = common.folder
    results = [common.below(f"seed={seed}", k).fit(cli.settings) for k, seed in enumerate(seeds)]
    names = list(results[0].values)
    observables: dict[str, dict[str, Any]] = {}
    for name in names:
        runs = [result.summary["observables"][name] for result in results]
        values = [run["value"] for run in runs]
        spread = float(np.std(values, ddof=1))
        # All runs share the ansatz, so its bias does not average away.
        error = math.hypot(
            spread / len(runs) ** 0.5, np.mean([run["network_error"] for run in runs])
        )
        observables[name] = {
            "value": float(np.mean(values)),
            "error": error,
            "spread": spread,
            "runs": values,
        }
    warnings = [
        f"Seed {s}: {w}" for s, result in zip(seeds, results, strict=True) for w in result.warnings
    ]
    summary = {"observables": observables, "warnings": warnings, "seeds": list(seeds)}
    write_json(root / "ensemble.json", summary)
    if cli.settings.task == "dynamics":
        columns = _mean_curves(results)
        write_table(root / "ensemble.csv", columns)
        axes = results[0].summary.get("axes", {})
        save_png(plot_table(columns, ["time"], axes), root / "ensemble.png")
    means = {name: Estimate(found["value"], found["error"]) for name, found in observables.items()}
    for row in overview(means, results[0].summary):
        if row.name in observables:
            row = row._replace(value=f"{row.value}, spread {observables[row.name]['spread']:.4f}")
        print(row)
    print(*(f"Warning: {warning}" for warning in warnings), f"Results are in {root}", sep="\n")


def _mean_curves(results: list[Result]) -> dict[str, np.ndarray]:
    """At the times at which every run has ended a step."""
    times = np.array(sorted(set.intersection(*(set(result.times) for result in results))))
    aligned = [at_times(result, times) for result in results]
    columns = {"time": times}
    for name in results[0].values:
        values = np.array([result.values[name] for result in aligned])
        spread = values.std(0, ddof=1)
        columns |= {
            name: values.mean(0),
            f"{name}_err": spread / len(values) ** 0.5,
            f"{name}_spread": spread,
        }
    return columns
