"""The response of a steady state to a weak field."""

import itertools
import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

from lightning_oqs.api import RunKeywords
from lightning_oqs.config.settings import Config
from lightning_oqs.errors import InputError, Unfinished, reading, warn
from lightning_oqs.physics.model.system import System
from lightning_oqs.physics.model.terms import Term
from lightning_oqs.physics.observables.observable import Observable, named_quantities
from lightning_oqs.planning.stored import check_stored_network
from lightning_oqs.results.comparison import cached, slowest_time_of, solve_with_qutip
from lightning_oqs.results.result import Result
from lightning_oqs.results.state import Estimate
from lightning_oqs.schema import brief, read_spec, to_real
from lightning_oqs.storage.files import write_json
from lightning_oqs.storage.folder import open_checkpoint
from lightning_oqs.studies.probing import (
    PROBING,
    best_slope,
    first_field,
    is_imprecise,
    largest_scanned_field,
    second_field,
)
from lightning_oqs.studies.runs import Runs, Start, config_keys, state_in, warnings_of
from lightning_oqs.studies.warm_start import has_one_steady_state, start_of, warnings_on_start

_FILE = "susceptibility.json"


@dataclass(frozen=True)
class Response:
    """The derivatives d⟨O⟩/dh of a steady state at h = 0, for H + h · field.

    Attributes:
        values: For each standard column and observable. The errors include the curvature in h.
        fields: The h of the runs in one constant field.
        runs: The steady states without a field, and in each of the `fields`.
        warnings: Reasons to distrust the values.
        exact: QuTiP's derivatives, if they were asked for.

    Example:
        >>> import lightning_oqs as oqs
        >>> atom = oqs.System(lattice={"shape": [1]}, jumps={"op": "-", "rate": 1}, initial="-z")
        >>> response = oqs.susceptibility(atom, "X", accuracy=0.05)
        >>> round(response.values["sy"].value)  # 4 / rate
        4
    """

    values: dict[str, Estimate]
    fields: list[float]
    runs: list[Result]
    warnings: list[str]
    exact: dict[str, float]

    @classmethod
    def load(cls, folder: str | Path) -> "Response":
        """Open the `folder` of a finished `susceptibility`."""
        if not (path := Path(folder) / _FILE).is_file():
            raise Unfinished(f"{folder} holds no finished susceptibility; resume it")
        stored = json.loads(path.read_text())
        values = {name: Estimate(**found) for name, found in stored["values"].items()}
        names = [".", *(f"field={number}" for number in range(len(stored["fields"])))]
        runs = [Result.load(Path(folder) / name) for name in names]
        return cls(values, stored["fields"], runs, stored["warnings"], stored["exact"])

    def __repr__(self) -> str:
        lines = [f"  d {name} / dh = {estimate}" for name, estimate in self.values.items()]
        return "\n".join(["At h = 0:", *lines, *(f"Warning: {text}" for text in self.warnings)])


def susceptibility(
    system: System,
    field: Any,
    observables: Observable | Sequence[Observable] = (),
    *,
    strength: float | None = None,
    **settings: Unpack[RunKeywords],
) -> Response:
    """χ = d⟨O⟩/dh of the steady state at h = 0, when h · `field` is added to H.

    It takes up to three runs: one without the field, one in a first field, and a scan of h around
    0. Where a scan is slower or impossible, as on the table path, a second field takes its place.

    Args:
        system: The physics.
        field: An operator such as `"X"`, which then acts on every site; or any `Term`.
        observables: What to measure besides the standard columns, such as sx.
        strength: The first h. By default it follows from the system's longest relaxation time.
        settings: The keywords of `steady_state`, such as `accuracy` and `folder`.

    Returns:
        A `Response`, whose `values` hold χ and its error for each observable.

    Example:
        >>> import lightning_oqs as oqs
        >>> atom = oqs.System(lattice={"shape": [1]}, jumps={"op": "-", "rate": 1}, initial="-z")
        >>> response = oqs.susceptibility(atom, "X", accuracy=0.05)
        >>> round(response.values["sy"].value)  # 4 / rate
        4
    """
    keys = {"system": system, "observables": observables, "task": "steady_state"}
    config = read_spec(Config, config_keys(settings, RunKeywords) | keys)
    with reading("strength"):
        if strength is not None and not (strength := to_real(strength)):
            raise ValueError("0 is no field; give another, or leave it out")
    response = respond(config, read_field(field, config), Runs.from_keywords(settings), strength)
    warn(*response.warnings)
    return response


