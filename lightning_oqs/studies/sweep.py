"""A run for each value of one or two keys, and for each size."""

import dataclasses
import logging
import secrets
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lightning_oqs.api import Keys, RunKeywords
from lightning_oqs.config.settings import Config
from lightning_oqs.errors import InputError, Unfinished, warn
from lightning_oqs.physics.model.terms import Term
from lightning_oqs.physics.observables.observable import named_quantities
from lightning_oqs.results import scans
from lightning_oqs.results.plotting.plots import save_png
from lightning_oqs.results.plotting.tables import plot_table
from lightning_oqs.results.result import Result
from lightning_oqs.results.selection import Axes, common_axes
from lightning_oqs.results.tables import columns_of, format_table, write_table
from lightning_oqs.schema import brief, read_spec
from lightning_oqs.storage.folder import open_checkpoint
from lightning_oqs.storage.resumption import check_same_run
from lightning_oqs.studies.runs import Runs, Start, state_in, with_start
from lightning_oqs.studies.susceptibility import Response, has_response, read_field, respond
from lightning_oqs.studies.sweep_plan import Job, Point, Sizes, Values, plan, share_of
from lightning_oqs.studies.warm_start import has_one_phase, start_of, warnings_on_start

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True, repr=False)
class Sweep:
    """The finished points of a sweep.

    Attributes:
        keys: The keys of the config that were swept, after any parameters that each run scanned.
        columns: sweep.csv: the keys; `size`, `spins` and `leg` where they apply; each observable
            with its total error, `NAME_err`; and `warnings`. A number that a point lacks is NaN.
        missing: The folders of the points that are not finished.
        folder: The folder of the sweep.
        _axes: The site or wave vector of each column, for the plot and the printed table.

    Example:
        >>> import lightning_oqs as oqs
        >>> atom = oqs.System(lattice={"shape": [1]}, jumps={"op": "-", "rate": 1}, initial="up")
        >>> config = oqs.Config(system=atom, time={"end": 0.1, "step": 0.05})
        >>> scan = oqs.sweep(config, {"system.jumps[0].rate": [1, 3]})
        >>> scan.columns["sz"].round(1)  # 2 exp(-rate t) - 1
        array([0.8, 0.5])
    """

    keys: list[str]
    columns: dict[str, np.ndarray]
    missing: list[Path]
    folder: Path
    _axes: Axes = dataclasses.field(default_factory=dict)

    def plot(self, names: Sequence[str] | None = None) -> "Figure":
        """Curves with their errors, or for two keys maps. The requested observables come first."""
        return plot_table(self.columns, self.keys or ["spins"], self._axes, names)

    def __repr__(self) -> str:
        table = format_table(self.columns, self.keys, self._axes) if self.columns else []
        warnings = zip(table, ["", *self.columns.get("warnings", ())], strict=False)
        lines = [f"{line}  Warning: {text}" if text else line for line, text in warnings]
        lines += [f"Not finished: {folder}" for folder in self.missing]
        return "\n".join([*lines, f"Results are in {self.folder}"])


def sweep(
    config: Config,
    values: Values | None = None,
    *,
    sizes: Sizes = (),
    back: bool = False,
    field: Any = None,
    job: Job = None,
    collect: bool = False,
    seed: int = 0,
    folder: str | Path | None = None,
    trainer: Keys | None = None,
) -> Sweep:
    """Solve a config at many points. Repeat the call with the same `folder` to resume it.

    Args:
        config: The physics, the task and the settings.
        values: One or two keys such as `"system.hamiltonian[1].strength"`, with their numbers.
            Along the first, a steady state starts from the one before it if it is unique and no
            metastable state is found. Every other run starts from `system.initial`.
        sizes: Lengths of every axis of the lattice, or whole shapes.
        back: After the last number of the first key, return to its first: for hysteresis.
            Each steady state then starts from the one before it, even if there are several.
        field: Also find each `susceptibility` to this field, as the columns `chi_NAME`.
        job: `(i, n)` solves only the i-th of n shares of the points, counted from 1.
        collect: Solve nothing, and gather the points that are finished.
        seed: Fixes all random numbers.
        folder: For the table, its plot, and a folder for each point.
        trainer: Arguments of Lightning's `Trainer`.

    Returns:
        A `Sweep`, with a row for each finished point. For dynamics it holds the last values. If
        the config scans a parameter, each run gives a row for each point of that scan.

    Example:
        >>> import lightning_oqs as oqs
        >>> atom = oqs.System(lattice={"shape": [1]}, jumps={"op": "-", "rate": 1}, initial="up")
        >>> config = oqs.Config(system=atom, time={"end": 0.1, "step": 0.05})
        >>> scan = oqs.sweep(config, {"system.jumps[0].rate": [1, 3]})
        >>> scan.columns["sz"].round(1)  # 2 exp(-rate t) - 1
        array([0.8, 0.5])
    """
    if folder is None and (job or collect):
        raise InputError("folder: all jobs of a sweep must name the same one; add it")
    given = RunKeywords(folder=folder, seed=seed, trainer=trainer, resume=bool(folder))
    runs = Runs.from_keywords(given, to_resume="")
    found = scan(
        plan(read_spec(Config, config), values or {}, sizes, back), runs, field, job, collect
    )
    if count := np.count_nonzero(found.columns.get("warnings", np.zeros(0))):
        warn(f"{count} points of the sweep have warnings; see the column `warnings`.")
    return found


