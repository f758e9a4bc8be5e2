"""Error, time and memory of the default settings: `python benchmarks/accuracy.py [CASE ...]`.

The cases run two at a time, on one thread each.
"""

import sys
from concurrent.futures import ThreadPoolExecutor

from common import REFERENCES, fit_case, mesolve, print_header, print_row, system_of

from lightning_oqs.physics.table import MAX_TABLE_SPINS

THREE_SEEDS = ("ring10", "square3_jy10", "square3_jy18", "square4_jy18", "ring40")


def seeds(case):
    return range(3 if case in THREE_SEEDS else 1)


if __name__ == "__main__":
    cases = sys.argv[1:] or list(REFERENCES)
    unit = mesolve()["seconds"]
    print(f"Q = {unit:.0f} s")
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda run: fit_case(*run), [(c, seed) for c in cases for seed in seeds(c)]))
    print_header("Case", "Path", "Error", "Reference ±", "Estimate", "Warns", "Time / Q", "GB")
    for case in cases:
        runs = [fit_case(case, seed) for seed in seeds(case)]
        rows = slice(None) if "time" in REFERENCES[case] else slice(-1, None)
        print_row(
            f"`{case}`",
            "table" if system_of(case).size <= MAX_TABLE_SPINS else "sampled",
            ", ".join(f"{run['error']:.4f}" for run in runs),
            REFERENCES[case]["uncertainty"],
            f"{max(run['result'].network_error[rows].max() for run in runs):.3f}",
            "yes" if any(run["result"].warnings for run in runs) else "no",
            f"{max(run['seconds'] for run in runs) / unit:.2f}",
            f"{max(run['gb'] for run in runs):.1f}",
        )
