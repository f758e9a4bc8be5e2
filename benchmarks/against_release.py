"""This checkout beside an earlier one: `python benchmarks/against_release.py COMMIT [CASE ...]`.

The runs go two at a time, on one thread each. Our first seed starts beside the earlier release, so
that both meet the same load on the machine, and gives the time. Both have their default
companion. `CASE:ACCURACY` sets our `accuracy`; the earlier release keeps its default.
"""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from calibration import compare, judge
from common import (
    REFERENCES,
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

THREE_SEEDS = (
    "disorder6x6",
    "square4_jy18:0.2",
    "xyz3x4_jy18",
    "xyz3x4_jy18:4",
    "chain32",
    "bosons6x6",
    "ring40",
)
CASES = tuple(dict.fromkeys([*THREE_SEEDS, "xyz3x4_jy18:16", *REFERENCES]))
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


def environment_of(source):
    """PYTHONSAFEPATH keeps the current folder, and so this checkout, off the import path."""
    return {"PYTHONPATH": str(source), "PYTHONSAFEPATH": "1", "OMP_NUM_THREADS": "1"}


def covered(case, result):
    """The part of all values that lie within twice their error of the reference."""
    reference = reference_of(case)
    return judge(compare(result, reference), reference["uncertainty"], bool(result.warnings))[2]


def fit_release(case, commit, source):
    name = f"{case}-{commit}"
    cost = fit(name, case_file(case), *CUT_OFF.get(case, ()), **environment_of(source))
    return {**cost, "error": error_of(case, Result.load(STORE / name))}


if __name__ == "__main__":
    commit, *asked = sys.argv[1:]
    source = checkout(commit)
    rows, old = [], {}
    with ThreadPoolExecutor(2) as pool:
        for entry in asked or CASES:
            case, accuracy = (*entry.split(":"), 1)[:2]
            if case not in old:
                old[case] = pool.submit(fit_release, case, commit, source)
            seeds = range(3 if entry in THREE_SEEDS else 1)
            runs = [pool.submit(fit_case, case, seed, float(accuracy)) for seed in seeds]
            rows.append((case, accuracy, runs))
    titles = (
        "Case",
        "`accuracy`",
        "Error",
        "Reference ±",
        "Covered",
        f"Error of {commit}",
        "Time over its time",
    )
    print_header(*titles)
    for case, accuracy, runs in rows:
        theirs = old[case].result()
        print_row(
            f"`{case}`",
            accuracy,
            ", ".join(f"{run.result()['error']:.4f}" for run in runs),
            reference_of(case)["uncertainty"],
            covered(case, runs[0].result()["result"]),
            f"{theirs['error']:.4f}",
            f"{runs[0].result()['seconds'] / theirs['seconds']:.2f}",
        )