def scan(points: list[Point], runs: Runs, field: object, job: Job, collect: bool) -> Sweep:
    """Solve this job's share of the points, and gather all that are finished."""
    if collect and job is not None:
        raise InputError(f"job: {brief(job)} does not go with `collect`, which gathers all jobs")
    own = [] if collect else share_of(points, job)
    # The field is the same term at every point, but it must be valid on each lattice.
    term, *_ = [None if field is None else read_field(field, point.config) for point in points]
    _check_column_names(max(points, key=lambda point: point.config.system.size), term)
    table, found = _Table(points, runs.folder, term), None
    for before, point in zip([None, *own], own, strict=False):
        log.info("%s", ", ".join(f"{key} = {value}" for key, value in point.labels.items()))
        start, here = _start_of(point, before, runs.folder), runs.below(point.folder)
        if term is None:
            here.fit(point.config, start)
        else:
            respond(point.config, term, here, start=start)
        found = table.write(changed=point)
    return found or table.write()


def _check_column_names(point: Point, field: Term | None) -> None:
    config = point.config
    names = list(named_quantities(config.system, config.observables))
    names += config.system.family().scanned
    names += [f"chi_{name}" for name in names if field]
    names += [f"{name}_exact" for name in names if config.exact]
    name, count = Counter([*names, *{*point.labels, "size", "leg", "warnings"}]).most_common(1)[0]
    if count > 1:
        raise InputError(f"observables: a sweep has its own column `{name}`; choose another name")


def _start_of(point: Point, before: Point | None, root: Path) -> Start:
    """The stored state that the point starts from, or None for its own `system.initial`."""
    if point.config.task != "steady_state":
        return None
    warm = state_in(root / before.folder) if before and _may_follow(before, point) else None
    return start_of(root / point.folder, warm)


def _may_follow(before: Point, point: Point) -> bool:
    """Whether the point may start from the steady state of the one before it.

    The two may differ only in their equation. Otherwise the warm start would override what is
    swept, such as the initial state or a setting of the network.
    """
    old, new = before.config, point.config
    return (
        before.line == point.line
        and new.model_dump(exclude={"system"}) == old.model_dump(exclude={"system"})
        and new.system.initial == old.system.initial
        and new.system.lattice.is_read_like(old.system.lattice)
        and (point.is_in_loop or new.system.family().signature() == old.system.family().signature())
        and (point.is_in_loop or has_one_phase(new.system))
    )


class _Table:
    """Gathers the points that any job has finished."""

    def __init__(self, points: list[Point], root: Path, field: Term | None) -> None:
        self._points, self._root, self._field = points, root, field
        self._rows: dict[Path, list[dict[str, Any]] | None] = {}
        self._axes: dict[Path, Axes] = {}

    def write(self, changed: Point | None = None) -> Sweep:
        """Read the `changed` point and any that were missing, and write the table and its plot."""
        for point in self._points:
            if point is changed or not self._rows.get(point.folder):
                try:
                    self._rows[point.folder] = self._rows_of(point)
                except Unfinished:  # Another job may still be writing any of the point's runs.
                    self._rows[point.folder] = None
        rows = [row for own in self._rows.values() for row in own or ()]
        missing = [self._root / folder for folder, row in self._rows.items() if not row]
        axes = common_axes(self._axes.values())
        found = Sweep(self._points[0].keys, columns_of(rows), missing, self._root, axes)
        if rows:
            # Other jobs may be writing the same files just now.
            draft = self._root / f".sweep-{secrets.token_hex(4)}"
            write_table(draft, found.columns)
            draft.replace(self._root / "sweep.csv")
            save_png(found.plot(), draft)
            draft.replace(self._root / "sweep.png")
        return found

    def _rows_of(self, point: Point) -> list[dict[str, Any]] | None:
        """None, or `Unfinished`, if the point has not come as far as this sweep asks."""
        folder = self._root / point.folder
        if self._field and not has_response(folder, self._field):
            return None
        result, end = Result.load(folder), point.config.time.end
        config = with_start(point.config, _start_of(point, None, self._root))
        check_same_run(config, open_checkpoint(folder).contents["oqs"])
        if end is not None and result.times[-1] < end - 10 * config.time.round_off(end):
            return None
        estimates, warnings = result.final, result.warnings
        axes = dict(result.summary.get("axes", {}))
        curves = result.summary.get("exact", {}).get("values", {})
        exact = {name: curve[-1] for name, curve in curves.items()}
        if self._field:
            response = Response.load(folder)
            estimates |= {f"chi_{name}": estimate for name, estimate in response.values.items()}
            exact |= {f"chi_{name}": value for name, value in response.exact.items()}
            for title, axis in list(axes.items()):
                axes[f"chi_{title}"] = axis | {"columns": [f"chi_{n}" for n in axis["columns"]]}
            warnings = response.warnings
        elif config.task == "steady_state":
            warnings = [*warnings, *warnings_on_start(point.config.system, folder)]
        row, self._axes[point.folder] = dict(point.labels), axes
        if result.scan:
            last = scans.at_rows(result.scan, result.summary, [-1])
            names, text = [name for name in last if name != "time"], " ".join(warnings)
            table = np.transpose([last[name] for name in names]).tolist()
            return [row | dict(zip(names, own, strict=True)) | {"warnings": text} for own in table]
        for name, estimate in estimates.items():
            row |= {name: estimate.value, f"{name}_err": estimate.error}
        row |= {f"{name}_exact": value for name, value in exact.items()}
        return [row | {"warnings": " ".join(warnings)}]
