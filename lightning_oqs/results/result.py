"""What a finished run found."""

import json
import re
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lightning_oqs.errors import InputError, Unfinished
from lightning_oqs.notebook import html_paragraph, html_table
from lightning_oqs.results import labelled, scans
from lightning_oqs.results.curves import Curves, values_and_errors
from lightning_oqs.results.overview import overview
from lightning_oqs.results.plotting.plots import plot_result, save_png
from lightning_oqs.results.plotting.scans import plot_scan
from lightning_oqs.results.remedies import listed
from lightning_oqs.results.state import State
from lightning_oqs.results.tables import columns_of, format_table, write_table
from lightning_oqs.schema import plain, suggest
from lightning_oqs.storage.files import write_json
from lightning_oqs.storage.folder import RunFolder
from lightning_oqs.storage.journal import read_rows
from lightning_oqs.storage.migrations import FORMAT_VERSION, errors_of_old_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame
    from xarray import Dataset

_FIRST_FORMAT_WITH_ERRORS = 3
_MOST_POINTS = 25  # in the printed table of a scan


class Array(NamedTuple):
    """An observable along its axis.

    Attributes:
        points: The position of each site, or each wave vector, displacement, distance, or the sites
            of each copy of an operator on several sites.
        values: `[times, points]`; for a correlation of each pair, `[times, n, n]`.
        errors: Their total errors.
        final: The last or steady values.
        final_errors: Their total errors.
    """

    points: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    final: np.ndarray
    final_errors: np.ndarray


