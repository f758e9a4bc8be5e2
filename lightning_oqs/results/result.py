"""What a finished run found."""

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
from lightning_oqs.storage.journal import read_rows
from lightning_oqs.storage.migrations import errors_of_old_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LINES_SHOWN = 12
_FIRST_FORMAT_WITH_ERRORS = 3


@dataclass(frozen=True, repr=False)
class Result(Curves):
    """The contents of a run's folder.

    Attributes:
        times: The time of each row.
        values: For each observable, its value in each row.
        total_errors: Their whole estimated errors, of sampling and of the network.
        errors: Their standard errors of sampling alone.
        network_error: The estimate of the network's own error in sx, sy and sz, in each row.
        loss: The paper's L1 cost in each row.
        summary: result.json.
        folder: Where the run lies, as an absolute path.
    """

    folder: Path

    @classmethod
    def load(cls, folder: str | Path) -> "Result":
        files = RunFolder(folder)
        if not (files.result.is_file() and files.observables.is_file()):
            raise InputError(f"{folder} holds no finished run; continue it with `--ckpt_path last`")
        summary = json.loads(files.result.read_text())
        rows, final = read_rows(files.observables), summary["observables"]
        if summary.get("format_version", 1) >= _FIRST_FORMAT_WITH_ERRORS:
            if not files.errors.is_file():
                raise InputError(f"{files.errors} is missing; `--ckpt_path last` writes it again")
            error_rows = read_rows(files.errors)
        else:
            unit = rows[-1]["network_error"]
            scales = {n: o["network_error"] / unit if unit else 1.0 for n, o in final.items()}
            error_rows = errors_of_old_rows(rows, scales)

        def column(name: str, table: list[dict[str, float]] = rows) -> np.ndarray:
            return np.array([row[name] for row in table])

        return cls(
            column("time"),
            {name: column(name) for name in final},
            {name: column(f"{name}_err") for name in final},
            column("network_error"),
            column("loss"),
            summary,
            files.path.absolute(),
            total_errors={name: column(name, error_rows) for name in final},
        )

    @property
    def final(self) -> dict[str, Estimate]:
        """The last or steady values. Their errors include the network's own."""
        return {n: Estimate(o["value"], o["error"]) for n, o in self.summary["observables"].items()}

    def state(self, time: float | None = None) -> State:
        """The last state, or the one at a time that was listed in `keep`."""
        if time is None:
            return State.load(self.folder)
        path = RunFolder(self.folder).kept_checkpoint(time)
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
        if not summary.get("companion", True):
            lines.append("The companion was off, so these errors are only lower bounds.")
        if "exact" in summary:
            lines.append(f"Largest difference from QuTiP: {summary['exact']['largest_error']:.4f}")
        lines += [f"Warning: {warning}" for warning in self.warnings]
        return "\n".join([*lines, f"Results are in {self.folder}"])


def at_times(result: Result, times: np.ndarray) -> Result:
    """Only the rows at `times`, at each of which a step has ended."""
    rows = np.searchsorted((result.times[1:] + result.times[:-1]) / 2, times)
    for wanted, found in zip(times, result.times[rows], strict=True):
        if abs(wanted - found) > 1e-9 * np.abs(result.times).max():
            raise InputError(
                f"times: the resumed run was already past {wanted:g}; `Result.load` has its rows"
            )
    arrays = {name: getattr(result, name)[rows] for name in ("times", "network_error", "loss")}
    for name in ("values", "errors", "total_errors"):
        arrays[name] = {key: column[rows] for key, column in getattr(result, name).items()}
    return replace(result, **arrays)
