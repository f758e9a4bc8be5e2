"""A susceptibility beside the slope in its first field: `python benchmarks/response.py`.

Both are from the sampled path. The reference is QuTiP's derivative.
"""

import warnings

import numpy as np
import qutip
from common import SPINS, STORE, print_header, print_row, spin_operators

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


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_header("System", "Largest χ", "Miss of the first slope", "Miss", "Error bar")
    for number, name in enumerate(SYSTEMS):
        keys = {"solver": {"path": "sampled"}, "folder": STORE / f"response{number}"}
        response = oqs.susceptibility(system_of(name), "X", accuracy=ACCURACY, resume=True, **keys)
        values, errors = np.transpose([response.values[spin] for spin in SPINS])
        before, after = ([run.final[spin].value for spin in SPINS] for run in response.runs[:2])
        expected, slopes = exact(name), np.subtract(after, before) / response.fields[0]
        sizes = expected, slopes - expected, values - expected, errors
        print_row(name, *(f"{np.abs(size).max():.3f}" for size in sizes))
