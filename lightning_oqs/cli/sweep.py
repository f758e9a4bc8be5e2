"""The command that scans one number of a config."""

import logging
import re
from typing import Any

import numpy as np

from lightning_oqs.cli.many_runs import common_folder, fit_or_resume, plot_table, write_table
from lightning_oqs.cli.parser import Cli, Parser
from lightning_oqs.config.reader import read_file
from lightning_oqs.config.settings import Config
from lightning_oqs.errors import InputError
from lightning_oqs.physics.observables import SPINS
from lightning_oqs.results.result import Result
from lightning_oqs.schema import read_spec, to_real
from lightning_oqs.storage.folder import RunFolder

log = logging.getLogger(__name__)


def sweep(args: list[str]) -> None:
    """Scan one number of a config. Run the same command again to resume."""

    def options(parser: Parser) -> None:
        parser.add_argument(
            "--key", required=True, help="Such as 'system.hamiltonian[1].strength'."
        )
        parser.add_argument("--values", required=True, help="Such as 0.5,1,2, or FIRST:LAST:COUNT.")

    cli = Cli(args, "lightning-oqs sweep", options)
    key, values, root = cli.config.key, _read_values(cli.config["values"]), common_folder(cli)
    points = [_replaced(cli.settings.model_dump(), key, value) for value in values]
    lattices = [read_spec(Config, point).system.lattice for point in points]
    rows: list[dict[str, Any]] = []
    neighbour = None
    for k, (value, point) in enumerate(zip(values, points, strict=True)):
        folder = RunFolder(root / f"value={value:.12g}")
        if point["task"] == "steady_state" and folder.config.exists():
            point["system"]["initial"] = read_file(folder.config)["system"]["initial"]
        elif (
            point["task"] == "steady_state"
            and neighbour
            and lattices[k].is_read_like(lattices[k - 1])
        ):
            point["system"]["initial"] = {"checkpoint": str(neighbour.resolve())}
        log.info("%s = %g", key, value)
        result = fit_or_resume(cli, read_spec(Config, point), cli.seed, folder.path)
        neighbour = folder.path
        rows.append({key: value, **_columns(result)})
        write_table(root / "sweep.csv", rows)
        ascending = sorted(rows, key=lambda row: row[key])
        plot_table(root / "sweep.png", key, list(result.final), ascending)
    for row in rows:
        shown = "  ".join(f"{name} = {row[name]:+.4f} ± {row[f'{name}_err']:.4f}" for name in SPINS)
        print(f"{row[key]:>10g}  {shown}  {row['warnings']}".rstrip())
    print(f"Results are in {root}")


def _columns(result: Result) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for name, estimate in result.final.items():
        columns |= {name: estimate.value, f"{name}_err": estimate.error}
    for name, curve in result.summary.get("exact", {}).get("values", {}).items():
        columns[f"{name}_exact"] = curve[-1]
    return columns | {"warnings": " ".join(result.warnings)}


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
    parts = [int(part) if part.isdigit() else part for part in re.findall(r"\w+", key)]
    section: Any = config
    try:
        for part in parts[:-1]:
            section = section[part]
        is_number = isinstance(section[parts[-1]], int | float | None)
    except (LookupError, TypeError):
        is_number = False
    if not is_number:
        raise InputError(
            f"--key: {key} is no number in the config; write 'system.hamiltonian[1].strength'"
        )
    section[parts[-1]] = value
    return config