def read_field(field: object, config: Config) -> Term:
    is_term = isinstance(field, Term) or (isinstance(field, dict) and "op" in field)
    try:
        term = read_spec(Term, field if is_term else {"op": field, "strength": 1})
        others = {"hamiltonian": [term], "jumps": [], "parameters": {}}
        alone = read_spec(System, dict(config.system) | others)
    except InputError as error:
        raise InputError(f"field: {str(error).partition(': ')[2]}") from None
    if term.envelope is not None or not any(alone.drives()[0].hamiltonian):
        raise InputError(f'field: {brief(field)} must be constant and act on sites, as "X" does')
    if config.task != "steady_state":
        raise InputError(f"field: {brief(field)} needs `task: steady_state`; remove it")
    if scanned := config.system.family().scanned:
        raise InputError(
            f"field: `{next(iter(scanned))}` is scanned; add the field as a term with a scanned "
            "strength instead, and scan.csv has the derivatives by that"
        )
    if config.exact and config.system.varies:
        raise InputError("exact: QuTiP cannot give the response of an averaged state; remove it")
    return alone.hamiltonian[0]


def respond(
    config: Config, field: Term, runs: Runs, strength: float | None = None, start: Start = None
) -> Response:
    """Make the run without a field in the folder of `runs`, and those in a field below it.

    `start` is a warm start for the run without a field. If there may be several steady states, all
    runs have the same start. Otherwise those in a field continue from the first, so that they
    measure the response of the same phase.

    The first field shows how strongly the system responds, so the last run waits until that one has
    converged. A second field is also left out if the first had the right size and the error is
    large all the same, since it could not help.
    """
    no_field = runs.fit(config, start)
    start = state_in(runs.folder) if has_one_steady_state(config.system) else start
    quantities = named_quantities(config.system, config.observables)
    fields: list[float] = []
    driven: list[Result] = []

    def add_run(h: float) -> None:
        here = runs.below(f"field={len(fields)}", 1 + len(fields))
        fields.append(h)
        driven.append(_fit_in_field(_in_field(config, field, h), here, start))

    def drift(column: str) -> float:
        # A run counts as converged while it may still drift by `steady.tolerance`. In a field, all
        # of that drift is missing from the response.
        return config.steady.tolerance * quantities[column].scale / 2

    def slope(column: str) -> Estimate:
        found = [run.final[column] for run in driven]
        widened = [Estimate(value, math.hypot(error, drift(column))) for value, error in found]
        return best_slope(no_field.final[column], widened, fields)

    add_run(strength or first_field(field, config.system, slowest_time_of(config)))
    before, after = no_field.final, driven[0].final
    linear = {name: q.scale for name, q in quantities.items() if q.parts and q.scale}
    changes = {n: abs(after[n].value - before[n].value) / scale for n, scale in linear.items()}
    name = max(changes, key=changes.__getitem__)
    is_right = 1 / PROBING.least_ratio < changes[name] / PROBING.change < PROBING.least_ratio
    has_converged = driven[0].summary["converged"]
    # A resumed study keeps the last run that it chose.
    second, scanned = runs.folder / "field=1/field.json", runs.folder / "scan/field.json"
    if has_converged and not (second.is_file() or scanned.is_file()):
        if _can_scan(config, field, no_field):
            write_json(scanned, {"strength": largest_scanned_field(fields[0], changes[name])})
        elif not (is_right and is_imprecise(slope(name))):
            write_json(second, {"strength": second_field(fields[0], changes[name])})
    if second.is_file():
        add_run(json.loads(second.read_text())["strength"])
    values = {column: slope(column) for column in before}
    titles = ["the run without a field", *(f"the field {h:g}" for h in fields)]
    results = dict(zip(titles, [no_field, *driven], strict=True))
    if scanned.is_file():
        h_max = json.loads(scanned.read_text())["strength"]
        scan = _fit_in_field(_scan_of_field(config, field, h_max), runs.below("scan", 2), start)
        results[f"the fields from {-h_max:g} to {h_max:g}"] = scan
        has_converged = scan.summary["converged"]
        values = {column: _derivative(scan, column, drift(column) / h_max) for column in before}
    warnings = warnings_of(results)
    warnings = [_with_users_steps(w) if w.startswith("In the field") else w for w in warnings]
    on_start = (warnings_on_start(config.system, run.folder) for run in [no_field, *driven])
    warnings += next(filter(None, on_start), [])
    warnings += _warnings_on_response(name, values[name], has_converged, len(results))
    exact = _exact_slopes(config, field, min(fields, key=abs), no_field) if config.exact else {}
    stored = {name: estimate._asdict() for name, estimate in values.items()}
    keys = {"field": field.model_dump(), "fields": fields, "warnings": warnings, "exact": exact}
    write_json(runs.folder / _FILE, {"values": stored, **keys})
    return Response.load(runs.folder)


