"""Two-time correlations and reduced states on the sampled path, beside QuTiP.

python benchmarks/two_time.py [CASE ...]
"""

import itertools
import sys
import time
import warnings

import numpy as np
import qutip
from common import STORE, print_header, print_row, remembered

import lightning_oqs as oqs

DELAYS = np.linspace(0, 3, 16)
LETTERS = {"+": qutip.sigmap(), "-": qutip.sigmam(), "X": qutip.sigmax(), "Z": qutip.sigmaz()}


def system(shape, periodic, decay, initial, **strengths):
    return oqs.System(
        lattice={"shape": shape, "periodic": periodic},
        hamiltonian=[{"op": op, "strength": strength} for op, strength in strengths.items()],
        jumps=[{"op": "-", "rate": decay}],
        initial=initial,
    )


# The system, A, B and its site, and `after`. A is measured on every site.
CASES = {
    "ising6": (system([6], True, 1.0, "-z", ZZ=0.5, X=1.0), "+", ("-", 2), None),
    "xyz2x3": (system([2, 3], True, 1.0, "-z", XX=0.9, YY=1.8, ZZ=1.0), "X", ("X", 4), None),
    "quench2x4": (system([2, 4], False, 0.5, "+x", ZZ=0.6, X=0.8), "Z", ("Z", 5), 0.5),
}


def on_site(letter, site, size):
    return qutip.expand_operator(LETTERS[letter], [2] * size, site).to("csr")


def measure(name):
    own, a, b, after = CASES[name]
    settings = {"solver": {"path": "sampled"}, "trainer": {"enable_progress_bar": False}}
    folder, sites, began = STORE / f"two-time-{name}", list(range(own.size)), time.process_time()
    result = oqs.two_time_correlation(
        own, DELAYS, (a, sites), b, after, folder=folder, resume=True, **settings
    )
    seconds, model = time.process_time() - began, oqs.to_qutip(own)
    options = {"nsteps": 10**6, "matrix_form": True}
    rho = qutip.mesolve(model.H, model.rho0, [0, after or 40], model.c_ops, options=options).states[
        -1
    ]
    e_ops = [on_site(a, site, own.size) for site in sites]
    kicked = on_site(*b, own.size) @ rho
    exact = qutip.mesolve(
        model.H, kicked, DELAYS, model.c_ops, e_ops=e_ops, options={"normalize_output": False}
    ).expect
    misses = np.abs([result.values[f"correlation_{k}"] for k in sites] - np.array(exact))
    errors = np.array([result.total_errors[f"correlation_{k}"] for k in sites])
    state = oqs.State.load(folder / "start")
    distances = [
        qutip.tracedist(state.reduced(three, samples=50_000), rho.ptrace(list(three)))
        for three in itertools.combinations(sites, 3)
    ]
    return {
        "largest": np.abs(exact).max(),
        "miss": misses.max(),
        "error": errors.max(),
        "covered": (misses <= 2 * errors).mean(),
        "reduced": max(distances),
        "seconds": seconds,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_header("Case", "Largest value", "Miss", "Error bar", "Covered", "Three sites", "Seconds")
    for case in sys.argv[1:] or CASES:
        found = remembered(f"two-time-{case}", lambda case=case: measure(case))
        print_row(case, *(f"{value:.3g}" for value in found.values()))
