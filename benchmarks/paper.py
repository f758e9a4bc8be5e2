"""Redraws the paper's figures beside exact values: `python benchmarks/paper.py`.

The runs are those of `configs/paper`, thinned to fit two cores; docs/paper.md says how.
"""

import multiprocessing
import shutil
import time
import warnings

import numpy as np
import torch
from common import (
    REFERENCES,
    ROOT,
    SPINS,
    STORE,
    error_of,
    fit_case,
    print_header,
    print_row,
    remembered,
    save,
    with_ratio,
)
from matplotlib.figure import Figure

import lightning_oqs as oqs
from lightning_oqs.config.reader import read_file
from lightning_oqs.run import Run

JY = {0.4: "steady_square3_jy04", 1.2: "steady_square3_jy12", 1.8: "steady_square3_jy18"}
G = {
    0.5: "steady_ising16_g05",
    1: "steady_ising16_g10",
    2: "steady_ising16_g20",
    3: "steady_ising16_g30",
}
STRINGS, SEEDS, FIELDS, WIDTHS = (0, 1, 2, 4, 8), range(4), (1, 2, 4, 8), (8, 16, 32)
METHODS = ("evolution", "variational", "variational_evolution", "interpolated", "fixed_point")
SHORT = {"steady": {"iterations": 200}}

# name: (config, the strength of its second term, its shape, seed, other keys)
RUNS = {
    "then-evolution": ("figS1_variational_then_evolution", None, None, 0, SHORT),
    "ising16": (
        "fig3_ising16",
        None,
        None,
        0,
        {"solver": {"samples": 48}, "network": {"width": 24}, **SHORT},
    ),
    "strong-short": ("figS3_strong_short", None, None, 0, {}),
    "strong-long": ("figS4_strong_long", None, [6], 0, {"exact": True, "time": {"step": 0.03}}),
    **{f"jy-{jy}": ("fig4a_square_steady", jy, None, 0, SHORT) for jy in JY},
    **{
        f"strings-{k}": ("fig4b_strings", None, None, 0, {"network": {"strings": k}, **SHORT})
        for k in STRINGS[1:]
    },
    **{
        f"average-{seed}": ("figS5_average", None, [7], seed, {"exact": True, **SHORT})
        for seed in SEEDS
    },
    **{
        f"open-{g}": ("figS7_ising8_open", g / 2, None, 0, {"exact": True, **SHORT}) for g in FIELDS
    },
    **{f"width-{w}": ("figS8_fidelity", None, None, 0, {"network": {"width": w}}) for w in WIDTHS},
    **{
        f"method-{m}": (
            "figS5_average",
            None,
            [7],
            0,
            {"exact": True, "solver": {"povm": "cube"}, "steady": {"method": m}},
        )
        for m in METHODS
    },
}


def run(name):
    def measure():
        torch.set_num_threads(1)
        warnings.simplefilter("ignore")
        file, strength, shape, seed, changes = RUNS[name]
        config = read_file(ROOT / "configs/paper" / f"{file}.yaml")
        for key, value in changes.items():
            config[key] = config.get(key, {}) | value if isinstance(value, dict) else value
        if strength is not None:
            config["system"]["hamiltonian"][1]["strength"] = strength
        if shape is not None:
            config["system"]["lattice"]["shape"] = shape
        folder = STORE / f"paper-{name}"
        trainer = {"default_root_dir": folder, "logger": False, "enable_progress_bar": False}
        shutil.rmtree(folder, ignore_errors=True)
        began = time.process_time()
        Run(oqs.Config(**config), seed, None, trainer).fit()
        return time.process_time() - began

    return remembered(f"paper-{name}", measure)


def load(name):
    return oqs.Result.load(STORE / f"paper-{name}")


def exact(result, name):
    return result.summary["exact"]["values"][name][-1]


def curves(axes, title, cases):
    for case, result in cases.items():
        axes.plot(result.times, result.values["sz"], label=case)
        axes.plot(REFERENCES[case]["time"], REFERENCES[case]["sz"], "kx", markersize=3)
    axes.set(title=title, xlabel="time", ylabel="sz")


def scan(axes, title, label, results, references, names=SPINS):
    for name in names:
        axes.plot(list(results), [r.final[name].value for r in results.values()], "o-", label=name)
        axes.plot(list(results), [reference[name] for reference in references], "kx", zorder=3)
    axes.set(title=title, xlabel=label)