def has_response(folder: Path, field: Term) -> bool:
    """Whether the folder holds a finished response to this field."""
    path = folder / _FILE
    return path.is_file() and json.loads(path.read_text()).get("field") == field.model_dump()


def _scan_of_field(config: Config, field: Term, h_max: float) -> Config:
    """The config with H + h · field, for h scanned from -`h_max` to `h_max`."""
    taken = {*config.system.parameters, *named_quantities(config.system, config.observables)}
    name = next(name for k in itertools.count() if (name := "h" + "_" * k) not in taken)
    given = field.strength
    strengths = [f"{c} * {name}" for c in given] if isinstance(given, list) else f"{given} * {name}"
    system = dict(config.system) | {
        "parameters": config.system.parameters | {name: {"range": [-h_max, h_max], "points": 3}},
        "hamiltonian": [*config.system.hamiltonian, field.model_dump() | {"strength": strengths}],
    }
    return read_spec(Config, dict(config) | {"system": system, "exact": False})


def _can_scan(config: Config, field: Term, no_field: Result) -> bool:
    """A scan takes the sampled path, and refuses some settings and some states to start from."""
    if config.on_table:
        return False
    saved = open_checkpoint(no_field.folder).contents["oqs"]
    try:
        check_stored_network(_scan_of_field(config, field, 1.0), saved, is_resumed=False)
    except InputError:
        return False
    return True


def _derivative(scan: Result, column: str, drift_error: float) -> Estimate:
    """d⟨O⟩/dh at h = 0 from a scan of h, with `drift_error` added to its error in quadrature."""
    (name,) = scan.summary["scan"]
    value, error = (float(scan.scan[f"{column}_by_{name}{part}"][1]) for part in ("", "_err"))
    return Estimate(value, math.hypot(error, drift_error))


def _in_field(config: Config, field: Term, h: float) -> Config:
    """The config with H + h · field."""
    scaled = field.model_copy(update={"op": {word: h * c for word, c in field.op.items()}})
    system = config.system.model_copy(update={"hamiltonian": [*config.system.hamiltonian, scaled]})
    return config.model_copy(update={"system": system})


def _fit_in_field(config: Config, runs: Runs, start: Start) -> Result:
    steps = PROBING.steps_factor * config.steady.max_steps
    steady = config.steady.model_copy(update={"max_steps": steps})
    longer = config.model_copy(update={"steady": steady, "exact": False})
    return runs.fit(longer, start_of(runs.folder, start))


def _warnings_on_response(name: str, slope: Estimate, has_converged: bool, runs: int) -> list[str]:
    """Reasons to distrust the `slope` of the observable that responds most."""
    if not has_converged:
        return [
            f"The response of {name}, {slope}, may still be growing, which its error does not "
            "show. Resume with a larger `steady.max_steps`."
        ]
    if is_imprecise(slope):
        fix = ", or choose another `strength`" if runs > 2 else "; the curvature was not measured"
        return [
            f"Even the largest response, that of {name}, is only known as {slope}. Raise "
            f"`accuracy`{fix}."
        ]
    return []


def _with_users_steps(warning: str) -> str:
    """A run in a field advises its own `steady.max_steps`, which is a multiple of the user's."""
    advised = r"(?<=`steady\.max_steps: )\d+"
    return re.sub(advised, lambda n: str(math.ceil(int(n[0]) / PROBING.steps_factor)), warning)


def _exact_slopes(config: Config, field: Term, h_min: float, no_field: Result) -> dict[str, float]:
    """QuTiP's slopes, in a field far below `h_min`, the weakest one of the runs."""
    h, before = PROBING.exact_fraction * h_min, no_field.summary["exact"]["values"]
    driven, cache = _in_field(config, field, h), no_field.folder / "exact_in_field_cache.json"
    after = cached(cache, driven, lambda: solve_with_qutip(driven, no_field)[1])
    return {name: (after[name][-1] - before[name][-1]) / h for name in after}
