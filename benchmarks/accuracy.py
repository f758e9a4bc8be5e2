"""Error, error bars and cost of the default settings: `python benchmarks/accuracy.py [CASE ...]`.

The cases run two at a time, on one thread each. The ratios are to QuTiP's `mesolve` on `ring10`.
"""

import sys
from concurrent.futures import ThreadPoolExecutor

from calibration import compare, judge
from common import (
    REFERENCES,
    fit_case,
    mesolve,
    print_header,
    print_row,
    reference_of,
    system_of,
    with_ratio,
)

from lightning_oqs.physics.generator.table import MAX_TABLE_SPINS

WHOLE_STATE = ("xyz3x4_jy18", "disorder6x6", "chain14", "chain32", "bosons6x6", "transport16")

if __name__ == "__main__":
    cases, unit = sys.argv[1:] or [*WHOLE_STATE, *REFERENCES], mesolve()["seconds"]
    print(f"mesolve takes {unit:.0f} s")
    with ThreadPoolExecutor(2) as pool:
        runs = list(pool.map(fit_case, cases))
    print_header(
        "Case", "Path", "Miss", "Reference ±", "Error bar", "Covered", "Warns", "Time", "GB"
    )
    for case, run in zip(cases, runs, strict=True):
        result, reference = run["result"], reference_of(case)
        verdict = judge(compare(result, reference), reference["uncertainty"], bool(result.warnings))
        print_row(
            f"`{case}`",
            "table" if system_of(case).size <= MAX_TABLE_SPINS else "sampled",
            f"{run['error']:.4f}",
            reference["uncertainty"],
            *verdict[1:4],
            with_ratio(run["seconds"], unit),
            f"{run['gb']:.1f}",
        )
