"""A susceptibility from runs in two fields, and from one scan: `python benchmarks/response.py`.

The scan covers the same fields. The reference is QuTiP's derivative. Both take the sampled path.
"""

import time
import warnings
from functools import partial

import numpy as np
import qutip
from common import SPINS, STORE, print_header, print_row, remembered, spin_operators

import lightning_oqs as oqs

ACCURACY, STEP = 0.5, 1e-4
# Each system's lattice and terms. The field is along x. In the second it breaks a symmetry.
SYSTEMS = {
    "Ising ring of 6": ([6], {"ZZ": 0.5, "X": 0.625}),
    "XYZ model on 2 × 2": ([2, 2], {"XX": 0.9, "YY": 1.2, "ZZ": 1.0}),
}


def system_of(name, field=None):
    shape, terms = SYSTEMS[name]
    hamiltonian = [{"op": op, "strength": strength} for op, strength in terms.items()]
    return oqs.System(
        lattice={"shape": shape, "periodic": True},
        parameters={} if field is None else {"h": field},
        hamiltonian=hamiltonian + [{"op": "X", "strength": "h"}] * (field is not None),
        jumps={"op": "-", "rate": 1},
        initial="down",
    )


def exact(name):
    models = [oqs.to_qutip(system_of(name, h)) for h in (STEP, -STEP)]
    operators = spin_operators(system_of(name).size)
    up, down = (qutip.expect(operators, qutip.steadystate(*model[:2])) for model in models)
    return (np.array(up) - down) / (2 * STEP)


def measure(name, number, reach=None):
    """The seconds, the largest field, and the slopes with errors. A `reach` makes it a scan."""
    folder, began = STORE / f"response{number}-{reach}", time.process_time()
    keys = {"accuracy": ACCURACY, "solver": {"path": "sampled"}, "folder": folder, "resume": True}
    if reach is None:
        response = oqs.susceptibility(system_of(name), "X", **keys)
        found, reach = [response.values[spin] for spin in SPINS], max(map(abs, response.fields))
    else:
        scan = oqs.steady_state(
            system_of(name, {"range": [-reach, reach], "points": 3}), **keys
        ).scan
        found = [(scan[f"{spin}_by_h"][1], scan[f"{spin}_by_h_err"][1]) for spin in SPINS]
    return time.process_time() - began, reach, np.transpose(found).tolist()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_header("System", "Method", "Largest χ", "Miss", "Error bar", "Time")
    for number, name in enumerate(SYSTEMS):
        expected, reach = exact(name), None
        for method in ("`susceptibility`", "A scan"):
            task = partial(measure, name, number, reach)
            seconds, reach, (values, errors) = remembered(f"response{number}-{reach}", task)
            sizes = (np.abs(x).max() for x in (expected, values - expected, errors))
            print_row(name, method, *(f"{size:.3f}" for size in sizes), f"{seconds:.0f} s")
