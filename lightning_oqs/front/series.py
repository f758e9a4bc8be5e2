"""Commands that make several runs: a sweep over one number, and an ensemble over seeds."""

import csv
import io
import json
import logging
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from lightning_oqs.errors import InputError
from lightning_oqs.front.cli import Cli
from lightning_oqs.front.job import Job, new_folder
from lightning_oqs.front.plots import draw_curve, panels, save_png
from lightning_oqs.front.reading import read_file
from lightning_oqs.front.result import Result, at_times
from lightning_oqs.physics.observables import SPINS
from lightning_oqs.schema import read_spec, to_real
from lightning_oqs.training.checkpoints import write_atomically
from lightning_oqs.training.folder import RunFolder
from lightning_oqs.training.settings import Config

log = logging.getLogger(__name__)


def sweep(args: list[str]) -> None:
    """Scan one number of a config. Run the same command again to resume."""

    def options(parser: Any) -> None:
        parser.add_argument(
            "--key", required=True, help="Such as 'system.hamiltonian[1].strength'."
        )
        parser.add_argument("--values", required=True, help="Such as 0.5,1,2, or FIRST:LAST:COUNT.")

    cli = Cli(args, "lightning-oqs sweep", options)
    key, values, root = cli.flags.key, _read_values(cli.flags["values"]), _root(cli)
    points = [_replaced(cli.settings.model_dump(), key, value) for value in values]
    for point in points:
        read_spec(Config, point)
    rows: list[dict[str, Any]] = []
    neighbour = None
    for value, point in zip(values, points, strict=True):
        folder = RunFolder(root / f"value={value:.12g}")
        if point["task"] == "steady_state" and folder.config.exists():
            point["system"]["initial"] = read_file(folder.config)["system"]["initial"]
        elif point["task"] == "steady_state" and neighbour:
            point["system"]["initial"] = {"checkpoint": str(neighbour.resolve())}
        log.info("%s = %g", key, value)
        result, neighbour = _run(cli, read_spec(Config, point), cli.seed, folder.path), folder.path
        row: dict[str, Any] = {key: value}
        for name, estimate in result.final.items():
            row |= {name: estimate.value, f"{name}_err": estimate.error}
        for name, curve in result.summary.get("exact", {}).get("values", {}).items():
            row[f"{name}_exact"] = curve[-1]
        rows.append(row | {"warnings": " ".join(result.warnings)})
        _write_table(root / "sweep.csv", rows)
        _plot(root / "sweep.png", key, list(result.final), sorted(rows, key=lambda row: row[key]))
    for row in rows:
        shown = "  ".join(f"{name} = {row[name]:+.4f} ± {row[f'{name}_err']:.4f}" for name in SPINS)
        print(f"{row[key]:>10g}  {shown}  {row['warnings']}".rstrip())
    print(f"Results are in {root}")


def ensemble(args: list[str]) -> None:
    """Average runs with consecutive seeds. Run the same command again to resume."""

    def options(parser: Any) -> None:
        parser.add_argument("--runs", type=int, default=4, help="The number of seeds.")

    cli = Cli(args, "lightning-oqs ensemble", options)
    if cli.flags.runs < 2:
        raise InputError(f"--runs: {cli.flags.runs} has no spread; use 2 or more")
    root, seeds = _root(cli), range(cli.seed, cli.seed + cli.flags.runs)
    results = [_run(cli, cli.settings, seed, root / f"seed={seed}") for seed in seeds]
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
    write_atomically(root / "ensemble.json", json.dumps(summary, indent=2).encode())
    if cli.settings.task == "dynamics":
        rows = _mean_curves(results)
        _write_table(root / "ensemble.csv", rows)
        _plot(root / "ensemble.png", "time", names, rows)
    for name in SPINS:
        print(
            "{} = {value:+.4f} ± {error:.4f}, spread {spread:.4f}".format(name, **observables[name])
        )
    print(*(f"Warning: {warning}" for warning in warnings), f"Results are in {root}", sep="\n")


def _root(cli: Cli) -> Path:
    trainer = cli.flags.trainer
    if trainer.devices not in (1, "1") and not (
        isinstance(trainer.devices, list) and len(trainer.devices) == 1
    ):
        raise InputError(
            f"trainer.devices: {trainer.devices} needs `fit`; this command uses one device"
        )
    root = Path(trainer.default_root_dir or new_folder()).expanduser()
    log.info(
        "Writing to %s. To resume, repeat the command with it as --trainer.default_root_dir.", root
    )
    return root


def _run(cli: Cli, config: Config, seed: int, folder: Path) -> Result:
    resume = "last" if RunFolder(folder).steps() else None
    result = Job(config, seed, resume, cli.trainer_arguments() | {"default_root_dir": folder}).run()
    assert result is not None
    return result


def _read_values(text: Any) -> list[float]:
    try:
        if isinstance(text, str) and ":" in text:
            first, last, count = text.split(":")
            values = np.linspace(to_real(first), to_real(last), int(count)).tolist()
        else:
            values = [to_real(value) for value in str(text).strip("[]").split(",")]
    except ValueError:
        values = []
    if not values or len(set(values)) < len(values):
        raise InputError(
            f"--values: {text} is not a list of distinct numbers; write 0.5,1,2 or 0:2:5"
        )
    return values


def _replaced(config: dict[str, Any], key: str, value: float) -> dict[str, Any]:
    *path, last = [int(part) if part.isdigit() else part for part in re.findall(r"\w+", key)] or [
        ""
    ]
    section: Any = config
    try:
        for part in path:
            section = section[part]
        section[last] = value if isinstance(section[last], int | float | None) else section[None]
    except (LookupError, TypeError):
        raise InputError(
            f"--key: {key} is no number in the config; write 'system.hamiltonian[1].strength'"
        ) from None
    return config


def _mean_curves(results: list[Result]) -> list[dict[str, Any]]:
    """Rows at the times at which every run has ended a step."""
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
    return [{name: float(column[k]) for name, column in columns.items()} for k in range(len(times))]


def _write_table(path: Path, rows: list[dict[str, Any]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_atomically(path, text.getvalue().encode())


def _plot(path: Path, key: str, names: list[str], rows: list[dict[str, Any]]) -> None:
    groups = [group for group in (names[:3], names[3:]) if group]
    figure, axes = panels(len(groups))
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    for panel, group in zip(axes, groups, strict=True):
        for name in group:
            draw_curve(panel, columns[key], columns[name], columns[f"{name}_err"], name)
            if f"{name}_exact" in columns:
                panel.plot(
                    columns[key],
                    columns[f"{name}_exact"],
                    "kx",
                    label="QuTiP" if name == group[-1] else None,
                )
        panel.legend(ncols=4, fontsize="small")
    axes[-1].set_xlabel(key)
    save_png(figure, path)
