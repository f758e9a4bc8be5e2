"""Fits the error estimate on 30 random small systems and checks it on 42 others, against QuTiP.

`python benchmarks/calibration.py`. Small systems are easy, so most runs are given a weak network:
the estimate must be tried where the answer is wrong. The constants are in `error_model.py`.
"""

import csv
import multiprocessing
import shutil
import warnings

import numpy as np
import torch
from common import SPINS, STORE, print_header, print_row, remembered, save

import lightning_oqs as oqs
from lightning_oqs.estimators import error_model
from lightning_oqs.estimators.error_model import CALIBRATION
from lightning_oqs.physics.generator import Generator
from lightning_oqs.physics.povm import Povm
from lightning_oqs.results.plots import panels

SEEDS = {"calibration": range(30), "check": range(60, 90), "nearly closed": range(1100, 1112)}
RIGHT, WRONG = 0.01, 0.05


def nearly_closed_job(random):
    """Strong couplings, weak decay and a long time, with default settings."""
    size = int(random.choice([5, 6, 6, 7]))
    words = [*random.choice(["XX", "YY", "ZZ"], 2, replace=False), random.choice(list("XZ"))]
    system = oqs.System(
        lattice={"shape": [size], "periodic": bool(random.random() < 0.7)},
        hamiltonian=[{"op": str(word), "strength": random.uniform(0.7, 2)} for word in words],
        jumps=[{"op": "-", "rate": 10 ** random.uniform(-2, -0.7)}],
        initial=str(random.choice(["-y", "+z", "+x"])),
    )
    return system, round(random.uniform(1, 4), 1), {"accuracy": 1}


def random_job(seed):
    random = np.random.default_rng(seed)
    if seed in SEEDS["nearly closed"]:
        return nearly_closed_job(random)
    shape = [[5], [6], [7], [2, 3], [6]][random.integers(5)]
    words = [
        *random.choice(["XX", "YY", "ZZ", "XY", "XZ"], 2, replace=False),
        random.choice(list("XYZ")),
    ]
    jumps = [{"op": "-"}, {"op": "Z"}, {"op": "+", "sites": [0]}, {"op": "+-"}, {"op": "-"}]
    labels = random.choice(["+x", "-y", "+z", "-z"], 2).tolist()
    system = oqs.System(
        lattice={"shape": shape, "periodic": bool(random.integers(2))},
        hamiltonian=[
            {"op": str(w), "strength": random.uniform(0.4, 1.4) * random.choice([-1, 1])}
            for w in words
        ],
        jumps=[
            {**jumps[k], "rate": 10 ** random.uniform(-1.8, 0)}
            for k in random.choice(5, random.integers(1, 3))
        ],
        initial=(labels * 4)[: np.prod(shape)] if random.random() < 0.4 else labels[0],
    )
    settings = {
        "accuracy": random.choice([0.03, 0.1, 0.3]),
        "solver": {"path": "sampled" if seed % 2 else "table"},
    }
    return system, round(random.uniform(0.6, 3.0), 1), settings


def measure(seed):
    def run():
        torch.set_num_threads(1)
        warnings.simplefilter("ignore")
        (system, end, settings), folder = random_job(seed), STORE / f"calibration-{seed}"
        shutil.rmtree(folder, ignore_errors=True)
        quiet = {"enable_progress_bar": False}
        result = oqs.evolve(system, end, folder=folder, exact=True, trainer=quiet, **settings)
        exact = result.summary["exact"]["values"]
        rows = list(csv.DictReader((folder / "observables.csv").read_text().splitlines()))
        return {
            "error": np.abs([result.values[name] - exact[name] for name in SPINS]).max(0).tolist(),
            **{
                key: [float(row[key]) for row in rows]
                for key in ("time", "misfit", "drift", "negativity")
            },
        }

    system, _, settings = random_job(seed)
    generator = Generator(system, Povm("cube"))
    return remembered(f"calibration-{seed}", run) | {
        "accuracy": settings["accuracy"],
        "size": system.size,
        "frequency": generator.frequencies(generator.weights(0.0)).max(),
        "decay_rate": generator.decay_rate(0.0),
    }


def residual(run, memory):
    total, totals, weight = 0.0, [], error_model.misfit_weight(run["accuracy"])
    for length, misfit in zip(np.diff([0, *run["time"]]), run["misfit"], strict=True):
        total = total * np.exp(-memory * run["decay_rate"] * length) + weight * misfit
        totals.append(total)
    return np.array(totals)


def estimate(run):
    """The shipped estimate, replayed on the stored symptoms."""
    physics = run["size"], run["frequency"], run["decay_rate"]
    rows = zip(
        run["time"], residual(run, CALIBRATION.fading), run["drift"], run["negativity"], strict=True
    )
    return max(
        error_model.Symptoms(total, (drift,), negativity).error(
            error_model.revival_factor(time, *physics)
        )
        for time, total, drift, negativity in rows
    )


if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool() as pool:
        sets = {name: pool.map(measure, seeds, chunksize=1) for name, seeds in SEEDS.items()}

    print_header("Memory", "Scale", "Power", "Scatter (factor)")
    logs = np.log([max(run["error"]) for run in sets["calibration"]])
    for memory in (0, 1, 2, 4):
        x = np.log([residual(run, memory).max() for run in sets["calibration"]])
        power, offset = np.polyfit(x, logs, 1)
        print_row(
            memory, *np.round([np.exp(offset), power, np.exp(np.std(logs - offset - power * x))], 3)
        )

    print_header(
        "Set",
        f"Over {WRONG}",
        "Of these unwarned",
        f"Under {RIGHT}",
        "Of these warned",
        "Error ≤ estimate",
        "≤ 2 × estimate",
    )
    figure, (axes,) = panels(1)
    for (name, group), marker in zip(sets.items(), "os^", strict=True):
        errors, estimates = np.array([(max(run["error"]), estimate(run)) for run in group]).T
        wrong, right, warned = errors > WRONG, errors < RIGHT, estimates > CALIBRATION.warning_level
        counts = (
            wrong,
            wrong & ~warned,
            right,
            right & warned,
            errors <= estimates,
            errors <= 2 * estimates,
        )
        print_row(name, *(int(count.sum()) for count in counts))
        axes.loglog(estimates, errors, marker, markersize=4, label=name)
    axes.axline((0.01, 0.01), (0.1, 0.1), color="k", linewidth=0.7)
    axes.axvline(
        CALIBRATION.warning_level, color="firebrick", linewidth=0.7, label="warns to the right"
    )
    axes.set(xlabel="largest estimated error", ylabel="largest true error")
    axes.legend()
    save(figure, "calibration")
