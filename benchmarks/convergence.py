"""Error against `accuracy`: `python benchmarks/convergence.py [CASE ...]`."""

import sys
from concurrent.futures import ThreadPoolExecutor

from common import fit_case, panels, print_header, print_row, reference_of, save, with_ratio

CASES = ("xyz3x4_jy18", "chain14")
ACCURACIES = (0.1, 0.25, 1, 4)

if __name__ == "__main__":
    cases = sys.argv[1:] or CASES
    with ThreadPoolExecutor(2) as pool:
        runs = {
            case: [pool.submit(fit_case, case, 0, accuracy, False) for accuracy in ACCURACIES]
            for case in cases
        }
    print_header("`accuracy`", *(f"`{case}`" for case in cases))
    units = [jobs[ACCURACIES.index(1)].result()["seconds"] for jobs in runs.values()]
    for accuracy, *jobs in zip(ACCURACIES, *runs.values(), strict=True):
        found = zip((job.result() for job in jobs), units, strict=True)
        cells = (f"{run['error']:.4f} in {with_ratio(run['seconds'], unit)}" for run, unit in found)
        print_row(accuracy, *cells)
    figure, (axes,) = panels(1)
    for case, jobs in runs.items():
        label = f"{case}, whose reference is good to {reference_of(case)['uncertainty']}"
        axes.loglog(ACCURACIES, [job.result()["error"] for job in jobs], "o-", label=label)
    axes.set(xlabel="accuracy", ylabel="largest error in any column")
    axes.grid(alpha=0.3, which="both")
    axes.legend()
    save(figure, "convergence")
