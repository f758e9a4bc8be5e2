"""Order across the lattice, beside an earlier release: `python benchmarks/order.py [PART ...]`.

All runs have default settings, the companion and one thread. The parts are `cases`, `large` and
`steady`.
"""

import sys
from concurrent.futures import ThreadPoolExecutor

from against_release import checkout, covered, environment_of, fit_release
from common import STORE, case_file, fit, fit_case, print_header, print_row, with_ratio

from lightning_oqs import Result

RELEASE = "1507e85"
CASES = (
    *("condensate6x6", "disorder6x6", "dipolar5x5", "ring40", "xyz3x4_jy18"),
    *("chain32", "dicke24", "rydberg3x4", "bosons6x6"),
)
STEADY = (("steady_xyz4x4", 0), ("steady_xyz6x6", 0), ("steady_xyz6x6", 1), ("steady_xyz8x8", 0))
STEPS_OF_RELEASE = 10
STOPPED = 3  # This is the exit status of a run that a limit of the trainer has ended.


def cases():
    source = checkout(RELEASE)
    with ThreadPoolExecutor(2) as pool:
        jobs = [
            (pool.submit(fit_case, case), pool.submit(fit_release, case, RELEASE, source))
            for case in CASES
        ]
    print_header("Case", "Miss", "Covered", "Time", f"Miss of {RELEASE}", "Its time")
    for case, pair in zip(CASES, jobs, strict=True):
        ours, theirs = (job.result() for job in pair)
        print_row(
            f"`{case}`",
            f"{ours['error']:.4f}",
            covered(case, ours["result"]),
            with_ratio(ours["seconds"], theirs["seconds"]),
            f"{theirs['error']:.4f}",
            with_ratio(theirs["seconds"], theirs["seconds"]),
        )


def large(case="condensate10x10"):
    """Our mean step, against the mean of the release's first steps."""
    flags, environment = (
        ("--trainer.max_epochs", STEPS_OF_RELEASE + 1),
        environment_of(checkout(RELEASE)),
    )
    theirs = fit(f"{case}-{RELEASE}", case_file(case), *flags, statuses=(STOPPED,), **environment)
    ours, unit = fit_case(case), theirs["seconds"] / STEPS_OF_RELEASE
    step = ours["seconds"] / (len(ours["result"].times) - 1)
    print_header("Case", "Miss", "Covered", "A step", f"A step of {RELEASE}")
    figures = f"{ours['error']:.4f}", covered(case, ours["result"])
    print_row(f"`{case}`", *figures, with_ratio(step, unit), with_ratio(unit, unit))


def fit_steady(case, seed):
    name = f"{case}-seed{seed}"
    cost = fit(name, case_file(case), "--seed_everything", seed, OMP_NUM_THREADS="1")
    return cost["seconds"], Result.load(STORE / name)


def steady():
    """The ratios are to the release's time on `disorder6x6`."""
    unit = fit_release("disorder6x6", RELEASE, checkout(RELEASE))["seconds"]
    with ThreadPoolExecutor(2) as pool:
        runs = list(pool.map(fit_steady, *zip(*STEADY, strict=True)))
    print_header("Case", "Seed", "Sˣˣ(0)", "sz", "Converged", "At t", "Time")
    for (case, seed), (seconds, result) in zip(STEADY, runs, strict=True):
        values = result.final["s_0"], result.final["sz"], result.summary["converged"]
        print_row(f"`{case}`", seed, *values, f"{result.times[-1]:.1f}", with_ratio(seconds, unit))


if __name__ == "__main__":
    parts = {"cases": cases, "large": large, "steady": steady}
    for part in sys.argv[1:] or parts:
        parts[part]()
