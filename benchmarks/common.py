"""Runs the real command, and measures its time, its memory and its error.

Measurements are kept in `checkpoints/benchmarks`, so a benchmark resumes and the benchmarks share
their runs. Delete that folder to measure afresh; never compare times from two machines.
"""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import qutip

import lightning_oqs as oqs
from lightning_oqs.config.reader import read_file
from lightning_oqs.notebook import new_figure
from lightning_oqs.physics.sites.space import Space
from lightning_oqs.results.exchange import operator_to_qobj

ROOT = Path(__file__).parents[1]
STORE = ROOT / "checkpoints/benchmarks"
FIGURES = ROOT / "docs/figures"
CASES = ROOT / "benchmarks/cases"
REFERENCES = json.loads((ROOT / "benchmarks/references.json").read_text())
SPINS = ("sx", "sy", "sz")
OFFLINE = {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false"}


def case_file(case):
    folders = ("configs/cases", "configs/families", "configs/levels", "configs")
    return next(path for name in folders if (path := ROOT / name / f"{case}.yaml").exists())


def system_of(case):
    return oqs.System(**read_file(case_file(case))["system"])


def remembered(name, measure):
    path = STORE / f"{name}.json"
    if not path.exists():
        STORE.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(measure()))
    return json.loads(path.read_text())


def timed(name, command, statuses=(0,), **environment):
    """A process's peak memory in GB, and its processor time, which other jobs disturb little."""
    log = STORE / f"{name}.log"
    with log.open("w") as file:
        process = subprocess.Popen(
            command, stdout=file, stderr=file, env={**os.environ, **environment}
        )
        _, status, usage = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(status) not in statuses:
        sys.exit(f"{name} failed; see {log}")
    return {"seconds": usage.ru_utime + usage.ru_stime, "gb": usage.ru_maxrss / 1e6}


def fit(name, config, *flags, statuses=(0,), **environment):
    """`lightning-oqs fit`, with W&B offline, in the folder `STORE / name`."""

    def measure():
        shutil.rmtree(STORE / name, ignore_errors=True)
        command = [sys.executable, "-m", "lightning_oqs", "fit", "--config", config]
        command += ["--trainer.default_root_dir", STORE / name, *map(str, flags)]
        return timed(name, command, statuses, **OFFLINE, **environment)

    return remembered(name, measure)


def fit_case(case, seed=0, accuracy=1, companion=True):
    """A case on one thread: its cost, its result and its error."""
    name = f"{case}-seed{seed}" + (f"-accuracy{accuracy:g}" if accuracy != 1 else "")
    name += "" if companion else "-alone"
    flags = ("--seed_everything", seed, "--accuracy", accuracy, "--companion", companion)
    cost = fit(name, case_file(case), *flags, OMP_NUM_THREADS="1")
    result = oqs.Result.load(STORE / name)
    return {**cost, "result": result, "error": error_of(case, result)}


def reference_of(case):
    """Its columns, their `method` and `uncertainty`, and for dynamics their `time`."""
    return REFERENCES.get(case) or json.loads((CASES / f"{case}.json").read_text())


def error_of(case, result, names=None):
    """The largest miss in `names` or in all columns. The reference's uncertainty stays in it."""
    reference = reference_of(case)
    names = names or result.values.keys() & reference.keys()
    if "time" in reference:
        return curve_error(case, result.times, {name: result.values[name] for name in names})
    return max(abs(result.final[name].value - reference[name]) for name in names)


def curve_error(case, times, curves):
    """Over the reference's times."""
    reference = reference_of(case)
    misses = [
        np.interp(reference["time"], times, curves[name]) - reference[name] for name in curves
    ]
    return float(np.abs(misses).max())


def spin_operators(size):
    space = Space.of_spins(size)
    return [operator_to_qobj({((k, w),): 1 / size for k in range(size)}, space) for w in (1, 2, 3)]


def mesolve():
    """QuTiP on `ring10`. A ratio to its time carries over to other machines."""

    def measure():
        model, times = oqs.to_qutip(system_of("ring10")), REFERENCES["ring10"]["time"]
        options = {"rtol": 1e-7, "atol": 1e-10}
        began = time.process_time()
        solved = qutip.mesolve(
            model.H, model.rho0, times, model.c_ops, e_ops=spin_operators(10), options=options
        )
        seconds, curves = time.process_time() - began, zip(SPINS, solved.expect, strict=True)
        return {"seconds": seconds, "error": curve_error("ring10", times, dict(curves))}

    return remembered("mesolve", measure)


def with_ratio(seconds, unit):
    return f"{float(f'{seconds:.3g}'):g} s ({float(f'{seconds / unit:.2g}'):g})"


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*titles):
    print()
    print_row(*titles)
    print_row(*["---"] * len(titles))


def save(figure, name):
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / f"{name}.png", dpi=90)


def panels(count):
    """A figure with `count` panels above one another."""
    figure = new_figure(7.5, 1.2 + 2.4 * count)
    return figure, list(figure.subplots(count, sharex=True, squeeze=False)[:, 0])
