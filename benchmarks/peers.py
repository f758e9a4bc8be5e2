"""Error against time, beside other solvers: `python benchmarks/peers.py [netket] [CASE ...]`.

It needs `pip install ".[benchmark]"`. Every solver gets one core. A run that would take too long is
timed over its first steps and extrapolated; its error is then a lower bound, or unknown.
"""

import json
import os
import sys
import time

import numpy as np
import qutip
from common import (
    REFERENCES,
    ROOT,
    SPINS,
    STORE,
    case_file,
    curve_error,
    fit,
    fit_case,
    mesolve,
    print_header,
    print_row,
    remembered,
    save,
    spin_operators,
    system_of,
    timed,
)
from scaling import steps

from lightning_oqs.results.exchange import operator_to_qobj
from lightning_oqs.results.plots import panels

CASES = ("ring10", "square4_jy18", "ring40")
END = 2.0
OURS = {case: [0.01, 0.03, 0.1, 0.3, 1] for case in CASES}
OURS["ring10"].append(4)
# Hidden units, samples, time step, and the time at which the run is cut off.
JVMC = {
    "ring10": [(6, 500, 0.05, END), (8, 1000, 0.025, END), (10, 4000, 0.025, END)],
    "square4_jy18": [(8, 1000, 0.025, 1.0)],
    "ring40": [(8, 1000, 0.025, 0.5)],
}
TRAJECTORIES = {"ring10": 200, "square4_jy18": 16}


def peer(name, script, *arguments):
    def measure():
        output = STORE / f"{name}.out"
        cost = timed(
            name, [sys.executable, ROOT / "benchmarks" / script, *map(str, arguments), output]
        )
        return {"total": cost["seconds"], **json.loads(output.read_text())}

    return remembered(name, measure)


def netket():
    case = "steady_ising16_g20"
    ours = fit_case(case)
    theirs = peer("netket", "peer_netket.py", ours["seconds"])
    print_header("Solver", "Error", "Time / Q")
    unit = mesolve()["seconds"]
    print_row("lightning-oqs", f"{ours['error']:.4f}", f"{ours['seconds'] / unit:.2f}")
    error = max(abs(theirs[name] - REFERENCES[case][name]) for name in SPINS)
    print_row(
        f"NetKet, {theirs['iterations']} iterations",
        f"{error:.4f}",
        f"{theirs['seconds'] / unit:.2f}",
    )


def jvmc(case, hidden, samples, step, end):
    """The seconds to END, the error, and the seconds without start-up and compilation."""
    settings = (hidden, samples, step, round(end / step))
    name = "-".join(map(str, ["jvmc", case, *settings]))
    run = peer(name, "peer_jvmc.py", case_file(case), *settings)
    pace = np.median(np.diff(run["clock"])) / step
    error = curve_error(case, run["time"], np.transpose(run["curves"]))
    return run["total"] + (END - end) * pace, error, END * pace


def mcsolve(case):
    def measure():
        system, times = system_of(case), REFERENCES[case]["time"]
        size, drives = system.size, system.drives()
        hamiltonian = operator_to_qobj(drives[0].hamiltonian, size)
        jumps = [operator_to_qobj(jump, size) for jump in drives[1].jumps]
        ket = qutip.tensor([qutip.Qobj(np.linalg.eigh(f.rho)[1][:, -1]) for f in system.factors()])
        options = {"progress_bar": False}
        e_ops, count = spin_operators(size), TRAJECTORIES[case]
        began = time.perf_counter()
        solved = qutip.mcsolve(
            hamiltonian, ket, times, jumps, e_ops=e_ops, ntraj=count, options=options, seeds=0
        )
        return {
            "seconds": time.perf_counter() - began,
            "error": curve_error(case, times, np.real(solved.expect)),
        }

    return remembered(f"mcsolve-{case}", measure)


