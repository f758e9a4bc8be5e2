"""Error against time, beside other solvers: `python benchmarks/rivals.py [CASE ...]`.

It needs `pip install ".[benchmark]"`. Every solver gets one thread. Our times include the start-up
of the command, and those of the rivals do not. The ratios are to ours at `accuracy: 1`.

`python benchmarks/rivals.py families` compares the cost of a whole scan and of a disorder average.
"""

import json
import math
import sys
import time
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import rival_solvers
from common import (
    SPINS,
    STORE,
    curve_error,
    error_of,
    fit_case,
    print_header,
    print_row,
    reference_of,
    remembered,
    save,
    system_of,
    timed,
    with_ratio,
)
from exact_large import columns, ising
from families import MEMBERS, fit_family, judged
from matplotlib.figure import Figure
from pepo import pepo

from lightning_oqs.schema import plain

US = "lightning-oqs"
# For each solver: its name, and what its setting counts.
NAMES = {
    US: (US, "`accuracy`"),
    "wigner": ("Truncated Wigner", "trajectories"),
    "cumulants": ("Cumulants", "order"),
    "pauli": ("Pauli propagation", "strings"),
    "tensor_network": ("Tensor network", "bond"),
    "trajectories": ("QuTiP trajectories", "trajectories"),
    "pepo": ("PEPO", "bond"),
}
CHEAP = {"wigner": (1000, 30_000), "cumulants": (1, 2)}
SETTINGS = {
    "xyz3x4_jy18": {
        US: (0.1, 0.25, 1, 4),
        **CHEAP,
        "pauli": (250, 1000, 4000),
        "trajectories": (100, 400),
        "pepo": (2, 4, 6),
    },
    "disorder6x6": {US: (0.1, 1), **CHEAP, "pauli": (16, 64, 256), "pepo": (2, 3, 4)},
    "chain32": {US: (0.1, 1), **CHEAP, "pauli": (64, 256), "tensor_network": (16, 32, 64)},
    "order4x4": {
        US: (0.1, 1),
        **CHEAP,
        "pauli": (250, 1000, 4000),
        "trajectories": (10,),
        "pepo": (2, 4, 6),
    },
}
# The averaged spin of each case: the component that moves most.
SPIN = {"xyz3x4_jy18": "sz", "disorder6x6": "sx", "chain32": "sz", "order4x4": "sz"}
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "RAYON_NUM_THREADS": "1"}


# For each family: the members that the rivals solve, and the setting of each rival.
FAMILIES = {
    "scan_xyz3x4": (
        [{"Jy": 1.0}, {"Jy": 1.4}, {"Jy": 1.8}],
        {"wigner": 30_000, "cumulants": 2, "pauli": 1000, "pepo": 4, "trajectories": 100},
    ),
    "bonds6x6": (MEMBERS["bonds6x6"], {"wigner": 1000, "cumulants": 2, "pauli": 64, "pepo": 4}),
}
GOAL, DRAWS_FOR_SPREAD = 0.015, 24


def solve(case, times, solver, setting, options):
    system, began = system_of(case).at(**options.pop("member", {})), time.process_time()
    function = pepo if solver == "pepo" else getattr(rival_solvers, solver)
    moments = function(system, np.array(times), setting, **options)
    seconds, found = time.process_time() - began, columns(system, *moments)
    return {"seconds": seconds, "columns": {name: found[name].tolist() for name in found}}


def rival(case, times, solver, setting, **options):
    """Its `seconds` and `columns`, from a process of its own."""
    member = [zlib.crc32(json.dumps(options["member"]).encode())] if "member" in options else []
    name = "-".join(map(str, [case, solver, setting, *options, *member]))

    def measure():
        path, task = STORE / f"{name}.out", json.dumps([case, times, solver, setting, options])
        timed(name, [sys.executable, __file__, "--solve", task, path], **ONE_THREAD)
        return json.loads(path.read_text())

    return remembered(name, measure)


def point(case, solver, setting):
    """Seconds and error for the averaged spin, and then for all columns."""
    spin, reference = SPIN[case], reference_of(case)
    if solver == US:
        run = fit_case(case, accuracy=setting, companion=False)
        return run["seconds"], error_of(case, run["result"], [spin]), run["seconds"], run["error"]
    times = reference["time"]
    alone = whole = rival(case, times, solver, setting)
    if solver == "pauli":  # Two solvers save time by asking for less.
        alone = rival(case, times, solver, setting, letters=[SPINS.index(spin)], reach=0)
    elif solver == "pepo":
        alone = rival(case, times, solver, setting, pairs=False)
    found = {name: curve for name, curve in whole["columns"].items() if name in reference}
    return (
        *(alone["seconds"], curve_error(case, times, {spin: alone["columns"][spin]})),
        *(whole["seconds"], curve_error(case, times, found)),
    )


