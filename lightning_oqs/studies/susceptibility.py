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
from lightning_oqs.studies.runs import Runs, Start, config_keys, state_in, warnings_of
from lightning_oqs.studies.warm_start import has_one_steady_state, start_of, warnings_on_start

_FILE = "susceptibility.json"


@dataclass(frozen=True)
class Probing:
    """How the fields are chosen.

    Attributes:
        change: By how much a field should change an observable, as a fraction of half its range.
            That is far beyond the error of a spin, about 0.003, and yet does not saturate it.
        least_ratio: The least ratio of the two fields, so that their slopes show the curvature.
        most_ratio: The largest such ratio, which also holds between a scan and the first field.
        steps_factor: A run in a field gets this many times `steady.max_steps`, because a field
            excites slow modes that a symmetric state never shows.
        exact_fraction: The field for QuTiP, which has no noise, as a fraction of the weaker field.
        warned_error: The relative error of the largest response that brings a warning.
    """

    change: float = 0.1
    least_ratio: float = 2.0
    most_ratio: float = 8.0
    steps_factor: int = 3
    exact_fraction: float = 0.02
    warned_error: float = 0.15


PROBING = Probing()


@dataclass(frozen=True)
class Response:
    """The derivatives d⟨O⟩/dh of a steady state at h = 0, for H + h · field.

    Attributes:
        values: For sx, sy, sz and each observable. The errors include the curvature in h.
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
        observables: What to measure besides sx, sy and sz.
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
        raise InputError(f'field: {brief(field)} must be constant and act on spins, as "X" does')
    if config.task != "steady_state":
        raise InputError(f"field: {brief(field)} needs `task: steady_state`; remove it")
    if scanned := config.system.family().scanned:
        raise InputError(
            f"field: `{next(iter(scanned))}` is scanned; add the field as a term with a scanned "
            "strength instead, and scan.csv has the derivatives by that"
        )
    if config.exact and config.system.varies:
        raise InputError("exact: QuTiP cannot give the response of an averaged state; remove it")
    return term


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
    no_field, size = runs.fit(config, start), _size_of(field, config.system)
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
        return _slope(no_field.final[column], widened, fields)

    add_run(strength or _rounded(PROBING.change / (2 * size * slowest_time_of(config))))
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
            write_json(scanned, {"strength": _reach(fields[0], changes[name])})
        elif not (is_right and _is_imprecise(slope(name))):
            write_json(second, {"strength": _second_field(fields[0], changes[name])})
    if second.is_file():
        add_run(json.loads(second.read_text())["strength"])
    values = {column: slope(column) for column in before}
    titles = ["the run without a field", *(f"the field {h:g}" for h in fields)]
    results = dict(zip(titles, [no_field, *driven], strict=True))
    if scanned.is_file():
        reach = json.loads(scanned.read_text())["strength"]
        scan = _fit_in_field(_scan_of_field(config, field, reach), runs.below("scan", 2), start)
        results[f"the fields from {-reach:g} to {reach:g}"] = scan
        has_converged = scan.summary["converged"]
        values = {column: _derivative(scan, column, drift(column) / reach) for column in before}
    warnings = warnings_of(results)
    warnings = [_with_users_steps(w) if w.startswith("In the field") else w for w in warnings]
    on_start = (warnings_on_start(config.system, run.folder) for run in [no_field, *driven])
    warnings += next(filter(None, on_start), [])
    if not has_converged:
        warnings.append(
            f"The response of {name}, {values[name]}, may still be growing, which its error does "
            "not show. Resume with a larger `steady.max_steps`."
        )
    elif _is_imprecise(values[name]):
        has_third = len(results) > 2
        fix = ", or choose another `strength`" if has_third else "; the curvature was not measured"
        warnings.append(
            f"Even the largest response, that of {name}, is only known as {values[name]}. Raise "
            f"`accuracy`{fix}."
        )
    exact = _exact_slopes(config, field, min(fields, key=abs), no_field) if config.exact else {}
    stored = {name: estimate._asdict() for name, estimate in values.items()}
    keys = {"field": field.model_dump(), "fields": fields, "warnings": warnings, "exact": exact}
    write_json(runs.folder / _FILE, {"values": stored, **keys})
    return Response.load(runs.folder)


def has_response(folder: Path, field: Term) -> bool:
    """Whether the folder holds a finished response to this field."""
    path = folder / _FILE
    return path.is_file() and json.loads(path.read_text()).get("field") == field.model_dump()


def _scan_of_field(config: Config, field: Term, reach: float) -> Config:
    """The config with H + h · field, for h scanned from -`reach` to `reach`."""
    taken = {*config.system.parameters, *named_quantities(config.system, config.observables)}
    name = next(name for k in itertools.count() if (name := "h" + "_" * k) not in taken)
    given = field.strength
    strengths = [f"{c} * {name}" for c in given] if isinstance(given, list) else f"{given} * {name}"
    system = dict(config.system) | {
        "parameters": config.system.parameters | {name: {"range": [-reach, reach], "points": 3}},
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


def _with_users_steps(warning: str) -> str:
    """A run in a field advises its own `steady.max_steps`, which is a multiple of the user's."""
    advised = r"(?<=`steady\.max_steps: )\d+"
    return re.sub(advised, lambda n: str(math.ceil(int(n[0]) / PROBING.steps_factor)), warning)


