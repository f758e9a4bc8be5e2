"""Compares a finished run with QuTiP's solution of the same system."""

import contextlib
import hashlib
import json
import logging
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from lightning_oqs.config.settings import Config
from lightning_oqs.physics.analysis.relaxation import slowest_time
from lightning_oqs.physics.generator.blocks import Generator
from lightning_oqs.physics.model.system import System
from lightning_oqs.physics.observables.observable import named_quantities
from lightning_oqs.physics.sites.povm import Povm
from lightning_oqs.results.exact import exact_cycle, exact_evolution, exact_steady_state
from lightning_oqs.results.result import Result
from lightning_oqs.results.state import Fidelity, State
from lightning_oqs.schema import plain, read_spec
from lightning_oqs.storage.files import write_json
from lightning_oqs.storage.folder import open_checkpoint

if TYPE_CHECKING:
    from qutip import Qobj

log = logging.getLogger(__name__)

_OWN_INITIAL = "exact_start.json"
_DRAWS = 3


def solve_with_qutip(
    config: Config, result: Result, start: "Qobj | None" = None
) -> tuple[list[float], dict[str, list[float]], "Qobj"]:
    """The times of the `result`, QuTiP's observables at them, and QuTiP's last ρ.

    For a steady state the same values are given at the first and the last time. `start` takes the
    place of the initial state.
    """
    quantities = named_quantities(config.system, config.observables)
    if config.task == "dynamics":
        times = result.times.tolist()
        return times, *exact_evolution(config.system, times, quantities, start)
    system, slowest = config.system, slowest_time_of(config)
    if config.comes_to_rest:
        steady, rho = exact_steady_state(system, quantities, slowest, start)
    else:
        steady, rho = exact_cycle(system, result.cycle().times, quantities, slowest, start)
    return [0.0, float(result.times[-1])], {n: [value, value] for n, value in steady.items()}, rho


def slowest_time_of(config: Config) -> float:
    """The longest relaxation time, as estimated from the system's terms."""
    return max(slowest_time(Generator(one, Povm("cube"))) for one in config.system.examples())


def cached(path: Path, config: Config, solve: Callable[[], Any], *inputs: Any) -> Any:
    """`solve()`, a calculation with QuTiP that a resumed run should not repeat.

    The answer is stored in the file `path`. It is reused as long as the system, the observables
    and the further `inputs` are the same.
    """
    physics = config.model_dump(include={"system", "observables"})
    key = hashlib.sha256(json.dumps([physics, *inputs]).encode()).hexdigest()
    with contextlib.suppress(OSError, ValueError, KeyError):
        return json.loads(path.read_text())[key]
    log.info("Solving with QuTiP for comparison.")
    write_json(path, {key: (answer := solve())})
    return answer


def compare_with_qutip(config: Config, result: Result) -> dict[str, Any]:
    """The section `exact` of result.json."""
    if (path := result.folder / _OWN_INITIAL).is_file():
        own = read_spec(System, dict(config.system) | json.loads(path.read_text()))
        config = config.model_copy(update={"system": own})
    inputs = result.times.tolist(), result.summary["observables"]
    cache = result.folder / "exact_cache.json"
    compare = _compare_family if config.system.varies else _compare
    return cached(cache, config, lambda: compare(config, result), *inputs)


def _compare(config: Config, result: Result) -> dict[str, Any]:
    times, exact, rho = solve_with_qutip(config, result)
    fidelities = _of_fidelity(result.state().fidelity(rho))
    return {**_of_curves(result, exact), **fidelities, "times": times, "values": exact}


def _compare_family(config: Config, result: Result) -> dict[str, Any]:
    """Compare a few members: the middle and the corners of a scan, each with a draw of its own.

    A run records only the mean over the draws, so a single draw is compared in the last state.
    """
    family, random = config.system.family(), torch.Generator().manual_seed(0)
    corners = family.corners() * (1 if family.scanned else _DRAWS)
    curves: dict[str, Any] = {"times": [], "values": {}}
    members = []
    for number, corner in enumerate(corners):
        given = family.named(family.draw(1, random, family.at_point(corner))[0].double().numpy())
        member, state = config.system.at(**given), result.state().at(**given)
        start = _stored_start(member.checkpoint, given) if member.checkpoint else None
        times, exact, rho = solve_with_qutip(
            config.model_copy(update={"system": member}), result, start
        )
        last = {name: curve[-1] for name, curve in exact.items()}
        with warnings.catch_warnings(action="ignore"):  # The comparison shows such a fault itself.
            measured, fidelity = state.measure(config.observables), state.fidelity(rho)
        if family.is_random:
            found = largest_difference(
                {name: np.array(v) for name, (v, _) in measured.items()}, last
            )
        elif number:
            found = _at_corner(result, given, exact)
        else:
            found, curves = _of_curves(result, exact), {"times": times, "values": exact}
        members.append({"parameters": given, "last": last, **found, **_of_fidelity(fidelity)})
    worst = members[np.argmax([member["largest_error"] for member in members])]
    summary = {key: value for key, value in worst.items() if key not in ("parameters", "last")}
    return {**summary, **curves, "members": members}


def _stored_start(path: str, values: dict[str, Any]) -> "Qobj":
    """A member's initial state, from a stored family or from a single stored state."""
    checkpoint = open_checkpoint(path).contents
    return State(checkpoint).at(**(values if checkpoint["oqs"]["variables"] else {})).to_qobj()


def _of_curves(result: Result, exact: dict[str, list[float]]) -> dict[str, Any]:
    steady = {name: np.array(estimate.value) for name, estimate in result.final.items()}
    return largest_difference(
        result.values if result.summary["task"] == "dynamics" else steady, exact
    )


def _at_corner(
    result: Result, point: dict[str, float], exact: dict[str, list[float]]
) -> dict[str, Any]:
    """The largest difference in the rows of scan.csv at this point."""
    scan = result.scan
    distances = sum(np.abs(scan[name] - x) / np.ptp(scan[name]) for name, x in point.items())
    rows = distances == np.min(distances)
    is_listed = (
        np.isin(result.times, scan["time"]) if result.summary["task"] == "dynamics" else [-1]
    )
    expected = {name: np.array(curve)[is_listed] for name, curve in exact.items()}
    return largest_difference({name: scan[name][rows] for name in exact}, expected)


def _of_fidelity(fidelity: Fidelity) -> dict[str, float]:
    return {"classical_fidelity": fidelity.classical, "quantum_fidelity": fidelity.quantum}


def largest_difference(values: dict[str, np.ndarray], exact: dict[str, Any]) -> dict[str, Any]:
    """The largest |value - exact| in any row, and its column. A NaN counts as the largest."""
    sizes = [float(np.abs(curve - exact[name]).max()) for name, curve in values.items()]
    worst = np.argmax(sizes)
    return {"largest_error": sizes[worst], "largest_error_in": list(values)[worst]}


def record_own_initial(folder: Path, initial: Any) -> None:
    """Store the initial state that a warm start has replaced, so that QuTiP starts from it."""
    write_json(folder / _OWN_INITIAL, {"initial": plain(initial)})
