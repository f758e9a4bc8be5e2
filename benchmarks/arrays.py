"""Arrays of atoms: `python benchmarks/arrays.py`, or with `cases` or `steps` just that table.

All runs have one thread and no companion, and go two at a time.
"""

import json
import sys
from concurrent.futures import ThreadPoolExecutor

from against_release import checkout, fit_release
from common import STORE, fit_case, print_header, print_row
from scaling import steps

import lightning_oqs as oqs

RELEASE = "db0b2d7"
# The case whose time in release 0.1 is the unit. That release refuses collective decay.
UNITS = {
    "dicke24": "square6_ising",
    "array3x4": "square6_ising",
    "dicke64": "square6_ising",
    "twisting24": "twisting24",
    "dipolar5x5": "dipolar5x5",
    "rydberg3x4": "rydberg3x4",
}


def cases(pool):
    source = checkout(RELEASE)
    theirs = {case: pool.submit(fit_release, case, RELEASE, source) for case in {*UNITS.values()}}
    ours = {case: pool.submit(fit_case, case, companion=False) for case in UNITS}
    print_header("Case", "Error", "Seconds", "Over release 0.1", "On", "Error of 0.1")
    for case, unit in UNITS.items():
        new, old = ours[case].result(), theirs[unit].result()
        ratio = new["seconds"] / old["seconds"]
        before = f"{old['error']:.3f}" if unit == case else "refused"
        cells = f"{new['error']:.3f}", f"{new['seconds']:.0f}", f"{ratio:.2f}"
        print_row(f"`{case}`", *cells, f"`{unit}`", before)


def driven_arrays():
    """Driven atoms on a 10 x 10 lattice, with three kinds of coupling."""
    lattice, drive = oqs.Lattice(shape=[10, 10]), oqs.Term(op="X", strength=1)
    decay, light = oqs.Jump(op="-", rate=0.5), oqs.free_space(lattice, 3, [0, 0, 1], rate=0.5)
    terms = {
        "nearest neighbours": ([oqs.Term(op="NN", strength=4)], [decay]),
        "1/r⁶": ([oqs.Term(op="NN", strength=4, power=6)], [decay]),
        "full rate matrix and exchange": light,
    }
    return {
        name: oqs.System(lattice=lattice, hamiltonian=[drive, *pairs], jumps=jumps, initial="+x")
        for name, (pairs, jumps) in terms.items()
    }


def cost_of_steps(pool):
    STORE.mkdir(parents=True, exist_ok=True)
    runs = {}
    for k, (name, system) in enumerate(driven_arrays().items()):
        config = {"system": system.model_dump(mode="json"), "companion": False}
        (path := STORE / f"array-{k}.yaml").write_text(json.dumps(config))
        flags = "--config", path
        runs[name] = pool.submit(steps, f"array-{k}", "ring10", 6, *flags, OMP_NUM_THREADS="1")
    print_header("10 × 10 with", "Seconds in a step", "Over nearest neighbours", "GB")
    unit = runs["nearest neighbours"].result()["step"]
    for name, run in runs.items():
        step, memory = run.result()["step"], run.result()["gb"]
        print_row(name, f"{step:.1f}", f"{step / unit:.1f}", f"{memory:.1f}")


if __name__ == "__main__":
    tables = {"cases": cases, "steps": cost_of_steps}
    with ThreadPoolExecutor(2) as pool:
        for table in sys.argv[1:] or tables:
            tables[table](pool)