def paper_solver(case):
    """12,000 samples, 120 iterations and the paper's step, from one iteration on 48 samples."""
    flags = ("--solver.method", "paper", "--solver.samples", 48, "--solver.iterations", 1)
    run = steps(
        f"paper-{case}", case, 1, *flags, "--solver.measurement_samples", 16, OMP_NUM_THREADS="1"
    )
    # The step also reports its cost, which takes two forward passes against the update's four.
    return run["step"] * 4 / 6 * 12_000 / 48 * 120 * 2 / (0.016 if "square" in case else 0.01), None


def points(case):
    """(solver, setting, seconds, error or None, extrapolated)"""
    for accuracy in OURS[case]:
        run = fit_case(case, accuracy=accuracy)
        yield "lightning-oqs", f"`accuracy: {accuracy}`", run["seconds"], run["error"], False
    for setting in JVMC[case]:
        label = "{} units, {} samples, step {}, to t = {:g}".format(*setting)
        yield "jVMC", label, *jvmc(case, *setting)[:2], setting[-1] < END
    if case in TRAJECTORIES:
        run, count = mcsolve(case), TRAJECTORIES[case]
        for factor in (1, 100):
            yield (
                "mcsolve",
                f"{factor * count} trajectories",
                run["seconds"] * factor,
                run["error"] / factor**0.5,
                factor > 1,
            )
    for matrix_form in (False, True) if case == "ring10" else ():
        run = mesolve(matrix_form)
        yield "mesolve", f"matrix_form={matrix_form}", run["seconds"], run["error"], False
    yield "paper's solver", "its own settings", *paper_solver(case), True


def print_leads(cases):
    """For each run of jVMC: how much sooner our quickest run that is as close ends."""
    print_header("Case", "jVMC's error", "We are sooner by", "Without either's start-up")
    for case in cases:
        runs = [fit_case(case, accuracy=accuracy) for accuracy in OURS[case]]
        no_steps = ("--accuracy", 0.01, "--trainer.max_epochs", 1)
        start = fit(f"start-{case}", case_file(case), *no_steps, statuses=(3,))["seconds"]
        for setting in JVMC[case]:
            seconds, error, running = jvmc(case, *setting)
            best = min((run["seconds"] for run in runs if run["error"] <= error), default=np.inf)
            leads = (f"{lead:.1f}" for lead in (seconds / best, running / (best - start)))
            print_row(f"`{case}`", f"{error:.3f}", *leads)


def dynamics(cases):
    unit = mesolve()["seconds"]
    colours = {
        name: f"C{k}"
        for k, name in enumerate(["lightning-oqs", "jVMC", "mcsolve", "mesolve", "paper's solver"])
    }
    figure, axes = panels(len(cases))
    print_header("Case", "Solver", "Setting", "Time / Q", "Error")
    for panel, case in zip(axes, cases, strict=True):
        found = list(points(case))
        for solver, setting, seconds, error, guessed in found:
            shown = "" if error is None else f"{error:.4f}"
            print_row(f"`{case}`", solver, setting, f"{seconds / unit:.3g}{'*' * guessed}", shown)
            if error is None:
                panel.axvline(seconds / unit, color=colours[solver], linestyle=":")
            else:
                panel.plot(
                    seconds / unit,
                    error,
                    "o",
                    color=colours[solver],
                    mfc="white" if guessed else None,
                    zorder=3,
                )
        for solver, colour in colours.items():
            line = [(s / unit, e) for name, _, s, e, _ in found if name == solver and e is not None]
            panel.plot(*np.reshape(line, (-1, 2)).T, color=colour, label=solver)
        panel.set(xscale="log", yscale="log", ylabel=f"error on {case}")
        panel.grid(alpha=0.3)
    axes[0].legend(fontsize="small", title="hollow or dotted: extrapolated", title_fontsize="small")
    axes[-1].set_xlabel("time / Q")
    save(figure, "peers")
    print_leads(cases)


if __name__ == "__main__":
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    parts = sys.argv[1:] or ["netket", *CASES]
    if "netket" in parts:
        netket()
    if cases := [part for part in parts if part != "netket"]:
        dynamics(cases)
