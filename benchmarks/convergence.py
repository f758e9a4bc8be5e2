"""Error against `accuracy`: `python benchmarks/convergence.py [CASE ...]`."""

import sys
from concurrent.futures import ThreadPoolExecutor

from common import fit_case, mesolve, print_header, print_row, reference_of, save

from lightning_oqs.results.plots import panels

CASES = ("xyz3x4_jy18", "chain14")
ACCURACIES = (0.1, 0.25, 1, 4, 16)

if __name__ == "__main__":
    cases, unit = sys.argv[1:] or CASES, mesolve()["seconds"]
    with ThreadPoolExecutor(2) as pool:
        runs = {
            case: [pool.submit(fit_case, case, 0, accuracy, False) for accuracy in ACCURACIES]
            for case in cases
        }
    print_header("`accuracy`", *(f"`{case}`" for case in cases))
    for accuracy, *jobs in zip(ACCURACIES, *runs.values(), strict=True):
        found = (job.result() for job in jobs)
        print_row(
            accuracy, *(f"{run['error']:.4f} in {run['seconds'] / unit:.2g}" for run in found)
        )
    figure, (axes,) = panels(1)
    for case, jobs in runs.items():
        label = f"{case}, whose reference is good to {reference_of(case)['uncertainty']}"
        axes.loglog(ACCURACIES, [job.result()["error"] for job in jobs], "o-", label=label)
    axes.set(xlabel="accuracy", ylabel="largest error in any column")
    axes.grid(alpha=0.3, which="both")
    axes.legend()
    save(figure, "convergence")
