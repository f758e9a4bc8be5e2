"""A finished run beside QuTiP's answer."""

from typing import Any

import numpy as np

from lightning_oqs.physics.observables import SPINS, named_quantities
from lightning_oqs.physics.relaxation import slowest_time
from lightning_oqs.problem import Problem
from lightning_oqs.results.exact import exact_evolution, exact_steady_state
from lightning_oqs.results.result import Result


def compare_with_qutip(problem: Problem, result: Result) -> dict[str, Any]:
    """The `exact` section of result.json."""
    config = problem.config
    quantities = named_quantities(config.system, config.observables)
    if config.task == "dynamics":
        times = result.times.tolist()
        values, rho = exact_evolution(config.system, times, quantities)
        misses = [np.abs(result.values[name] - values[name]).max() for name in SPINS]
    else:
        slowest = slowest_time(problem.generator, problem.povm)
        steady, rho = exact_steady_state(config.system, quantities, slowest)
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