def _is_imprecise(slope: Estimate) -> bool:
    return slope.error > PROBING.warned_error * abs(slope.value)


def _slope(no_field: Estimate, driven: list[Estimate], fields: list[float]) -> Estimate:
    """The slope χ(h) = (⟨O⟩(h) - ⟨O⟩(0)) / h, in the field for which its error is least.

    The difference Δ between the slopes in the fields h and h' shows the curvature. The bias of χ(h)
    is Δ h / (h - h') if it is linear in h, and Δ h² / (h² - h'²) if it is quadratic. The larger of
    the two is added to the error, in quadrature.
    """
    slopes = [(found.value - no_field.value) / h for found, h in zip(driven, fields, strict=True)]
    estimates = []
    for slope, found, h, other in zip(slopes, driven, fields, fields[::-1], strict=True):
        share = 0.0 if h == other else max(abs(h / (h - other)), h**2 / abs(h**2 - other**2))
        noise = math.hypot(found.error, no_field.error) / abs(h)
        estimates.append(Estimate(slope, math.hypot(noise, share * (slopes[0] - slopes[-1]))))
    return min(estimates, key=lambda estimate: estimate.error)


def _second_field(first: float, change: float) -> float:
    """A field of the opposite sign, which aims at `PROBING.change` if the first gave `change`."""
    wanted = PROBING.change / (change + 1e-300)
    ratio = min(max(wanted, 1 / wanted, PROBING.least_ratio), PROBING.most_ratio)
    return _rounded(-first * (ratio if wanted > 1 else 1 / ratio))


def _reach(first: float, change: float) -> float:
    """A scan's largest |h|, which aims at `PROBING.change` if the first field gave `change`."""
    wanted = PROBING.change / (change + 1e-300)
    return _rounded(abs(first) * min(max(wanted, 1 / PROBING.most_ratio), PROBING.most_ratio))


def _exact_slopes(config: Config, field: Term, h_min: float, no_field: Result) -> dict[str, float]:
    """QuTiP's slopes, in a field far below `h_min`, the weakest one of the runs."""
    h, before = PROBING.exact_fraction * h_min, no_field.summary["exact"]["values"]
    driven, cache = _in_field(config, field, h), no_field.folder / "exact_in_field_cache.json"
    after = cached(cache, driven, lambda: solve_with_qutip(driven, no_field)[1])
    return {name: (after[name][-1] - before[name][-1]) / h for name in after}


def _size_of(field: Term, system: System) -> float:
    """The sum of the field's |Pauli coefficients|, at the site where that is largest."""
    sizes = [0.0] * system.size
    for operator in field.operators(system.lattice, "field"):
        for string, coefficient in operator.items():
            for site, _ in string:
                sizes[site] += abs(coefficient)
    return max(sizes)


def _rounded(strength: float) -> float:
    """Two digits, so that a study which is resumed on another processor finds the same field."""
    return float(f"{strength:.2g}")
