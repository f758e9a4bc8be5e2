"""A run to one state, and runs that branch from it with an operator on one site."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from lightning_oqs.api import time_keys, with_args
from lightning_oqs.config.settings import Config, TimeSettings
from lightning_oqs.errors import InputError
from lightning_oqs.measuring.measurements import WARNING_LEVEL
from lightning_oqs.physics.model.operations import Operation, one_site_matrix
from lightning_oqs.physics.model.system import System
from lightning_oqs.physics.observables.observable import named_quantities
from lightning_oqs.physics.sites.pauli import read_operator
from lightning_oqs.results.comparison import solve_with_qutip
from lightning_oqs.results.curves import Curves
from lightning_oqs.results.exact import exact_evolution
from lightning_oqs.results.result import Result, nearest_rows, rows_at, write_result
from lightning_oqs.schema import as_many, brief, read_spec, to_integer, to_list, to_real
from lightning_oqs.studies.delays import plan_delays
from lightning_oqs.studies.runs import Runs, config_keys, from_state, warnings_of
from lightning_oqs.studies.traces import ON_EACH_SITE, Trace

# A run needs a span. One that should have none gets this part of the other times.
_NO_SPAN = 1e-7


class Probe(NamedTuple):
    """A one-site operator, and the sites on each of which it is meant."""

    matrix: np.ndarray
    sites: list[int]
    is_list: bool

    def columns(self, name: str) -> dict[str, int]:
        return {f"{name}_{k}" if self.is_list else name: s for k, s in enumerate(self.sites)}

    def axes(self, name: str, system: System) -> dict[str, Any]:
        """The entry of result.json that says where the columns of a list of sites lie."""
        points = read_spec(System, system).lattice.coordinates()[self.sites]
        axis = {"axis": "site", "columns": [*self.columns(name)], "points": points}
        return {"axes": {name: {**axis, "sites": self.sites}}} if self.is_list else {}


def read_probe(given: Any, key: str, system: System, single: bool = False) -> Probe:
    size, example = read_spec(System, system).size, 'as in ("-", 0)'
    if not (isinstance(given, tuple | list) and len(given) == 2):
        raise InputError(f"{key}: {brief(given)} must be an operator and a site, {example}")
    try:
        matrix = one_site_matrix(read_operator(given[0]), "")
        sites, is_list = list(map(to_integer, as_many(given[1]))), np.ndim(to_list(given[1])) > 0
    except ValueError as error:
        raise InputError(f"{key}: {str(error).lstrip(': ')}") from None
    if not matrix.any():
        raise InputError(f"{key}: the operator {brief(given[0])} is zero; give another")
    if not sites or (single and is_list):
        raise InputError(f"{key}: {brief(given[1])} must be one site, {example}")
    if min(sites) < 0 or max(sites) >= size:
        raise InputError(f"{key}: site {brief(given[1])} is out of range; use 0 to {size - 1}")
    return Probe(matrix, sites, is_list)


class Branch(NamedTuple):
    """A finished run, whose first row is from before its operator and whose `rows` are wanted."""

    result: Result
    rows: np.ndarray
    exact: dict[str, np.ndarray] | None

    def trace(self, operator: np.ndarray, site: int) -> Trace:
        return self._whole(operator, site).at(self.rows)

    def before(self, operator: np.ndarray, site: int) -> Trace:
        return self._whole(operator, site).at([0])

    def _whole(self, operator: np.ndarray, site: int) -> Trace:
        errors = self.result.errors, self.result.total_errors
        return Trace.of(operator, site, self.result.values, errors, self.exact)


class Branches:
    """Checks all settings, and then makes the run to the time `after` or to the steady state.

    With `for_spectrum`, the runs also measure between delays that may be too far apart for one.
    """

    def __init__(
        self,
        system: System,
        delays: Any,
        after: float | None,
        settings: Mapping[str, Any],
        for_spectrum: bool = False,
    ) -> None:
        keywords = dict(settings)
        self._runs = Runs.take_from(keywords)
        self._system = with_args(read_spec(System, system), keywords.pop("args", None))
        self._time = time_keys(keywords.pop("time", None), "`delays` or `after`")
        self._keys = config_keys(keywords, ("task", "observables")) | {"observables": ON_EACH_SITE}
        self._after = _read_after(after)
        self._plan = plan_delays(delays, self._system, self._after or 0.0, for_spectrum)
        self._delays, self._for_spectrum = self._plan.values, for_spectrum
        first = self._first_config()
        self._keys = {k: v for k, v in self._keys.items() if k not in ("steady", "exact")}
        self._branch_config(0, np.eye(2))
        alone = first.model_copy(update={"exact": False})
        self._results = {"start": self._runs.below("start").fit(alone)}
        self._exact: dict[str, np.ndarray] | None = None
        self._rho: Any = None
        if first.exact:
            _, values, self._rho = solve_with_qutip(first, self._results["start"])
            self._exact = {name: np.array(curve[-1:]) for name, curve in values.items()}

    def steady(self, operator: np.ndarray, site: int) -> Trace:
        """The mean at the end of the first run, which for a steady state is one over many rows."""
        final = self._results["start"].summary["observables"]
        values, sampling, whole = (
            {name: np.array([found[key]]) for name, found in final.items()}
            for key in ("value", "statistical_error", "error")
        )
        return Trace.of(operator, site, values, (sampling, whole), self._exact)

    def check_bright(self, operator: np.ndarray, site: int) -> None:
        intensity = self.steady(operator.conj().T @ operator, site)
        (value,), (error,) = intensity.values.real, intensity.errors
        if value <= 2 * error + 1e-5 * np.linalg.norm(operator, 2) ** 2:
            raise InputError(
                f"b: the intensity at site {site} is {value:.1g} ± {error:.1g}, so no first photon "
                "is seen; choose a time at which it is excited, or raise `accuracy`"
            )

    def run(self, name: str, site: int, operator: np.ndarray) -> Branch:
        config = self._branch_config(site, operator)
        result = self._results[name] = self._runs.below(name, len(self._results)).fit(config)
        exact = None
        if self._rho is not None:
            quantities = named_quantities(config.system, ON_EACH_SITE)
            found, _ = exact_evolution(config.system, result.times.tolist(), quantities, self._rho)
            exact = {column: np.array(curve) for column, curve in found.items()}
        times = config.time.start + self._delays
        rows_at(result, times[self._plan.is_required])  # It raises if one of them is missing.
        return Branch(result, nearest_rows(result, times)[0], exact)

    def conclude(self, columns: dict[str, Trace], scale: float, more: dict[str, Any]) -> Result:
        """Store the result. `scale` is the size of a value that would count as large."""
        branches = [at for name, at in self._results.items() if name != "start"]
        times = (self._after or 0.0) + self._delays
        is_measured = np.all([nearest_rows(branch, times)[1] for branch in branches], axis=0)
        reported = np.flatnonzero(is_measured & ~self._plan.is_check)
        if self._for_spectrum and is_measured.all():
            more = more | {"between_delays": self._checks(columns)}
        delays = self._delays[reported]
        columns = {name: trace.at(reported) for name, trace in columns.items()}
        of_runs = warnings_of(self._results)
        warnings = [*of_runs, *self._plan.warnings]
        worst = max(columns, key=lambda name: columns[name].errors.max())
        sizes = np.maximum(scale, np.abs(columns[worst].values))
        for row in np.flatnonzero(columns[worst].errors > WARNING_LEVEL * sizes)[:1]:
            accuracy = max(result.summary["accuracy"] for result in self._results.values())
            remedy = f"Run again with `accuracy: {4 * accuracy:g}`"
            if of_runs:
                remedy = "The warnings of its runs name the cause"
            warnings.append(
                f"From the delay {delays[row]:.3g}, {worst} may be off by about "
                f"{columns[worst].errors.max():.2g}. {remedy}."
            )
        rows = [rows_at(branch, times[reported]) for branch in branches]
        summary = {
            "warnings": warnings,
            "task": "two_time",
            "after": self._after,
            "steps": sum(result.summary["steps"] for result in self._results.values()),
            "companion": branches[0].summary["companion"],
            **more,
        }
        if np.diff(delays).max(initial=0) * self._plan.frequency > np.pi and any(
            branch.summary.get("turns_between_rows") for branch in branches
        ):
            summary["turns_between_rows"] = True
        if exact := {n: trace.exact for n, trace in columns.items() if trace.exact is not None}:
            misses = {n: np.abs(columns[n].values - curve).max() for n, curve in exact.items()}
            summary["exact"] = {
                "largest_error": max(misses.values()),
                "largest_error_in": max(misses, key=misses.__getitem__),
                "times": delays,
                "values": exact,
            }
        curves = Curves(
            delays,
            {name: trace.values for name, trace in columns.items()},
            {name: trace.sampling for name, trace in columns.items()},
            np.max([trace.network for trace in columns.values()], axis=0),
            np.max([branch.loss[at] for branch, at in zip(branches, rows, strict=True)], axis=0),
            summary,
            total_errors={name: trace.errors for name, trace in columns.items()},
        )
        return write_result(self._runs.folder, curves)

    def _checks(self, columns: dict[str, Trace]) -> dict[str, Any]:
        """The values between the reported delays, for `results.aliasing`."""
        rows = self._plan.is_check
        return {
            "highest_frequency": self._plan.frequency,
            "times": self._delays[rows],
            "values": {name: trace.values[rows] for name, trace in columns.items()},
            "errors": {name: trace.errors[rows] for name, trace in columns.items()},
        }

    def _first_config(self) -> Config:
        if self._after is None:
            keys = {"system": self._system, "task": "steady_state", "time": self._time}
            return read_spec(Config, self._keys | keys)
        time = {"start": min(self._after, 0.0), **self._time}
        start = read_spec(TimeSettings, time).start
        if self._after < start:
            raise InputError(f"after: {self._after:g} is before time.start, {start:g}; raise it")
        end = max(self._after, start + self._least_span)
        time |= {"end": end, "outputs": [end] if end > self._after else []}
        system = self._system.model_copy(update={"operations": self._operations(before=True)})
        return read_spec(Config, self._keys | {"system": system, "time": time})

    def _branch_config(self, site: int, operator: np.ndarray) -> Config:
        start = self._after or 0.0
        selected = Operation(time=[start], kraus=[operator], sites=[[site]], postselect=True)
        operations = [selected, *self._operations(before=False)]
        system = from_state(self._system, self._runs.folder / "start", operations=operations)
        end = start + max(self._delays[-1], self._least_span)
        time = self._time | {"start": start, "end": end, "outputs": [*(start + self._delays), end]}
        return read_spec(Config, self._keys | {"system": system, "time": time})

    @property
    def _least_span(self) -> float:
        return _NO_SPAN * (max(abs(self._after or 0.0), self._delays[-1]) or 1.0)

    def _operations(self, before: bool) -> list[Operation]:
        """Those at the time `after` itself come before the operator."""
        kept, last = [], (self._after or 0.0) + 1e-3 * self._least_span
        for operation in self._system.operations:
            if times := [time for time in operation.time if (time <= last) == before]:
                kept.append(operation.model_copy(update={"time": times}))
        return kept


def _read_after(after: Any) -> float | None:
    try:
        return None if after is None else to_real(after)
    except ValueError as error:
        raise InputError(f"after: {error}") from None
