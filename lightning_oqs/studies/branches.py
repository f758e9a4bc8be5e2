"""A run to the state ρ(t), and runs that branch off from it after an operator on one site."""

from typing import Any, NamedTuple

import numpy as np

from lightning_oqs.api import Keys, RunKeywords, time_keys, with_args
from lightning_oqs.config.settings import Config, TimeSettings
from lightning_oqs.errors import InputError, reading, warn
from lightning_oqs.measuring.measurements import WARNING_LEVEL
from lightning_oqs.physics.model.operations import Operation
from lightning_oqs.physics.model.system import System
from lightning_oqs.physics.observables.observable import named_quantities
from lightning_oqs.physics.sites.words import read_operator
from lightning_oqs.results.comparison import largest_difference, solve_with_qutip
from lightning_oqs.results.curves import Curves
from lightning_oqs.results.exact import exact_evolution
from lightning_oqs.results.result import Result, nearest_rows, rows_at, write_result
from lightning_oqs.schema import as_many, brief, read_spec, to_integer, to_list, to_real
from lightning_oqs.studies.delays import Delays, plan_delays
from lightning_oqs.studies.runs import Runs, config_keys, state_in, warnings_of
from lightning_oqs.studies.traces import SiteMeans, Trace, on_each_site

# Every run needs a positive duration. One of length 0 gets this fraction of the other times.
_LEAST_DURATION = 1e-7


class TwoTimeKeywords(RunKeywords, total=False):
    """The keywords of `steady_state`, and `args` of `evolve`."""

    args: Keys | None


class Probe(NamedTuple):
    """The argument `a` or `b`: a one-site operator, and the site or list of sites for it."""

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


def read_probe(given: object, key: str, system: System, single: bool = False) -> Probe:
    space, example = read_spec(System, system).space, 'as in ("-", 0)'
    if not (isinstance(given, tuple | list) and len(given) == 2):
        raise InputError(f"{key}: {brief(given)} must be an operator and a site, {example}")
    with reading(key):
        words = read_operator(given[0])
        sites, is_list = list(map(to_integer, as_many(given[1]))), np.ndim(to_list(given[1])) > 0
    if not sites or (single and is_list):
        raise InputError(f"{key}: {brief(given[1])} must be one site, {example}")
    if min(sites) < 0 or max(sites) >= space.size:
        raise InputError(
            f"{key}: site {brief(given[1])} is out of range; use 0 to {space.size - 1}"
        )
    with reading(key):
        matrix, *others = (space.one_site_matrix(words, site) for site in sites)
    if not all(np.array_equal(matrix, other) for other in others):
        raise InputError(f"{key}: the sites {brief(sites)} have different levels; name one kind")
    if not matrix.any():
        raise InputError(f"{key}: the operator {brief(given[0])} is zero; give another")
    return Probe(matrix, sites, is_list)


