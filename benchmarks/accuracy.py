"""Error, time and memory of the default settings: `python benchmarks/accuracy.py [CASE ...]`.

Cases near their time limit have the machine to themselves. The rest run in pairs, one thread each.
"""

import sys
from concurrent.futures import ThreadPoolExecutor

from common import REFERENCES, fit_case, mesolve, print_header, print_row

THREE_SEEDS = ("ring10", "square3_jy10", "square3_jy18")


def seeds(case):
    return range(3 if case in THREE_SEEDS else 1)


def on_one_thread(case, seed):
    return seed > 0 or case not in (*THREE_SEEDS, "square4_jy18", "steady_ising16_g20")


if __name__ == "__main__":
    cases, unit = (
        sys.argv[1:] or [c for c in REFERENCES if c != "ring10_strong"],
        mesolve()["seconds"],
    )
    print(f"Q = {unit:.0f} s")
    shared = [(case, seed) for case in cases for seed in seeds(case) if on_one_thread(case, seed)]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda run: fit_case(*run, OMP_NUM_THREADS="1"), shared))
    print_header("Case", "Error", "Reference ±", "Estimate", "Warns", "Time / Q", "Threads", "GB")
    for case in cases:
        runs = [fit_case(case, seed) for seed in seeds(case)]
        rows = slice(None) if "time" in REFERENCES[case] else slice(-1, None)
        print_row(
            f"`{case}`",
            ", ".join(f"{run['error']:.4f}" for run in runs),
            REFERENCES[case]["uncertainty"],
            f"{max(run['result'].network_error[rows].max() for run in runs):.3f}",
            "yes" if any(run["result"].warnings for run in runs) else "no",
            f"{runs[0]['seconds'] / unit:.2f}",
            1 if on_one_thread(case, 0) else "all",
            f"{runs[0]['gb']:.1f}",
        )
