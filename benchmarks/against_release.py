"""This checkout beside an earlier one: `python benchmarks/against_release.py COMMIT [CASE ...]`.

The two run each case at the same moment, on one thread each, so both meet the same machine.
Ours has no companion.
"""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from common import ROOT, STORE, case_file, error_of, fit, fit_case, print_header, print_row

from lightning_oqs import Result

CASES = ("square4_jy18", "ring40", "square3_jy18")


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
    cost = fit(name, case_file(case), **variables)
    return {**cost, "error": error_of(case, Result.load(STORE / name))}


if __name__ == "__main__":
    commit, *cases = sys.argv[1:]
    source = checkout(commit)
    print_header("Case", "Error", f"Error of {commit}", "Time over its time")
    for case in cases or CASES:
        with ThreadPoolExecutor(2) as pool:
            ours = pool.submit(fit_case, case, companion=False)
            started = ours, pool.submit(fit_release, case, commit, source)
        new, old = (run.result() for run in started)
        errors = (f"{run['error']:.4f}" for run in (new, old))
        print_row(f"`{case}`", *errors, f"{new['seconds'] / old['seconds']:.2f}")