def draw():
    figure = Figure(figsize=(13, 13), layout="constrained")
    axes = iter(figure.subplots(4, 3).flat)
    ours = {
        case: fit_case(case)["result"]
        for case in ("ring10", "ring40", "square3_jy10", "square3_jy18", *JY.values(), *G.values())
    }
    curves(next(axes), "Fig. 2(a)", {case: ours[case] for case in ("ring10", "ring40")})
    curves(next(axes), "Fig. 2(b)", {case: ours[case] for case in ("square3_jy10", "square3_jy18")})

    scan(
        panel := next(axes),
        "Fig. 3, by evolution",
        "g",
        {g: ours[c] for g, c in G.items()},
        [REFERENCES[c] for c in G.values()],
    )
    panel.plot(
        [2] * 3,
        [load("ising16").final[name].value for name in SPINS],
        "rs",
        mfc="none",
        label="variational",
    )

    scan(
        panel := next(axes),
        "Figs. 4(a) and S6: sz by evolution",
        "Jy",
        {j: ours[c] for j, c in JY.items()},
        [REFERENCES[c] for c in JY.values()],
        ["sz"],
    )
    panel.plot(
        list(JY), [load(f"jy-{jy}").final["sz"].value for jy in JY], "s--", label="variational"
    )
    panel.plot(
        1.8, load("then-evolution").final["sz"].value, "^", label="variational, then evolution"
    )

    strings = {k: load(f"strings-{k}" if k else "jy-1.8") for k in STRINGS}
    scan(
        next(axes),
        "Fig. 4(b), variational",
        "strings",
        strings,
        [REFERENCES[JY[1.8]]] * len(STRINGS),
        ["sz"],
    )

    (panel := next(axes)).plot(
        load("then-evolution").values["sz"], label="variational, then evolution"
    )
    panel.axhline(REFERENCES[JY[1.8]]["sz"], color="k", linestyle=":")
    panel.set(title="Fig. S1", xlabel="step", ylabel="sz", ylim=(-0.8, 0.1))

    panel = next(axes)
    for name, label in (("ising16", "Ising ring of 16"), ("jy-1.8", "3 × 3")):
        panel.semilogy(10 * np.arange(1, len(load(name).loss)), load(name).loss[1:], label=label)
    panel.set(title="Fig. S2", xlabel="iteration", ylabel="|Lp|")

    curves(next(axes), "Fig. S3", {"ring10_strong": load("strong-short")})

    (panel := next(axes)).plot(
        (long := load("strong-long")).times, long.values["sz"], label="6 spins"
    )
    panel.plot(long.times, long.summary["exact"]["values"]["sz"], "kx", markersize=3)
    panel.set(title="Fig. S4", xlabel="time", ylabel="sz")

    panel, misses = next(axes), average_misses()
    for k, name in enumerate(SPINS):
        panel.plot([name] * len(SEEDS), misses[:, k], "C0.", label=None if k else "single runs")
    panel.plot(SPINS, misses.mean(0), "rs", mfc="none", label="their average")
    panel.axhline(0, color="k", linestyle=":")
    panel.set(title="Fig. S5, 7 spins", ylabel="difference from exact")

    chain = {g: load(f"open-{g}") for g in FIELDS}
    scan(
        next(axes),
        "Fig. S7, variational",
        "g",
        chain,
        [{n: exact(r, n) for n in SPINS} for r in chain.values()],
    )

    panel = next(axes)
    for kind in ("classical", "quantum"):
        panel.semilogy(
            WIDTHS,
            [1 - load(f"width-{w}").summary["exact"][f"{kind}_fidelity"] for w in WIDTHS],
            "o-",
            label=kind,
        )
    panel.set(title="Fig. S8, variational", xlabel="width", ylabel="1 - fidelity")
    for panel in figure.axes:
        panel.legend(fontsize="small")
    save(figure, "paper")


def average_misses():
    results = [load(f"average-{seed}") for seed in SEEDS]
    return np.array([[r.final[name].value - exact(r, name) for name in SPINS] for r in results])


def report(seconds):
    print_header("Strings", "Error", "Loss")
    for k in STRINGS:
        result = load(f"strings-{k}" if k else "jy-1.8")
        print_row(k, f"{error_of(JY[1.8], result):.4f}", f"{result.loss[-1]:.3f}")
    print_header("Run", "Variational", "Warns", "Evolution")
    for name, case in [
        *((f"jy-{jy}", case) for jy, case in JY.items()),
        ("ising16", G[2]),
        ("then-evolution", JY[1.8]),
    ]:
        print_row(
            name,
            f"{error_of(case, load(name)):.4f}",
            bool(load(name).warnings),
            f"{fit_case(case)['error']:.4f}",
        )
    print_header("Method", "Error", "Time")
    for method in METHODS:
        error = load(f"method-{method}").summary["exact"]["largest_error"]
        print_row(
            method,
            f"{error:.4f}",
            with_ratio(seconds[f"method-{method}"], seconds["method-evolution"]),
        )
    misses = average_misses()
    print(f"\nSingle runs miss by {np.abs(misses).max(1).round(4)}")
    print(f"Their average misses by {np.abs(misses.mean(0)).max():.4f}")
    for name, error in (
        ("strong-short", error_of("ring10_strong", load("strong-short"))),
        ("strong-long", load("strong-long").summary["exact"]["largest_error"]),
    ):
        print(f"{name} misses by {error:.4f}; warnings: {load(name).warnings}")


if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool() as pool:
        seconds = dict(zip(RUNS, pool.map(run, RUNS, chunksize=1), strict=True))
    draw()
    report(seconds)
