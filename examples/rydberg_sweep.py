"""Sweep a noisy array of Rydberg atoms into its chequerboard, with lightning-oqs and emu-mps.

    pip install ".[pulser,benchmark]"
    python examples/rydberg_sweep.py 5

Both solvers keep their work under checkpoints/, so the same command continues after a stop.
"""

import argparse
import logging
import random
import textwrap
import time
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pulser
from matplotlib.figure import Figure

import lightning_oqs as oqs

# The rates are in 1/µs. The camera misses 2% of the Rydberg atoms, and sees 0.5% that are none.
NOISE = pulser.NoiseModel(
    relaxation_rate=0.05, dephasing_rate=0.2, p_false_pos=0.005, p_false_neg=0.02
)
TIMES = np.linspace(0, 1.2, 13)  # in µs
# With a precision of 1e-4, the mean excitation of 5 x 5 atoms is off by 0.007 after the first ramp.
EMU_MPS = {"dt": 20, "precision": 1e-6, "max_bond_dim": 32}
SHOTS, SHOTS_PER_TRAJECTORY, STRINGS_SHOWN = 20_000, 500, 12
LABELS = {
    "excitation": "Mean excitation",
    "staggered": "Staggered magnetisation",
    "zz_1": "Connected ZZ of neighbours",
}

# For each of LABELS, the values and the errors at TIMES.
Curves = dict[str, tuple[np.ndarray, np.ndarray]]


class Solution(NamedTuple):
    """The curves, and how often each bitstring was seen in each independent set of shots."""

    curves: Curves
    counts: list[Counter[str]]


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


def solve_with_oqs(sequence: pulser.Sequence, even: np.ndarray, folder: Path) -> Solution:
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
    curves = {name: (result.values[name], result.total_errors[name]) for name in LABELS}
    return Solution(curves, [oqs.pulser_counts(result, sequence, NOISE, SHOTS, seed=0)])


def run_trajectory(sequence: pulser.Sequence, seed: int, path: Path) -> None:
    """Store ⟨N_i N_j⟩ of one trajectory at TIMES, its last bitstrings, and its seconds."""
    import emu_mps

    pairs = emu_mps.CorrelationMatrix(evaluation_times=TIMES / TIMES[-1])
    strings = emu_mps.BitStrings(evaluation_times=[1.0], num_shots=SHOTS_PER_TRAJECTORY)
    config = emu_mps.MPSConfig(
        noise_model=NOISE,
        n_trajectories=1,
        observables=[pairs, strings],
        optimize_qubit_ordering=False,  # Row by row is a good order, and the search takes seconds.
        log_level=logging.ERROR,
        **EMU_MPS,
    )
    random.seed(seed)  # emu-mps draws its jumps from this generator.
    start = time.perf_counter()
    found = emu_mps.MPSBackend(sequence, config=config).run()
    seconds, shots = time.perf_counter() - start, [*Counter(found.bitstrings[-1]).elements()]
    unfinished = path.with_name("unfinished.npz")
    np.savez(unfinished, nn=np.real(found.correlation_matrix), strings=shots, seconds=seconds)
    unfinished.replace(path)


def measure(nn: np.ndarray, even: np.ndarray, bonds: np.ndarray) -> np.ndarray:
    """`[LABELS, TIMES]`, from ⟨N_i N_j⟩ as `[TIMES, i, j]`. Z is 2N - 1."""
    n = nn.diagonal(axis1=1, axis2=2)
    connected = 4 * (nn - n[:, :, None] * n[:, None, :])
    staggered = n[:, even].mean(1) - n[:, ~even].mean(1)
    return np.array([n.mean(1), staggered, connected[:, bonds].mean(1)])


