"""This checkout beside an earlier one: `python benchmarks/against_release.py COMMIT [CASE ...]`.

The runs go two at a time, on one thread each. Ours have no companion. `CASE:ACCURACY` sets our
`accuracy`; the earlier release keeps its default.
"""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from common import (
    ROOT,
    STORE,
    case_file,
    error_of,
    fit,
    fit_case,
    print_header,
    print_row,
    reference_of,
)

from lightning_oqs import Result

CASES = (
    *("disorder6x6", "xyz3x4_jy18", "xyz3x4_jy18:16", "square4_jy18:0.25", "chain32", "bosons6x6"),
    *("square4_jy18", "ring40", "square6_ising", "steady_ising16_g10", "ring10", "square3_jy18"),
)
ONE_SEED_ABOVE = 300  # seconds
# Release 0.1 does not stop on this case. These many steps take it to t = 8, where it is right.
CUT_OFF = {"bosons6x6": ("--steady.max_steps", 87)}


def checkout(commit):
    """The commit's files, with its kernel built in place."""
    folder = STORE / f"release-{commit}"
    if not list(folder.rglob("_kernel*.so")):
        folder.mkdir(parents=True, exist_ok=True)
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        build = [sys.executable, "setup.py", "--quiet", "build_ext", "--inplace"]
        subprocess.run(build, cwd=folder, check=True)
    return folder


def fit_release(case, commit, source):
    name = f"{case}-{commit}"
    # PYTHONSAFEPATH keeps the current folder, and so this checkout, off the import path.
    variables = {"PYTHONPATH": str(source), "PYTHONSAFEPATH": "1", "OMP_NUM_THREADS": "1"}
    cost = fit(name, case_file(case), *CUT_OFF.get(case, ()), **variables)
    return {**cost, "error": error_of(case, Result.load(STORE / name))}


def fit_seeds(case, accuracy):
    first = fit_case(case, 0, accuracy, companion=False)
    seeds = (1, 2) if first["seconds"] < ONE_SEED_ABOVE else ()
    return [first, *(fit_case(case, seed, accuracy, companion=False) for seed in seeds)]


if __name__ == "__main__":
    commit, *asked = sys.argv[1:]
    source = checkout(commit)
    rows = [(*entry.split(":"), 1)[:2] for entry in asked or CASES]
    with ThreadPoolExecutor(2) as pool:
        old = {case: pool.submit(fit_release, case, commit, source) for case in dict(rows)}
        new = [pool.submit(fit_seeds, case, float(accuracy)) for case, accuracy in rows]
    titles = (
        "Case",
        "`accuracy`",
        "Error",
        "Reference ±",
        f"Error of {commit}",
        "Time over its time",
    )
    print_header(*titles)
    for (case, accuracy), runs in zip(rows, new, strict=True):
        theirs = old[case].result()
        print_row(
            f"`{case}`",
            accuracy,
            ", ".join(f"{run['error']:.4f}" for run in runs.result()),
            reference_of(case)["uncertainty"],
            f"{theirs['error']:.4f}",
            f"{max(run['seconds'] for run in runs.result()) / theirs['seconds']:.2f}",
        )
