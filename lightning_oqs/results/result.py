"""What a finished run found."""

import csv
import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lightning_oqs.errors import InputError
from lightning_oqs.results.curves import Curves
from lightning_oqs.results.plots import plot_result
from lightning_oqs.results.state import Estimate, State
from lightning_oqs.storage.folder import RunFolder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LINES_SHOWN = 12


@dataclass(frozen=True, repr=False)
class Result(Curves):
    """The contents of a run's folder.

    Attributes:
        times: The time of each row.
        values: For each observable, its value in each row.
        errors: Their standard errors of sampling.
        network_error: The estimate of the network's own error in sx, sy and sz, in each row.
        loss: The paper's L1 cost in each row.
        summary: result.json.
        folder: Where the run lies.
    """

    folder: Path

    @classmethod
    def load(cls, folder: str | Path) -> "Result":
        files = RunFolder(folder)
        if not (files.result.is_file() and files.observables.is_file()):
            raise InputError(f"{folder} holds no finished run; continue it with `--ckpt_path last`")
        summary = json.loads(files.result.read_text())
        with files.observables.open(newline="") as file:
            rows = list(csv.DictReader(file))

        def column(name: str) -> np.ndarray:
            return np.array([float(row[name]) for row in rows])

        values = {name: column(name) for name in summary["observables"]}
        errors = {name: column(f"{name}_err") for name in values}
        return cls(
            column("time"),
            values,
            errors,
            column("network_error"),
            column("loss"),
            summary,
            files.path,
        )

    @property
    def final(self) -> dict[str, Estimate]:
        """The last or steady values. Their errors include the network's own."""
        return {n: Estimate(o["value"], o["error"]) for n, o in self.summary["observables"].items()}

    def state(self, time: float | None = None) -> State:
        """The last state, or the one at a time that was listed in `keep`."""
        path = self.folder if time is None else RunFolder(self.folder).kept_checkpoint(time)
        if not path.exists():
            raise InputError(
                f"time: the state at {time} was not kept; list it in `keep` before the run"
            )
        return State.load(path)

    def plot(self) -> "Figure":
        """The observables with their errors, and the loss."""
        return plot_result(self)

    def __repr__(self) -> str:
        summary = self.summary
        what = (
            "Steady state" if summary["task"] == "steady_state" else f"At time {summary['time']:g}"
        )
        lines = [f"{what}, after {summary['steps']} steps:"]
        lines += [f"  {name} = {estimate}" for name, estimate in self.final.items()][:_LINES_SHOWN]
        if len(self.values) > _LINES_SHOWN:
            lines.append(f"  and {len(self.values) - _LINES_SHOWN} more")
        if "exact" in summary:
            lines.append(f"Largest difference from QuTiP: {summary['exact']['largest_error']:.4f}")
        lines += [f"Warning: {warning}" for warning in self.warnings]
        return "\n".join([*lines, f"Results are in {self.folder}"])


def at_times(result: Result, times: np.ndarray) -> Result:
    """Only the rows at `times`, at each of which a step has ended."""
    rows = np.searchsorted((result.times[1:] + result.times[:-1]) / 2, times)
    for wanted, found in zip(times, result.times[rows], strict=True):
        if abs(wanted - found) > 1e-9 * result.times[-1]:
            raise InputError(
                f"times: the resumed run was already past {wanted:g}; `Result.load` has its rows"
            )
    arrays = {name: getattr(result, name)[rows] for name in ("times", "network_error", "loss")}
    for name in ("values", "errors"):
        arrays[name] = {key: column[rows] for key, column in getattr(result, name).items()}
    return replace(result, **arrays)
