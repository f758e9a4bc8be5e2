"""The response of a steady state to a weak field."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lightning_oqs.config.settings import Config
from lightning_oqs.errors import InputError, Unfinished
from lightning_oqs.physics.model.system import System
from lightning_oqs.physics.model.terms import Term
from lightning_oqs.physics.observables.observable import Observable, named_quantities
from lightning_oqs.physics.observables.quantities import Quantity
from lightning_oqs.results.comparison import slowest_time_of, solve_with_qutip
from lightning_oqs.results.result import Result
from lightning_oqs.results.state import Estimate
from lightning_oqs.schema import brief, read_spec, to_real
from lightning_oqs.storage.files import write_json
from lightning_oqs.studies.runs import Runs, config_keys, state_in, warn, warnings_of
from lightning_oqs.studies.warm_start import has_one_steady_state, start_of, warnings_on_start

_FILE = "susceptibility.json"


@dataclass(frozen=True)
class Probing:
    """A field should move a spin far beyond its error of about 0.003, yet not saturate it."""

    move: float = 0.1
    least_ratio: float = 2.0  # of the two fields, so that their slopes show the curvature
    most_ratio: float = 8.0
    # Times `steady.max_steps`. A field stirs slow modes that a symmetric state never shows.
    steps_in_field: int = 3
    of_exact_field: float = 0.02  # QuTiP has no noise to overcome.
    doubtful: float = 0.15  # The relative error of the largest response that brings a warning.


PROBING = Probing()


@dataclass(frozen=True)
class Response:
    """The derivatives d⟨O⟩/dh of a steady state at h = 0, for H + h · field.

    Attributes:
        values: For sx, sy, sz and each observable. The errors include the curvature in h.
        fields: The h that were used.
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
        head = f"From h = {' and '.join(f'{h:g}' for h in self.fields)}:"
        return "\n".join([head, *lines, *(f"Warning: {text}" for text in self.warnings)])


def susceptibility(
    system: System,
    field: Any,
    observables: Observable | Sequence[Observable] = (),
    *,
    strength: float | None = None,
    **settings: Any,
) -> Response:
    """χ = d⟨O⟩/dh of the steady state at h = 0, when h · `field` is added to H.

    It takes up to three steady states: without the field, and in two fields of opposite sign.

    Args:
        system: The physics.
        field: An operator such as `"X"`, which then acts on every site; or any `Term`.
        observables: What to measure besides sx, sy and sz.
        strength: The first h. By default it follows from the system's slowest process.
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
    runs = Runs.take_from(settings)
    keys = {"system": system, "observables": observables, "task": "steady_state"}
    config = read_spec(Config, config_keys(settings, ["task"]) | keys)
    response = respond(config, read_field(field, config), runs, _read_strength(strength))
    warn(response.warnings)
    return response


def read_field(field: Any, config: Config) -> Term:
    is_term = isinstance(field, Term) or (isinstance(field, dict) and "op" in field)
    try:
        term = read_spec(Term, field if is_term else {"op": field, "strength": 1})
        alone = read_spec(System, dict(config.system) | {"hamiltonian": [term], "jumps": []})
    except InputError as error:
        raise InputError(f"field: {str(error).partition(': ')[2]}") from None
    if term.envelope is not None or not any(alone.drives()[0].hamiltonian):
        raise InputError(f'field: {brief(field)} must be constant and act on spins, as "X" does')
    if config.task != "steady_state":
        raise InputError(f"field: {brief(field)} needs `task: steady_state`; remove it")
    return term


def respond(
    config: Config, field: Term, runs: Runs, strength: float | None = None, start: Any = None
) -> Response:
    """The steady state without a field lies in the folder of `runs`, and the others below it.

    `start` is a warm start for the run without a field. If there may be several steady states, all
    runs have the same start. Otherwise those in a field go on from the first, so that they measure
    the response of the same phase.
    """
    rest, size = runs.fit(config, start), _size_of(field, config.system)
    start = state_in(runs.folder) if has_one_steady_state(config.system) else start
    fields = [strength or _rounded(PROBING.move / (2 * size * slowest_time_of(config)))]
    driven = [_fit_in_field(config, field, fields[0], runs, 0, start)]
    quantities = named_quantities(config.system, config.observables)
    name, move = _largest_move(quantities, rest, driven[0])

    def slope(column: str) -> Estimate:
        # A search ends while up to its tolerance is still to come, and in a field that is all lag.
        lag = config.steady.tolerance * quantities[column].scale / 2
        found = [result.final[column] for result in driven]
        return _slope(
            rest.final[column], [Estimate(v, math.hypot(e, lag)) for v, e in found], fields
        )

    # If the field was right and the error is large all the same, another could not help.
    is_right = 1 / PROBING.least_ratio < move / PROBING.move < PROBING.least_ratio
    # Nor could it while the first run is short of its end: that lag hides the curvature.
    is_settled = driven[0].summary["converged"]
    second = runs.folder / "field=1/field.json"
    if second.is_file() or (is_settled and not (is_right and _is_doubtful(slope(name)))):
        fields.append(_kept(second, _second_field(fields[0], move)))
        driven.append(_fit_in_field(config, field, fields[1], runs, 1, start))
    values = {column: slope(column) for column in rest.final}
    titles = ["the run without a field", *(f"the field {h:g}" for h in fields)]
    warnings = warnings_of(dict(zip(titles, [rest, *driven], strict=True)))
    on_start = (warnings_on_start(config.system, run.folder) for run in [rest, *driven])
    warnings += next(filter(None, on_start), [])
    if not is_settled:
        warnings.append(
            f"The response of {name}, {values[name]}, may still be growing, which its error does "
            "not show. Resume with a larger `steady.max_steps`."
        )
    elif _is_doubtful(values[name]):
        fix = ", or choose another `strength`" if fields[1:] else "; the curvature was not measured"
        warnings.append(
            f"Even the largest response, that of {name}, is only known as {values[name]}. Raise "
            f"`accuracy`{fix}."
        )
    exact = _stored(runs.folder, field).get("exact", {}) if config.exact else {}
    if config.exact and exact.keys() != rest.summary["exact"]["values"].keys():
        exact = _exact(config, field, PROBING.of_exact_field * min(fields, key=abs), rest)
    stored = {name: estimate._asdict() for name, estimate in values.items()}
    keys = {"field": field.model_dump(), "fields": fields, "warnings": warnings, "exact": exact}
    write_json(runs.folder / _FILE, {"values": stored, **keys})
    return Response.load(runs.folder)


def _fit_in_field(
    config: Config, field: Term, strength: float, runs: Runs, number: int, start: Any
) -> Result:
    system = _in_field(config.system, field, strength)
    here = runs.below(f"field={number}", 1 + number)
    steps = PROBING.steps_in_field * config.steady.max_steps
    steady = config.steady.model_copy(update={"max_steps": steps})
    driven = config.model_copy(update={"system": system, "steady": steady, "exact": False})
    return here.fit(driven, start_of(here.folder, start))


def _kept(path: Path, strength: float) -> float:
    """A study that is resumed for longer keeps the field that it once chose."""
    if not path.is_file():
        write_json(path, {"strength": strength})
    return json.loads(path.read_text())["strength"]


def _is_doubtful(slope: Estimate) -> bool:
    return slope.error > PROBING.doubtful * abs(slope.value)


def has_response(folder: Path, field: Term) -> bool:
    return bool(_stored(folder, field))


def _stored(folder: Path, field: Term) -> dict[str, Any]:
    """The folder's file, if it is the response to this field."""
    stored = json.loads(path.read_text()) if (path := folder / _FILE).is_file() else {}
    return stored if stored.get("field") == field.model_dump() else {}


