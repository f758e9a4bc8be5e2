"""Arrays of atoms: `python benchmarks/arrays.py`, or with `cases` or `steps` just that table.

All runs have one thread and no companion, and go two at a time.
"""

import json
import sys
from concurrent.futures import ThreadPoolExecutor

from common import STORE, fit_case, print_header, print_row, with_ratio
from scaling import steps

import lightning_oqs as oqs

CASES = ("array3x4", "dicke24", "twisting24", "dipolar5x5", "dicke64", "rydberg3x4")


def cases(pool):
    runs = list(pool.map(lambda case: fit_case(case, companion=False), CASES))
    print_header("Case", "Miss", "Time")
    for case, run in zip(CASES, runs, strict=True):
        cost = with_ratio(run["seconds"], runs[0]["seconds"])
        print_row(f"`{case}`", f"{run['error']:.3f}", cost)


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
