"""Sites with more than two levels: `python benchmarks/levels.py [CASE ...]`.

Default settings, with the companion, two runs at a time. A time is compared with that of a similar
system of spins ½ on the commit `BASELINE`.
"""

import sys
from concurrent.futures import ThreadPoolExecutor

from against_release import checkout, covered, fit_release
from common import fit_case, print_header, print_row, system_of

BASELINE = "1507e85"
COMPARED = {
    "bose_chain16": "chain32",
    "spin1_ising5x5": "square6_ising",
    "lambda16": "dicke24",
    "spin32_ring12": "chain32",
    "loss3x4": "dicke24",
    "cavity12": "dicke24",
    "walk12": "chain32",
}

if __name__ == "__main__":
    cases, source = sys.argv[1:] or list(COMPARED), checkout(BASELINE)
    with ThreadPoolExecutor(2) as pool:
        runs = {case: pool.submit(fit_case, case) for case in cases}
        spins = dict.fromkeys(COMPARED[case] for case in cases)
        old = {case: pool.submit(fit_release, case, BASELINE, source) for case in spins}
    print_header("Case", "Sites", "Miss", "Covered", "Time", "Compared with", "Ratio")
    for case in cases:
        run, unit = runs[case].result(), old[COMPARED[case]].result()["seconds"]
        print_row(
            f"`{case}`",
            system_of(case).space.describe(),
            f"{run['error']:.4f}",
            covered(case, run["result"]),
            f"{run['seconds']:.0f} s",
            f"`{COMPARED[case]}`, {unit:.0f} s",
            f"{run['seconds'] / unit:.1f}",
        )