def _slope(rest: Estimate, driven: list[Estimate], fields: list[float]) -> Estimate:
    """That of the better field. The two slopes differ by a term in h or h², whichever is worse."""
    slopes = [(found.value - rest.value) / h for found, h in zip(driven, fields, strict=True)]
    estimates = []
    for slope, found, h, other in zip(slopes, driven, fields, fields[::-1], strict=True):
        share = 0.0 if h == other else max(abs(h / (h - other)), h**2 / abs(h**2 - other**2))
        noise = math.hypot(found.error, rest.error) / abs(h)
        estimates.append(Estimate(slope, math.hypot(noise, share * (slopes[0] - slopes[-1]))))
    return min(estimates, key=lambda estimate: estimate.error)


def _second_field(first: float, move: float) -> float:
    wanted = PROBING.move / (move + 1e-300)
    ratio = min(max(wanted, 1 / wanted, PROBING.least_ratio), PROBING.most_ratio)
    return _rounded(-first * (ratio if wanted > 1 else 1 / ratio))


def _largest_move(
    quantities: dict[str, Quantity], rest: Result, driven: Result
) -> tuple[str, float]:
    """Of the observables that are linear in the state, as a part of half their range."""
    moves = {
        name: abs(driven.final[name].value - rest.final[name].value) / quantity.scale
        for name, quantity in quantities.items()
        if quantity.parts and quantity.scale
    }
    return max(moves.items(), key=lambda item: item[1])


def _exact(config: Config, field: Term, strength: float, rest: Result) -> dict[str, float]:
    driven = config.model_copy(update={"system": _in_field(config.system, field, strength)})
    before, after = rest.summary["exact"]["values"], solve_with_qutip(driven, rest)[1]
    return {name: (after[name][-1] - before[name][-1]) / strength for name in after}


def _in_field(system: System, field: Term, strength: float) -> System:
    scaled = field.model_copy(update={"op": {w: strength * c for w, c in field.op.items()}})
    return system.model_copy(update={"hamiltonian": [*system.hamiltonian, scaled]})


def _size_of(field: Term, system: System) -> float:
    """The sum of its Pauli coefficients at the site where that is largest."""
    sizes = [0.0] * system.size
    for operator in field.operators(system.lattice, "field"):
        for string, coefficient in operator.items():
            for site, _ in string:
                sizes[site] += abs(coefficient)
    return max(sizes)


def _rounded(strength: float) -> float:
    """So that a run which is resumed on another processor finds the same field."""
    return float(f"{strength:.2g}")


def _read_strength(strength: Any) -> float | None:
    try:
        if strength is None or (strength := to_real(strength)):
            return strength
    except ValueError as error:
        raise InputError(f"strength: {error}") from None
    raise InputError("strength: 0 is no field; give another, or leave it out")
