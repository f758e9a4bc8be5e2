"""Kernel speed, cost against size, memory, and DDP: `python benchmarks/scaling.py [PART ...]`."""

import csv
import json
import resource
import shutil
import sys
import time

import numpy as np
import torch
from common import STORE, case_file, fit, print_header, print_row, remembered, system_of, with_ratio
from pytorch_lightning import Callback

from lightning_oqs import Config, System, TimeStep, evolve
from lightning_oqs.networks.kernel import bridge
from lightning_oqs.rates.local_estimator import local_estimator_for

ALONE = ("--companion", False)


def best_seconds(work, repeats=5):
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def kernel():
    """Lp/p on the 4 x 4 lattice, all told, counting only the feed-forward products as work."""
    problem = TimeStep(Config(system=system_of("square4_jy18"), time={"end": 1})).problem
    state, network = problem.state, problem.state.network
    estimator, samples = (
        local_estimator_for(problem.generator, state),
        state.sample(960, torch.Generator()),
    )
    estimator.load(0.0, 1.0)
    # Each token is evaluated for the sample itself, and for every move that ends before it.
    variants = sum(estimator.sweep.ended[:-1])
    work = 2 * network.mixers.numel() * variants * len(samples)
    matrix = torch.randn(2048, 2048)
    seconds = best_seconds(lambda: estimator(state, samples))
    library, bridge.library = bridge.library, None
    twin = best_seconds(lambda: estimator(state, samples[:96]), 2) * 10
    bridge.library = library
    return {
        "gflops": work / seconds / 1e9,
        "torch matmul gflops": 2 * 2048**3 / best_seconds(lambda: matrix @ matrix) / 1e9,
        "numpy matmul gflops": 2
        * 2048**3
        / best_seconds(lambda: matrix.numpy() @ matrix.numpy())
        / 1e9,
        "speed over the torch twin": twin / seconds,
        "bytes per update": 4 * sum(parameter.numel() for parameter in state.parameters()),
    }


def steps(name, case, count, *flags, **environment):
    """The cost of a run's first `count` steps, and the median seconds of the later half."""
    options = {"save_dir": str(STORE / name), "flush_logs_every_n_steps": 1}
    flags = (
        *flags,
        "--trainer.logger",
        json.dumps({"class_path": "CSVLogger", "init_args": options}),
    )
    cost = fit(
        name,
        case_file(case),
        *flags,
        "--solver.path",
        "sampled",
        "--trainer.max_epochs",
        count + 1,
        statuses=(3,),
        **environment,
    )
    rows = csv.DictReader(next((STORE / name).rglob("metrics.csv")).read_text().splitlines())
    seconds = [float(row["seconds_per_step"]) for row in rows if row["seconds_per_step"]]
    return {**cost, "step": float(np.median(seconds[-((count + 1) // 2) :]))}


class Growth(Callback):
    """The time and the peak memory at every thousandth step."""

    def __init__(self):
        self.marks = []

    def on_train_epoch_end(self, trainer, module):
        if module.row["step"] % 1000 == 0:
            self.marks.append((time.process_time(), resource.getrusage(0).ru_maxrss / 1e3))


def long_run():
    system, growth, folder = (
        System(lattice={"shape": [1]}, jumps=[{"op": "-", "rate": 1}], initial="up"),
        Growth(),
        STORE / "long",
    )
    shutil.rmtree(folder, ignore_errors=True)
    settings = {"time": {"step": 1e-4}, "network": {"width": 8}, "solver": {"iterations": 1}}
    evolve(
        system,
        1.0,
        folder=folder,
        trainer={"callbacks": [growth], "enable_progress_bar": False},
        **settings,
    )
    seconds, megabytes = np.transpose(growth.marks)
    return {
        "cost of the last thousand steps over the first": float(
            np.diff(seconds)[-1] / np.diff(seconds)[0]
        ),
        "MB of memory gained after the first thousand": float(megabytes[-1] - megabytes[1]),
        "MB of checkpoints": sum(path.stat().st_size for path in folder.rglob("*.ckpt")) / 1e6,
    }


def sizes():
    """Steps of equal work on lattices of several sizes."""
    equal = ("--solver.samples", 1200, "--solver.iterations", 60, "--time.step", 0.025)
    print_header("Lattice", "A step", "GB")
    unit = None
    for shape in ([10], [100], [1000], [10, 10]):
        name, flags = f"size-{'x'.join(map(str, shape))}", ("--system.lattice.shape", shape)
        run = steps(name, "ring10", 2, *flags, *equal, *ALONE, OMP_NUM_THREADS="1")
        unit = unit or run["step"]
        print_row(shape, with_ratio(run["step"], unit), f"{run['gb']:.1f}")


def million():
    many = ("--system.lattice.shape", [6], "--solver.samples", 10**6, "--network.width", 16)
    run = steps("million", "ring10", 1, *many, *ALONE, OMP_NUM_THREADS="1")
    print(f"A million samples on 6 spins: {run['gb']:.1f} GB")


def ranks():
    ddp = ("--trainer.strategy", "ddp", *ALONE, "--trainer.devices")
    one, two = (
        steps(f"ranks-{n}", "square4_jy18", 8, *ddp, n, OMP_NUM_THREADS="1")["step"] for n in (1, 2)
    )
    print(f"A step on two single-thread ranks: {with_ratio(two, one)}, and on one: {one:.2f} s")


if __name__ == "__main__":
    torch.set_num_threads(1)
    parts = {
        "kernel": lambda: print(json.dumps(remembered("kernel", kernel), indent=2)),
        "sizes": sizes,
        "million": million,
        "ranks": ranks,
        "long": lambda: print(json.dumps(remembered("long", long_run), indent=2)),
    }
    for part in sys.argv[1:] or parts:
        parts[part]()
