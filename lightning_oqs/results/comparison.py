"""A finished run beside QuTiP's answer."""

import json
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

_OWN_INITIAL = "exact_start.json"


def solve_with_qutip(
    config: Config, result: Result
) -> tuple[list[float], dict[str, list[float]], "Qobj"]:
    """Times, the observables at them, and the last state. A steady state has a flat line."""
    quantities = named_quantities(config.system, config.observables)
    if config.task == "dynamics":
        times = result.times.tolist()
        return times, *exact_evolution(config.system, times, quantities)
    steady, rho = exact_steady_state(config.system, quantities, slowest_time_of(config))
    return [0.0, float(result.times[-1])], {n: [value, value] for n, value in steady.items()}, rho


def slowest_time_of(config: Config) -> float:
    povm = Povm("cube")
    return slowest_time(Generator(config.system, povm), povm)


def compare_with_qutip(config: Config, result: Result) -> dict[str, Any]:
    """The `exact` section of result.json."""
    if (path := result.folder / _OWN_INITIAL).is_file():
        own = read_spec(System, dict(config.system) | json.loads(path.read_text()))
        config = config.model_copy(update={"system": own})
    times, values, rho = solve_with_qutip(config, result)
    misses = _differences(result, values)
    worst = list(misses)[np.argmax(list(misses.values()))]  # A NaN counts as the largest.
    fidelity = result.state().fidelity(rho)
    return {
        "largest_error": misses[worst],
        "largest_error_in": worst,
        "classical_fidelity": fidelity.classical,
        "quantum_fidelity": fidelity.quantum,
        "times": times,
        "values": values,
    }


def _differences(result: Result, exact: dict[str, list[float]]) -> dict[str, float]:
    """For each column, the largest difference at any time, or that of the steady value."""
    if result.summary["task"] == "dynamics":
        return {n: float(np.abs(curve - exact[n]).max()) for n, curve in result.values.items()}
    return {name: abs(found.value - exact[name][-1]) for name, found in result.final.items()}


def record_own_initial(folder: Path, initial: Any) -> None:
    """Store the initial state that a warm start has replaced, so that QuTiP starts from it."""
    write_json(folder / _OWN_INITIAL, {"initial": plain(initial)})