@dataclass(frozen=True, repr=False)
class Result(Curves):
    """What a run has found: each observable at each time, with its error.

    `evolve` and `steady_state` give one, and `Result.load` opens that of any finished run. Expect
    nine values in ten within twice their `total_errors` of the truth.

    With random parameters, all values are those of the averaged state. In a scan, `scan`,
    `to_xarray`, `to_dataframe` and `plot` have every point, while `values`, `final` and `array` are
    for the middle of the ranges.

    Attributes:
        times: The time of each row.
        values: For each column, such as `"sz"` or `"zz_1"`, its value in each row.
        total_errors: Their total estimated errors, from sampling and from the network.
        errors: Their standard errors from sampling alone.
        network_error: The estimate of the network's own error in sx, sy and sz, in each row.
        loss: The paper's L1 cost in each row: the residual of the trapezoid rule in that step.
        scan: The columns of scan.csv: `time`, the scanned parameters, each observable `NAME`, its
            derivatives such as `NAME_by_g`, and the total error of each as `..._err`. Without a
            scan it is empty.
        summary: The contents of result.json.
        folder: The folder of the run, as an absolute path.

    Example:
        >>> import lightning_oqs as oqs
        >>> atom = oqs.System(lattice={"shape": [1]}, jumps={"op": "-", "rate": 1}, initial="up")
        >>> result = oqs.evolve(atom, [0, 0.1])
        >>> bool(result.total_errors["sz"].max() < 0.01), result.warnings
        (True, [])
        >>> round(oqs.Result.load(result.folder).final["sz"].value, 2)
        0.81
    """

    folder: Path

    @classmethod
    def load(cls, folder: str | Path) -> "Result":
        """Open the folder of a finished run, also one of the command line or an earlier release."""
        files = RunFolder(folder)
        if not (files.result.is_file() and files.observables.is_file()):
            raise Unfinished(f"{folder} holds no finished run; continue it with `--ckpt_path last`")
        summary = json.loads(files.result.read_text())
        if "scan" in summary and not files.scan.is_file():
            raise InputError(f"{files.scan} is missing; `--ckpt_path last` writes it again")
        return cls(**vars(read_result(files, summary)))

    def array(self, name: str) -> Array:
        """All columns of the observable `name`, which has one for each site, distance, k, ...

        Returns:
            A tuple of the `points` along that axis; `values` and total `errors`, as
            `[times, points]`; and `final` and `final_errors`. A correlation by pair has matrices.
        """
        if name not in (axes := self.summary.get("axes", {})):
            fix = suggest(name, axes) if axes else "use `values`"
            raise InputError(f"name: {name} has no axis in this result; {fix}")
        points, names = np.array(axes[name]["points"]), axes[name]["columns"]
        if axes[name]["axis"] == "pair":
            numbers = labelled.columns_of_pairs(points)
            points = np.arange(len(numbers))
        else:
            numbers = np.arange(len(points))
        values, errors = (part[:, numbers] for part in values_and_errors(self, names))
        final = zip(*map(self.final.__getitem__, names), strict=True)
        return Array(points, values, errors, *(np.array(part)[numbers] for part in final))

    def cycle(self) -> "Result":
        """The last period of a periodic steady state, with its `times` counted from its start.

        Its `values` are the cycle itself, and `final` remains the mean over it. The cycle starts at
        a multiple of the period, so a time in it is also the time of the envelopes. In a scan
        it is that of the middle of the ranges, as all `values` are.
        """
        if "period" not in self.summary:
            raise InputError(
                "cycle: this result is no steady state of a periodic system; use `values`"
            )
        start = self.times[-1] - self.summary["period"]
        first = int(np.abs(self.times - start).argmin())
        last = _in_rows(self, np.arange(first, len(self.times)))
        # A row also has the mean's error, apart from the network's part, which it has already.
        final = self.summary["observables"]
        added = {name: own["error"] ** 2 - own["network_error"] ** 2 for name, own in final.items()}
        return replace(
            last,
            times=last.times - last.times[0],
            total_errors={n: np.sqrt(own**2 + added[n]) for n, own in last.total_errors.items()},
            scan={},
            summary={k: v for k, v in self.summary.items() if k not in ("exact", "scan")},
        )

    def state(self, time: float | None = None) -> State:
        """The last `State`, or the one at a `time` that was listed in `keep`."""
        if time is None:
            return State.load(self.folder)
        path = RunFolder(self.folder).kept_checkpoint(time)
        if not path.exists():
            raise InputError(
                f"time: the state at {time} was not kept; list it in `keep` before the run"
            )
        return State.load(path)

    def plot(self) -> "Figure":
        """A matplotlib figure: the requested observables, then sx, sy and sz, and the loss.

        A scan is drawn as curves or phase diagrams, with their derivatives.
        """
        return plot_scan(self) if self.scan else plot_result(self)

    def to_xarray(self) -> "Dataset":
        """An xarray `Dataset`, in which each observable is one array with named axes.

        Every observable NAME has the axis `time`, and beside it `NAME_error`, the total error, and
        `NAME_sampling_error`. A steady state also has `NAME_steady` and `NAME_steady_error`: the
        answer itself. A further axis is `site`, `placement`, `distance`, `displacement` or `k`, or
        for a correlation of each pair `site_i` and `site_j`. Positions and the components of
        vectors are coordinates such as `site_x` and `k_y`.

        Observables share their axes, with NaN where one was not measured. If an observable has
        taken the name of an axis or of an error, that name gets a trailing underscore.

        In a scan each scanned parameter is an axis too, and `NAME_by_g` with `NAME_by_g_error` is
        the derivative by g. A steady state then has no axis `time`, and NAME is the answer itself.

        A two-time correlation is complex. The dataset's `to_netcdf` writes it as `NAME_re` and
        `NAME_im`, since netCDF has no complex type.

        Example:
            >>> import lightning_oqs as oqs
            >>> chain = oqs.System(lattice={"shape": [2]}, initial=["up", "down"])
            >>> z = oqs.Observable(name="z", op="Z", each=True)
            >>> data = oqs.evolve(chain, [0, 0.1], z, time={"step": 0.1}).to_xarray()
            >>> data.z.dims, data.z.sel(time=0.1).values.round(2)
            (('time', 'site'), array([ 1., -1.]))
        """
        return labelled.to_xarray(self)

    def to_dataframe(self) -> "DataFrame":
        """A pandas `DataFrame` with a row for each time, and a column for each in `values`.

        The errors and steady values are named as in `to_xarray`. For a row for each time and site,
        take `to_xarray()[["z", "z_error"]].to_dataframe()`. A scan has a row for each point too.
        """
        return labelled.to_dataframe(self)

    def __repr__(self) -> str:
        rows = self._scan_table() if self.scan else overview(self.final, self.summary)
        table = "\n".join(f"  {row}" for row in rows)
        # Output that is redirected on Windows has an encoding without Greek letters.
        if not "π".encode(getattr(sys.stdout, "encoding", None) or "utf-8", "ignore"):
            table = table.replace("π", "pi")
        warnings = [f"Warning: {warning}" for warning in self.warnings]
        lines = [f"{self._heading()}:", table, *self._remarks(), *warnings]
        return "\n".join([*lines, f"Results are in {self.folder}"])

    def _repr_html_(self) -> str:
        cells = [re.split(r"\s\s+", line.strip()) for line in self._scan_table()]
        table = html_table(self._heading(), cells or overview(self.final, self.summary))
        parts = [table, *map(html_paragraph, self._remarks())]
        parts += [html_paragraph(f"Warning: {text}", is_warning=True) for text in self.warnings]
        is_below = self.folder.is_relative_to(Path.cwd())
        folder = self.folder.relative_to(Path.cwd()) if is_below else self.folder
        return "".join([*parts, html_paragraph(f"Results are in {folder}")])

    def _scan_table(self) -> list[str]:
        """The last values at evenly spaced points, without their derivatives."""
        if not self.scan:
            return []
        keys, last = list(self.summary["scan"]), scans.at_rows(self.scan, self.summary, [-1])
        rows = np.unique(np.linspace(0, len(last["time"]) - 1, _MOST_POINTS).round().astype(int))
        names = [*keys, *self.values, *(f"{name}_err" for name in self.values)]
        return format_table({n: last[n][rows] for n in names}, keys, self.summary.get("axes", {}))

    def _heading(self) -> str:
        summary = self.summary
        what = {
            "steady_state": "Steady state",
            "two_time": f"At the delay {summary['time']:g}",
        }.get(summary["task"], f"At time {summary['time']:g}")
        return f"{what}, after {summary['steps']} steps"

    def _remarks(self) -> list[str]:
        summary, lines = self.summary, []
        if "period" in summary:
            lines.append(f"These are means over a period of {summary['period']:g}; see `cycle()`.")
        if "scan" in summary:
            lines.append("scan.csv has every point, with the derivatives.")
        if averaged := summary.get("averaged"):
            lines.append(f"The state is the mean over the draws of {listed(averaged)}.")
        if not summary.get("companion", True):
            lines.append("The companion was off, so these errors are only lower bounds.")
        if "exact" in summary:
            exact = summary["exact"]
            where = f" (in {exact['largest_error_in']})" if "largest_error_in" in exact else ""
            where += ", among single draws at the end" if averaged else ""
            lines.append(f"Largest difference from QuTiP: {exact['largest_error']:.4f}{where}")
        return lines


