"""Sweep a noisy array of Rydberg atoms into its chequerboard, with lightning-oqs and emu-mps.

    pip install ".[pulser,benchmark]"
    python examples/rydberg_sweep.py 5

Both solvers keep their work under checkpoints/, so the same command continues after a stop.
"""

import argparse
import logging
import random
import time
from pathlib import Path

import numpy as np
import pulser
from matplotlib.figure import Figure

import lightning_oqs as oqs

NOISE = pulser.NoiseModel(relaxation_rate=0.05, dephasing_rate=0.2)  # in 1/µs
TIMES = np.linspace(0, 1.2, 13)  # in µs
# With a precision of 1e-4, the mean excitation of 5 x 5 atoms is off by 0.007 after the first ramp.
EMU_MPS = {"dt": 20, "precision": 1e-6, "max_bond_dim": 32}
LABELS = {
    "excitation": "Mean excitation",
    "staggered": "Staggered magnetisation",
    "zz_1": "Connected ZZ of neighbours",
}

# For each of LABELS, the values and the errors at TIMES.
Curves = dict[str, tuple[np.ndarray, np.ndarray]]


def sweep(rows: int, columns: int) -> pulser.Sequence:
    """Turn the laser on, sweep its detuning through resonance, and turn it off. In rad/µs."""
    device, interaction, rabi, first, last = pulser.AnalogDevice, 25.0, 12.0, -20.0, 24.0
    spacing = device.rydberg_blockade_radius(interaction)
    sequence = pulser.Sequence(pulser.Register.rectangle(rows, columns, spacing, "q"), device)
    sequence.declare_channel("laser", "rydberg_global")
    for pulse in (
        pulser.Pulse.ConstantDetuning(pulser.RampWaveform(200, 0, rabi), first, phase=0),
        pulser.Pulse.ConstantAmplitude(rabi, pulser.RampWaveform(800, first, last), phase=0),
        pulser.Pulse.ConstantDetuning(pulser.RampWaveform(200, rabi, 0), last, phase=0),
    ):
        sequence.add(pulse, "laser")
    return sequence


def solve_with_oqs(sequence: pulser.Sequence, even: np.ndarray, folder: Path) -> Curves:
    # The mean of (Z_i - Z_j) / 2 over these pairs is half the difference of the two sublattices.
    pairs = np.argwhere(np.outer(even, ~even))
    observables = [
        oqs.Observable(name="excitation", op="N"),
        oqs.Observable(name="staggered", op={"ZI": 0.5, "IZ": -0.5}, sites=pairs),
        oqs.Observable(name="zz", correlation="ZZ"),
    ]
    system = oqs.from_pulser(sequence, NOISE)
    clock, was_finished = folder / "oqs_seconds.txt", (folder / "oqs/result.json").exists()
    seconds, start = float(clock.read_text()) if clock.exists() else 0.0, time.perf_counter()
    try:
        result = oqs.evolve(system, TIMES, observables, folder=folder / "oqs", resume=True)
    finally:
        seconds += 0 if was_finished else time.perf_counter() - start
        clock.write_text(str(seconds))
    print(f"lightning-oqs: {seconds:.0f} s")
    return {name: (result.values[name], result.total_errors[name]) for name in LABELS}


def run_trajectory(sequence: pulser.Sequence, seed: int, path: Path) -> None:
    """Store ⟨N_i N_j⟩ of one trajectory at TIMES, and the seconds that it took."""
    import emu_mps

    pairs = emu_mps.CorrelationMatrix(evaluation_times=TIMES / TIMES[-1])
    config = emu_mps.MPSConfig(
        noise_model=NOISE,
        n_trajectories=1,
        observables=[pairs],
        optimize_qubit_ordering=False,  # Row by row is a good order, and the search takes seconds.
        log_level=logging.ERROR,
        **EMU_MPS,
    )
    random.seed(seed)  # emu-mps draws its jumps from this generator.
    start = time.perf_counter()
    matrices = emu_mps.MPSBackend(sequence, config=config).run().correlation_matrix
    unfinished = path.with_name("unfinished.npz")
    np.savez(unfinished, nn=np.real(matrices), seconds=time.perf_counter() - start)
    unfinished.replace(path)


