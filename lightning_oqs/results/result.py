"""What a finished run found."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lightning_oqs.errors import InputError, Unfinished
from lightning_oqs.results.curves import Curves
from lightning_oqs.results.plots import plot_result, save_png
from lightning_oqs.results.state import Estimate, State
from lightning_oqs.results.tables import write_table
from lightning_oqs.schema import plain, suggest
from lightning_oqs.storage.files import write_json
from lightning_oqs.storage.folder import RunFolder
from lightning_oqs.storage.journal import read_rows
from lightning_oqs.storage.migrations import FORMAT_VERSION, errors_of_old_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LINES_SHOWN = 12
_FIRST_FORMAT_WITH_ERRORS = 3


class Array(NamedTuple):
    """An observable along its axis.

    Attributes:
        points: The position of each site, or each wave vector, displacement, distance or placement.
        values: `[times, points]`; for a correlation of each pair, `[times, n, n]`.
        errors: Their whole errors.
        final: The last or steady values.
        final_errors: Their whole errors.
    """

    points: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    final: np.ndarray
    final_errors: np.ndarray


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
            raise Unfinished(f"{folder} holds no finished run; continue it with `--ckpt_path last`")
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
            if name not in table[0]:
                return column(f"{name}_re") + 1j * column(f"{name}_im")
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
        final = self.summary["observables"].items()
        return {name: Estimate(_number(found["value"]), found["error"]) for name, found in final}

    def array(self, name: str) -> Array:
        """All columns of an observable that has one for each site, distance, k, and so on."""
        if name not in (axes := self.summary.get("axes", {})):
            fix = suggest(name, axes) if axes else "use `values`"
            raise InputError(f"name: {name} has no axis in this result; {fix}")
        points, names = np.array(axes[name]["points"]), axes[name]["columns"]
        if axes[name]["axis"] == "pair":
            numbers = np.zeros((points.max() + 1,) * 2, dtype=int)
            numbers[*points.T[::-1]] = numbers[*points.T] = range(len(points))
            points = np.arange(len(numbers))
        else:
            numbers = np.arange(len(points))
        values, errors = (
            np.transpose([columns[column] for column in names])[:, numbers]
            for columns in (self.values, self.total_errors)
        )
        final = np.transpose(list(map(self.final.get, names)))[:, numbers]
        return Array(points, values, errors, *final)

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
        what = {
            "steady_state": "Steady state",
            "two_time": f"At the delay {summary['time']:g}",
        }.get(summary["task"], f"At time {summary['time']:g}")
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


def rows_at(result: Result, times: np.ndarray) -> np.ndarray:
    """Those at `times`, at each of which a step has ended; after any operation there."""
    rows = np.searchsorted((result.times[1:] + result.times[:-1]) / 2, times)
    for wanted, found in zip(times, result.times[rows], strict=True):
        if abs(wanted - found) > 1e-9 * np.abs(result.times).max():
            raise InputError(
                f"times: the resumed run was already past {wanted:g}; `Result.load` has its rows"
            )
    return np.searchsorted(result.times, result.times[rows], "right") - 1


def at_times(result: Result, times: np.ndarray) -> Result:
    rows = rows_at(result, times)
    arrays = {name: getattr(result, name)[rows] for name in ("times", "network_error", "loss")}
    for name in ("values", "errors", "total_errors"):
        arrays[name] = {key: column[rows] for key, column in getattr(result, name).items()}
    return replace(result, **arrays)


def write_result(folder: Path, curves: Curves) -> Result:
    """Store curves that were made from several runs in the files of one."""
    files, columns, final = RunFolder(folder), {"time": curves.times}, {}
    for name, values in curves.values.items():
        parts = {f"{name}_re": values.real, f"{name}_im": values.imag}
        columns |= parts if np.iscomplexobj(values) else {name: values}
        columns[f"{name}_err"] = curves.errors[name]
        final[name] = {"value": values[-1], "error": curves.total_errors[name][-1]}
    columns |= {"loss": curves.loss, "network_error": curves.network_error}
    write_table(files.observables, columns)
    write_table(files.errors, {"time": curves.times, **curves.total_errors})
    summary = {"observables": final, "time": curves.times[-1], **curves.summary}
    write_json(files.result, plain({**summary, "format_version": FORMAT_VERSION}))
    result = Result.load(folder)
    save_png(result.plot(), files.plot)
    return result


def _number(stored: float | str) -> Any:
    """JSON holds a complex number as text."""
    return complex(stored) if isinstance(stored, str) else stored
