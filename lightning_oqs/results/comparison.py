"""A finished run beside QuTiP's answer."""

from typing import Any

import numpy as np

from lightning_oqs.config.settings import Config
from lightning_oqs.physics.generator import Generator
from lightning_oqs.physics.observables import SPINS, named_quantities
from lightning_oqs.physics.povm import Povm
from lightning_oqs.results.exchange import exact_evolution, exact_steady_state
from lightning_oqs.results.result import Result


def compare_with_qutip(config: Config, result: Result) -> dict[str, Any]:
    """The `exact` section of result.json."""
    system = config.system
    quantities = named_quantities(system, config.observables)
    if config.task == "dynamics":
        times = result.times.tolist()
        values, rho = exact_evolution(system, times, quantities)
        misses = [np.abs(result.values[name] - values[name]).max() for name in SPINS]
    else:
        relaxation_time = 1 / Generator(system, Povm("cube")).decay_rate(0.0)
        steady, rho = exact_steady_state(system, quantities, relaxation_time)
        times = [0.0, float(result.times[-1])]
        values = {name: [value, value] for name, value in steady.items()}
        misses = [abs(result.final[name].value - steady[name]) for name in SPINS]
    fidelity = result.state().fidelity(rho)
    return {
        "largest_error": float(max(misses)),
        "classical_fidelity": fidelity.classical,
        "quantum_fidelity": fidelity.quantum,
        "times": times,
        "values": values,
    }
