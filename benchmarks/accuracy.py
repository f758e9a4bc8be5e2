"""Error, time and memory of the default settings: `python benchmarks/accuracy.py [CASE ...]`."""

import sys

from common import REFERENCES, fit_case, mesolve, print_header, print_row

THREE_SEEDS = ("ring10", "square3_jy10", "square3_jy18")

if __name__ == "__main__":
    unit = mesolve()["seconds"]
    print(f"Q = {unit:.0f} s")
    print_header("Case", "Error", "Reference ±", "Estimate", "Warns", "Time / Q", "GB")
    for case in sys.argv[1:] or REFERENCES:
        runs = [fit_case(case, seed) for seed in range(3 if case in THREE_SEEDS else 1)]
        rows = slice(None) if "time" in REFERENCES[case] else slice(-1, None)
        print_row(
            f"`{case}`",
            ", ".join(f"{run['error']:.4f}" for run in runs),
            REFERENCES[case]["uncertainty"],
            f"{max(run['result'].network_error[rows].max() for run in runs):.4f}",
            "yes" if any(run["result"].warnings for run in runs) else "no",
            f"{max(run['seconds'] for run in runs) / unit:.2f}",
            f"{max(run['gb'] for run in runs):.1f}",
        )