class Branches:
    """Checks all settings, and then makes the run to the time `after` or to the steady state.

    With `for_spectrum`, the branches also measure between delays that may be too far apart for a
    spectrum.

    Attributes:
        start: The spins at the end of that first run. For a steady state they are means over its
            last rows.
        is_negative: For each delay τ, whether it is below 0. The branches are measured at |τ|.
    """

    def __init__(
        self,
        system: System,
        delays: Delays,
        after: float | None,
        settings: TwoTimeKeywords,
        for_spectrum: bool = False,
    ) -> None:
        self._runs = Runs.from_keywords(settings)
        self._system = with_args(read_spec(System, system), settings.get("args"))
        observables = on_each_site(self._system.space)
        self._keys = config_keys(settings, TwoTimeKeywords) | {"observables": observables}
        if varying := self._system.family().varying:
            raise InputError(
                f"system.parameters: `{next(iter(varying))}` is scanned or random, and a two-time "
                "correlation takes one system; choose its value with `system.at`"
            )
        self._time = time_keys(settings.get("time"), "`delays` or `after`")
        with reading("after"):
            self._after = None if after is None else to_real(after)
        self._origin = self._after or 0.0  # the time of the delay 0
        self._plan = plan_delays(delays, self._system, self._origin, for_spectrum)
        self.is_negative = self._plan.values < 0
        if self._after is not None and self.is_negative.any():
            raise InputError(
                f"delays: {self._plan.values[0]:g} is negative, and with `after` each such delay τ "
                "needs runs of its own; exchange `a` and `b`, and ask for the delay -τ after the "
                "time t + τ; for a correlation use their adjoints, and conjugate the result"
            )
        self._times, self._for_spectrum = self._origin + np.abs(self._plan.values), for_spectrum
        self._known: dict[tuple[int, bytes], SiteMeans] = {}
        time_scale = max(abs(self._origin), self._plan.longest) or 1.0
        self._least_duration = _LEAST_DURATION * time_scale
        first = self._first_config()
        self._keys = {k: v for k, v in self._keys.items() if k not in ("steady", "exact")}
        space = self._system.space
        self._branch_config(0, np.eye(space.dimensions[0]))  # Raises now for any bad settings.
        result = self._runs.below("start").fit(first.model_copy(update={"exact": False}))
        self._results = {"start": result}
        _, exact, rho = solve_with_qutip(first, result) if first.exact else ([], {}, None)
        self._rho: Any = rho  # QuTiP's ρ(t), if `exact` was asked for
        values, sampling, total = (
            {name: np.array([final[key]]) for name, final in result.summary["observables"].items()}
            for key in ("value", "statistical_error", "error")
        )
        last = {name: column[-1:] for name, column in exact.items()}
        self.start = SiteMeans(space, values, sampling, total, last, [0])

    def check_intensity(self, operator: np.ndarray, site: int, key: str) -> None:
        """Refuse an operator B whose intensity ⟨B†B⟩ cannot be told from 0."""
        intensity = self.start.trace(operator.conj().T @ operator, site)
        (value,), (error,) = intensity.values.real, intensity.errors
        if value <= 2 * error + 1e-5 * np.linalg.norm(operator, 2) ** 2:
            raise InputError(
                f"{key}: the intensity at site {site} is {value:.1g} ± {error:.1g}, so no first "
                "photon is detected; choose a time at which it is excited, or raise `accuracy`"
            )

    def run(self, site: int, operator: np.ndarray) -> SiteMeans:
        """Evolve K ρ K† / Tr(K ρ K†) for the `operator` K, and give the spins at the delays.

        Row 0 of the run is from before K acts. A run that has been made already is not repeated.
        """
        key = site, (operator.astype(complex).round(12) + 0.0).tobytes()
        if key not in self._known:
            self._known[key] = self._run(f"state={len(self._known)}", site, operator)
        return self._known[key]

    def _run(self, name: str, site: int, operator: np.ndarray) -> SiteMeans:
        config = self._branch_config(site, operator)
        result = self._results[name] = self._runs.below(name, len(self._results)).fit(config)
        exact: dict[str, list[float]] = {}
        if self._rho is not None:
            quantities = named_quantities(config.system, config.observables)
            exact, _ = exact_evolution(config.system, result.times.tolist(), quantities, self._rho)
        rows_at(result, self._times[self._plan.is_required])  # Raises if one of them is missing.
        rows, _ = nearest_rows(result, self._times)
        return SiteMeans(
            self._system.space, result.values, result.errors, result.total_errors, exact, rows
        )

    def joined(self, forwards: Trace | None, backwards: Trace | None) -> Trace:
        """The first trace at the delays from 0, and the conjugate of the second at those below."""
        parts = []
        if backwards:
            parts.append(backwards.conjugate().at(np.flatnonzero(self.is_negative)))
        if forwards:
            parts.append(forwards.at(np.flatnonzero(~self.is_negative)))
        return Trace(*map(np.concatenate, zip(*parts, strict=True)))

    def conclude(self, columns: dict[str, Trace], scale: float, more: dict[str, Any]) -> Result:
        """Store the result, and raise its warnings for the caller of the public function.

        Args:
            columns: The values at all delays.
            scale: The order of magnitude that the values can reach, for judging their errors.
            more: Further entries of result.json.
        """
        branches = [at for name, at in self._results.items() if name != "start"]
        is_measured = np.all([nearest_rows(one, self._times)[1] for one in branches], axis=0)
        reported = np.flatnonzero(is_measured & ~self._plan.is_check)
        if self._for_spectrum and is_measured.all():
            checks = self._plan.is_check  # `results.aliasing` reads these values.
            more["between_delays"] = {
                "highest_frequency": self._plan.frequency,
                "times": self._plan.values[checks],
                "values": {name: trace.values[checks] for name, trace in columns.items()},
                "errors": {name: trace.errors[checks] for name, trace in columns.items()},
            }
        delays = self._plan.values[reported]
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
        losses = [branch.loss[rows_at(branch, self._times[reported])] for branch in branches]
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
        values = {name: trace.values for name, trace in columns.items()}
        if self._rho is not None:
            exact = {name: trace.exact for name, trace in columns.items()}
            summary["exact"] = dict(largest_difference(values, exact), times=delays, values=exact)
        curves = Curves(
            delays,
            values,
            {name: trace.sampling for name, trace in columns.items()},
            np.max([trace.network for trace in columns.values()], axis=0),
            np.max(losses, axis=0),
            summary,
            total_errors={name: trace.errors for name, trace in columns.items()},
        )
        result = write_result(self._runs.folder, curves)
        warn(*warnings, depth=2)
        return result

    def _first_config(self) -> Config:
        if self._after is None:
            keys = {"system": self._system, "task": "steady_state", "time": self._time}
            if not (config := read_spec(Config, self._keys | keys)).comes_to_rest:
                raise InputError(
                    "after: under a periodic envelope the correlation depends on the time t; give "
                    "one that is late enough for the state to repeat"
                )
            return config
        time = {"start": min(self._after, 0.0), **self._time}
        start = read_spec(TimeSettings, time).start
        if self._after < start:
            raise InputError(f"after: {self._after:g} is before time.start, {start:g}; raise it")
        end = max(self._after, start + self._least_duration)
        time |= {"end": end, "outputs": [end] if end > self._after else []}
        system = self._system.model_copy(update={"operations": self._operations(before=True)})
        return read_spec(Config, self._keys | {"system": system, "time": time})

    def _branch_config(self, site: int, operator: np.ndarray) -> Config:
        start = self._origin
        selected = Operation(time=[start], kraus=[operator], sites=[[site]], postselect=True)
        selected = selected.on(self._system.lattice, self._system.space, "")
        operations = [selected, *self._operations(before=False)]
        initial = state_in(self._runs.folder / "start")
        system = self._system.model_copy(update={"initial": initial, "operations": operations})
        end = start + max(self._plan.longest, self._least_duration)
        time = self._time | {"start": start, "end": end, "outputs": [*self._times, end]}
        return read_spec(Config, self._keys | {"system": system, "time": time})

    def _operations(self, before: bool) -> list[Operation]:
        """The system's operations up to and including the time `after`, or the later ones."""
        kept, last = [], self._origin + 1e-3 * self._least_duration
        for operation in self._system.operations:
            if times := [time for time in operation.time if (time <= last) == before]:
                kept.append(operation.model_copy(update={"time": times}))
        return kept
