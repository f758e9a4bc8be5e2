"""A whole family in one run, beside one of its members: `python benchmarks/families.py [CASE ...]`.

Default settings, with the companion. Each ratio is to the time of the slowest of the members below.
"""

import json
import sys

import numpy as np
from against_release import covered
from common import STORE, case_file, error_of, fit, print_header, print_row, reference_of, system_of

import lightning_oqs as oqs

RANDOM = np.random.default_rng(0)
# The members that are solved on their own: the hardest points of a scan, or one draw.
MEMBERS = {
    "scan_ising16": [{"g": 1.0}, {"g": 1.25}],
    "scan_xyz3x4": [{"Jy": 1.8}],
    "anderson20": [{"d": RANDOM.normal(0, 0.8, 20)}],
    "bonds6x6": [{"J": RANDOM.uniform(0.2, 1, 60)}],
}


def fit_family(case, *flags, name=""):
    """Its seconds on one thread, and its result."""
    seconds = fit(case + name, case_file(case), *flags, OMP_NUM_THREADS="1")["seconds"]
    return seconds, oqs.Result.load(STORE / (case + name))


def fit_member(case, number):
    system = system_of(case).at(**MEMBERS[case][number]).model_dump()
    flags = "--system.hamiltonian", json.dumps(system["hamiltonian"]), "--system.parameters", "null"
    return fit_family(case, *flags, name=f"-member{number}")[0]


def misses_of_scan(case, result, kind):
    """|value - reference| and the error, for the values or with `_by_NAME` for the derivatives."""
    reference, data = reference_of(case), result.to_dataframe().reset_index()
    (key,) = result.summary["scan"]
    rows = data[np.isin(data[key], reference[key])].sort_values(key, kind="stable")
    names = [name + kind for name in result.values if name + kind in reference]
    misses = [np.abs(rows[name] - np.ravel(reference[name])) for name in names]
    return np.ravel(misses), np.ravel([rows[f"{name}_error"] for name in names])


def judged(case, result, kind=""):
    """The miss and the covered part. For a scan, no uncertainty of the reference is allowed for."""
    if not result.scan:
        return ("", "") if kind else (f"{error_of(case, result):.4f}", covered(case, result))
    misses, errors = misses_of_scan(case, result, kind)
    rounding = 1e-4  # of the reference
    return (
        (f"{misses.max():.4f}", f"{np.mean(misses <= 2 * errors + rounding):.1%}")
        if misses.size
        else ("", "")
    )


if __name__ == "__main__":
    print_header(
        "Case", "Miss", "Covered", "In the derivatives", "Covered", "Time", "One member", "Ratio"
    )
    for case in sys.argv[1:] or MEMBERS:
        seconds, result = fit_family(case)
        alone = max(fit_member(case, number) for number in range(len(MEMBERS[case])))
        by = f"_by_{next(iter(result.summary.get('scan', [''])))}"
        times = f"{seconds:.0f} s", f"{alone:.0f} s", f"{seconds / alone:.1f}"
        print_row(f"`{case}`", *judged(case, result), *judged(case, result, by), *times)