def compare(cases):
    figure = Figure((9, 0.6 + 2.9 * len(cases)), layout="constrained")
    rows, lines = figure.subplots(len(cases), 2, squeeze=False, sharex=True, sharey=True), {}
    print_header("Case", "Solver", "Setting", "One spin", "Time", "Whole state", "Time")
    for pair, case in zip(rows, cases, strict=True):
        unit = point(case, US, 1)[0]
        for solver, settings in SETTINGS[case].items():
            with ThreadPoolExecutor(2) as pool:
                jobs = [pool.submit(point, case, solver, setting) for setting in settings]
            points = np.array([job.result() for job in jobs])
            (title, counts), colour = NAMES[solver], f"C{list(NAMES).index(solver)}"
            for setting, (t1, e1, t2, e2) in zip(settings, points, strict=True):
                cells = f"{e1:.4f}", with_ratio(t1, unit), f"{e2:.4f}", with_ratio(t2, unit)
                print_row(f"`{case}`", title, f"{counts} {setting}", *cells)
            for axes, (seconds, errors) in zip(pair, points.T.reshape(2, 2, -1), strict=True):
                (lines[title],) = axes.loglog(seconds, errors.clip(min=2e-4), "o-", color=colour)
        for axes, what in zip(pair, (SPIN[case], "all sites and correlations"), strict=True):
            axes.set(title=f"{case}: {what}", ylim=(1.5e-4, 1.5))
            axes.axhspan(0, reference_of(case)["uncertainty"], color="0.9", zorder=0)
            axes.grid(alpha=0.3)
    figure.supylabel("largest error")
    figure.supxlabel("seconds on one thread")
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=3)
    save(figure, "rivals")


def exact_member(case, member):
    """The columns of one member: from the reference of a scan, or from the closed form."""
    reference, system = reference_of(case), system_of(case)
    if not (scanned := system.family().scanned):
        found = columns(system, *ising(system.at(**member), np.array(reference["time"])))
        return {name: found[name] for name in found if name in reference}
    (key,) = scanned
    row = reference[key].index(member[key])
    return {n: np.array(own[row]) for n, own in reference.items() if np.ndim(own) == 2}


def members_needed(case):
    """The points of a scan, or so many draws that twice their standard error is the `GOAL`.

    Each draw's sites are first averaged over the reflections and rotations of the lattice.
    """
    system, random = system_of(case), np.random.default_rng(1)
    if scanned := system.family().scanned:
        return math.prod(len(parameter.grid()) for parameter in scanned.values())
    ((name, parameter),), found = system.parameters.items(), []
    for _ in range(DRAWS_FOR_SPREAD):
        draw = random.uniform(*parameter.uniform, len(system.family().variables))
        own = exact_member(case, {name: draw})
        sites = np.array([own.pop(f"x_{k}") for k in range(system.size)])
        found.append([*sites[system.lattice.turns()].mean(0), *own.values()])
    return math.ceil((2 * np.std(found, axis=0, ddof=1).max() / GOAL) ** 2)


def compare_families():
    """A rival's time is the mean over the members that it has solved, times those that it needs."""
    print_header("Family", "Solver", "Setting", "Miss", "One member", "Members", "Whole family")
    for case, (members, settings) in FAMILIES.items():
        (unit, result), count = fit_family(case), members_needed(case)
        print_row(
            f"`{case}`", US, "default", judged(case, result)[0], "", "all", with_ratio(unit, unit)
        )
        for solver, setting in settings.items():
            times = reference_of(case)["time"]
            runs = [rival(case, times, solver, setting, member=plain(one)) for one in members]
            misses = [
                np.abs(run["columns"][name] - curve).max()
                for run, one in zip(runs, members, strict=True)
                for name, curve in exact_member(case, one).items()
            ]
            seconds, (title, counts) = np.mean([run["seconds"] for run in runs]), NAMES[solver]
            cells = (
                f"{max(misses):.3f}",
                f"{seconds:.2g} s",
                count,
                with_ratio(count * seconds, unit),
            )
            print_row(f"`{case}`", title, f"{counts} {setting}", *cells)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--solve"]:
        Path(sys.argv[3]).write_text(json.dumps(solve(*json.loads(sys.argv[2]))))
    elif sys.argv[1:] == ["families"]:
        compare_families()
    else:
        compare(sys.argv[1:] or list(SETTINGS))