def solve_with_emu_mps(
    sequence: pulser.Sequence, even: np.ndarray, bonds: np.ndarray, folder: Path, count: int
) -> Solution:
    folder = folder / "_".join(["emu_mps", *map(str, [*EMU_MPS.values(), SHOTS_PER_TRAJECTORY])])
    folder.mkdir(exist_ok=True)
    nn, counts, seconds = [], [], 0.0
    for seed in range(count):
        if not (path := folder / f"{seed}.npz").exists():
            run_trajectory(sequence, seed, path)
        with np.load(path) as stored:
            nn.append(stored["nn"])
            counts.append(Counter(stored["strings"].tolist()))
            seconds += float(stored["seconds"])
    print(f"emu-mps: {seconds:.0f} s for {count} trajectories")
    # A connected correlation belongs to the mean state, not to each trajectory. Leaving out one
    # trajectory at a time (the jackknife) gives its standard error, and removes its bias.
    total = np.sum(nn, axis=0)
    others = np.array([measure((total - one) / (count - 1), even, bonds) for one in nn])
    values = count * measure(total / count, even, bonds) - (count - 1) * others.mean(0)
    errors = np.sqrt(count - 1) * others.std(0)
    return Solution({name: (values[k], errors[k]) for k, name in enumerate(LABELS)}, counts)


def frequencies(
    counts: list[Counter[str]], bins: Sequence[Any], bin_of: Callable[[str], Any]
) -> tuple[np.ndarray, np.ndarray]:
    """The fraction of the shots in each bin, with its error from the shots and the trajectories."""
    sets = [Counter(map(bin_of, own.elements())) for own in counts]
    fractions = np.array([[own[one] / own.total() for one in bins] for own in sets])
    if len(sets) > 1:
        return fractions.mean(0), fractions.std(0, ddof=1) / len(sets) ** 0.5
    return fractions[0], np.sqrt(fractions[0] * (1 - fractions[0]) / sets[0].total())


def draw_histograms(left: Any, right: Any, results: dict[str, Solution], columns: int) -> None:
    """The strings that either solver sees most often, and the number of Rydberg atoms."""
    shares: Counter[str] = Counter()
    for solution in results.values():
        seen = sum(solution.counts, Counter())
        shares.update({string: count / seen.total() for string, count in seen.items()})
    strings = [string for string, _ in shares.most_common(STRINGS_SHOWN)]
    numbers = range(min(s.count("1") for s in shares), max(s.count("1") for s in shares) + 1)
    for k, (solver, solution) in enumerate(results.items()):
        shift = 0.4 * k - 0.2 * (len(results) - 1)
        values, errors = frequencies(solution.counts, strings, str)
        left.bar(np.arange(len(strings)) + shift, values, 0.4, yerr=errors)
        print(f"{solver}: {strings[0]} in {values[0]:.3f} ± {errors[0]:.3f} of the shots")
        values, errors = frequencies(solution.counts, numbers, lambda string: string.count("1"))
        right.bar(np.array(numbers) + shift, values, 0.4, yerr=errors)
    labels = ["\n".join(textwrap.wrap(string, columns)) for string in strings]
    left.set_xticks(range(len(strings)), labels, family="monospace", size="small")
    left.set(title="The most frequent bitstrings", ylabel="Fraction of the shots")
    right.set(title="The number of Rydberg atoms")


def draw(results: dict[str, Solution], rows: int, columns: int, path: Path) -> None:
    figure = Figure(figsize=(11, 7), layout="constrained")
    panels = figure.subplot_mosaic([[*LABELS], ["strings", "strings", "numbers"]])
    for name, label in LABELS.items():
        for (solver, (curves, _)), style in zip(results.items(), ("o-", "s"), strict=False):
            keys = {"fmt": style, "markersize": 3, "capsize": 3, "label": solver}
            panels[name].errorbar(TIMES, *curves[name], **keys)
        panels[name].set(xlabel="Time (µs)", title=label)
        panels[name].grid(alpha=0.3)
    panels["excitation"].legend(title=f"{rows} × {columns} atoms")
    draw_histograms(panels["strings"], panels["numbers"], results, columns)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)


def main(arguments: list[str] | None = None) -> dict[str, Solution]:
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
    draw(results, rows, columns, path := options.figure or folder / "rydberg_sweep.png")
    print(f"The figure is {path}")
    return results


if __name__ == "__main__":
    main()
