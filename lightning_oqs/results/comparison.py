"""Compares a finished run with QuTiP's solution of the same system."""

import contextlib
import hashlib
import json
import logging
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lightning_oqs.config.settings import Config
from lightning_oqs.physics.analysis.relaxation import slowest_time
from lightning_oqs.physics.generator.blocks import Generator
from lightning_oqs.physics.model.system import System
from lightning_oqs.physics.observables.observable import named_quantities
from lightning_oqs.physics.sites.povm import Povm
from lightning_oqs.results.exact import exact_evolution, exact_steady_state
from lightning_oqs.results.result import Result
from lightning_oqs.schema import plain, read_spec
from lightning_oqs.storage.files import write_json

if TYPE_CHECKING:
    from qutip import Qobj

log = logging.getLogger(__name__)

_OWN_INITIAL = "exact_start.json"


def solve_with_qutip(
    config: Config, result: Result
) -> tuple[list[float], dict[str, list[float]], "Qobj"]:
    """The times of the `result`, QuTiP's observables at them, and QuTiP's last ρ.

    For a steady state the same values are given at the first and the last time.
    """
    quantities = named_quantities(config.system, config.observables)
    if config.task == "dynamics":
        times = result.times.tolist()
        return times, *exact_evolution(config.system, times, quantities)
    steady, rho = exact_steady_state(config.system, quantities, slowest_time_of(config))
    return [0.0, float(result.times[-1])], {n: [value, value] for n, value in steady.items()}, rho


def slowest_time_of(config: Config) -> float:
    """The longest relaxation time, as estimated from the system's terms."""
    povm = Povm("cube")
    return slowest_time(Generator(config.system, povm), povm)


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
    return cached(cache, config, lambda: _compare(config, result), *inputs)


def _compare(config: Config, result: Result) -> dict[str, Any]:
    times, exact, rho = solve_with_qutip(config, result)
    steady = {name: np.array(estimate.value) for name, estimate in result.final.items()}
    fidelity = result.state().fidelity(rho)
    return {
        **largest_difference(result.values if config.task == "dynamics" else steady, exact),
        "classical_fidelity": fidelity.classical,
        "quantum_fidelity": fidelity.quantum,
        "times": times,
        "values": exact,
    }


def largest_difference(values: dict[str, np.ndarray], exact: dict[str, Any]) -> dict[str, Any]:
    """The largest |value - exact| in any row, and its column. A NaN counts as the largest."""
    sizes = [float(np.abs(curve - exact[name]).max()) for name, curve in values.items()]
    worst = np.argmax(sizes)
    return {"largest_error": sizes[worst], "largest_error_in": list(values)[worst]}


def record_own_initial(folder: Path, initial: Any) -> None:
    """Store the initial state that a warm start has replaced, so that QuTiP starts from it."""
    write_json(folder / _OWN_INITIAL, {"initial": plain(initial)})