def measure(nn: np.ndarray, even: np.ndarray, bonds: np.ndarray) -> np.ndarray:
    """`[LABELS, TIMES]`, from ⟨N_i N_j⟩ as `[TIMES, i, j]`. Z is 2N - 1."""
    n = nn.diagonal(axis1=1, axis2=2)
    connected = 4 * (nn - n[:, :, None] * n[:, None, :])
    staggered = n[:, even].mean(1) - n[:, ~even].mean(1)
    return np.array([n.mean(1), staggered, connected[:, bonds].mean(1)])


def solve_with_emu_mps(
    sequence: pulser.Sequence, even: np.ndarray, bonds: np.ndarray, folder: Path, count: int
) -> Curves:
    folder = folder / "_".join(["emu_mps", *map(str, EMU_MPS.values())])
    folder.mkdir(exist_ok=True)
    nn, seconds = [], 0.0
    for seed in range(count):
        if not (path := folder / f"{seed}.npz").exists():
            run_trajectory(sequence, seed, path)
        with np.load(path) as stored:
            nn.append(stored["nn"])
            seconds += float(stored["seconds"])
    print(f"emu-mps: {seconds:.0f} s for {count} trajectories")
    # A connected correlation belongs to the mean state, not to each trajectory. Leaving out one
    # trajectory at a time (the jackknife) gives its standard error, and removes its bias.
    total = np.sum(nn, axis=0)
    others = np.array([measure((total - one) / (count - 1), even, bonds) for one in nn])
    values = count * measure(total / count, even, bonds) - (count - 1) * others.mean(0)
    errors = np.sqrt(count - 1) * others.std(0)
    return {name: (values[k], errors[k]) for k, name in enumerate(LABELS)}


def draw(results: dict[str, Curves], title: str, path: Path) -> None:
    figure = Figure(figsize=(11, 3.5), layout="constrained")
    for axes, (name, label) in zip(figure.subplots(1, len(LABELS)), LABELS.items(), strict=True):
        for (solver, curves), style in zip(results.items(), ("o-", "s"), strict=False):
            axes.errorbar(TIMES, *curves[name], fmt=style, markersize=3, capsize=3, label=solver)
        axes.set(xlabel="Time (µs)", title=label)
        axes.grid(alpha=0.3)
    figure.axes[0].legend(title=title)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)


def main(arguments: list[str] | None = None) -> dict[str, Curves]:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("side", type=int, nargs="?", default=5, help="atoms along a side (5)")
    parser.add_argument("--columns", type=int, help="for a rectangle of `side` rows")
    parser.add_argument("--only", choices=["oqs", "emu-mps"], help="run just one solver")
    parser.add_argument("--trajectories", type=int, default=40, help="of emu-mps (40)")
    parser.add_argument("--figure", type=Path, help="by default rydberg_sweep.png by the results")
    options = parser.parse_args(arguments)
    rows, columns = options.side, options.side if options.columns is None else options.columns
    if min(rows, columns) < 1 or rows * columns < 2:
        parser.error(f"side: {rows} by {columns} atoms have no neighbours; give 2 or more")
    if options.trajectories < 2:
        parser.error(f"--trajectories: {options.trajectories} gives no error bar; give 2 or more")

    sequence, folder = sweep(rows, columns), Path(f"checkpoints/rydberg_sweep_{rows}x{columns}")
    folder.mkdir(parents=True, exist_ok=True)
    points = np.array(list(np.ndindex(rows, columns)))
    even, bonds = points.sum(1) % 2 == 0, np.abs(points[:, None] - points).sum(2) == 1
    results = {}
    if options.only != "emu-mps":
        results["lightning-oqs"] = solve_with_oqs(sequence, even, folder)
    if options.only != "oqs":
        results["emu-mps"] = solve_with_emu_mps(sequence, even, bonds, folder, options.trajectories)
    draw(
        results, f"{rows} × {columns} atoms", path := options.figure or folder / "rydberg_sweep.png"
    )
    print(f"The figure is {path}")
    return results


if __name__ == "__main__":
    main()