def read_result(files: RunFolder, summary: dict[str, Any]) -> Result:
    """The rows that a folder holds, also while its run continues. An old one has no errors.csv."""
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

    return Result(
        column("time"),
        {name: column(name) for name in final},
        {name: column(f"{name}_err") for name in final},
        column("network_error"),
        column("loss"),
        summary,
        files.path.absolute(),
        total_errors={name: column(name, error_rows) for name in final},
        scan=columns_of(read_rows(files.scan)) if "scan" in summary and files.scan.exists() else {},
    )


def nearest_rows(result: Result, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The row nearest to each time, after any operation there, and whether it is at that time."""
    found = result.times[np.searchsorted((result.times[1:] + result.times[:-1]) / 2, times)]
    is_there = np.abs(times - found) <= 1e-9 * np.abs(result.times).max()
    return np.searchsorted(result.times, found, "right") - 1, is_there


def rows_at(result: Result, times: np.ndarray) -> np.ndarray:
    """The rows at `times`, after any operation there. A step must have ended at each time."""
    rows, is_there = nearest_rows(result, times)
    if not is_there.all():
        wanted = times[is_there.argmin()]
        raise InputError(
            f"times: the resumed run was already past {wanted:g}; `Result.load` has its rows"
        )
    return rows


def at_times(result: Result, times: np.ndarray) -> Result:
    """The result with only its rows at `times`."""
    found = _in_rows(result, rows_at(result, times))
    if not result.scan:
        return found
    listed_times = scans.by_time(result.scan, result.summary)["time"][:, 0]
    if not np.isin(found.times, listed_times).all():
        raise InputError(
            "times: the resumed scan was already past some; `Result.load` has its rows"
        )
    rows = np.searchsorted(listed_times, found.times, "right") - 1
    return replace(found, scan=scans.at_rows(result.scan, result.summary, rows))


def _in_rows(result: Result, rows: np.ndarray) -> Result:
    arrays = {name: getattr(result, name)[rows] for name in ("times", "network_error", "loss")}
    for name in ("values", "errors", "total_errors"):
        arrays[name] = {key: column[rows] for key, column in getattr(result, name).items()}
    return replace(result, **arrays)


def write_result(folder: Path, curves: Curves) -> Result:
    """Store curves that combine several runs, in the same files as the result of a single run."""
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
