"""A finished run beside QuTiP's answer."""

from typing import TYPE_CHECKING, Any

import numpy as np

from lightning_oqs.config.settings import Config
from lightning_oqs.physics.generator import Generator
from lightning_oqs.physics.observables import SPINS, named_quantities
from lightning_oqs.physics.povm import Povm
from lightning_oqs.physics.relaxation import slowest_time
from lightning_oqs.results.exact import exact_evolution, exact_steady_state
from lightning_oqs.results.result import Result

if TYPE_CHECKING:
    from qutip import Qobj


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
    times, values, rho = solve_with_qutip(config, result)
    if config.task == "dynamics":
        misses = [np.abs(result.values[name] - values[name]).max() for name in SPINS]
    else:
        misses = [abs(result.final[name].value - values[name][-1]) for name in SPINS]
    fidelity = result.state().fidelity(rho)
    return {
        "largest_error": float(max(misses)),
        "classical_fidelity": fidelity.classical,
        "quantum_fidelity": fidelity.quantum,
        "times": times,
        "values": values,
    }
