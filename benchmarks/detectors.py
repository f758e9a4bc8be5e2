"""Light in a mode, bitstrings and counts: `python benchmarks/detectors.py [light | strings]`.

Default settings, on the sampled path. The runs are kept in `checkpoints/benchmarks`, and resume.
"""

import itertools
import sys
import time
from unittest import mock

import numpy as np
import qutip
import torch
from common import STORE, fit_case, print_header, print_row, remembered, system_of
from qutip.piqs import piqs
from scipy.linalg import expm
from scipy.special import comb

import lightning_oqs as oqs
from lightning_oqs.results import bitstrings

K = 0.7  # The wave number of the guided light, in radians per site.
MODES = [oqs.Observable(name=n, mode="-", k=[k]) for n, k in (("forward", K), ("backward", -K))]
BRIGHT = 0.25  # g² is also judged where the intensity is above this part of its peak.
SHOTS, SEEDS = 100_000, 8
DAMPED = {
    "ising8": oqs.System(
        lattice={"shape": [8], "periodic": True},
        hamiltonian=[{"op": "ZZ", "strength": 0.5}, {"op": "X", "strength": 1.0}],
        jumps={"op": "-", "rate": 0.5},
        initial="down",
    ),
    "xyz2x4": oqs.System(
        lattice={"shape": [2, 4]},
        hamiltonian={"op": {"XX": 0.9, "YY": 1.8, "ZZ": 1.0}, "strength": 1.0},
        jumps={"op": "-", "rate": 1.0},
        initial="+y",
    ),
}


def solve(name, system, times, observables=()):
    """The result, and its processor time."""
    keys = {"solver": {"path": "sampled"}, "folder": STORE / name, "resume": True}
    keys["trainer"] = {"enable_progress_bar": False}

    def measure():
        began = time.process_time()
        oqs.evolve(system, times, observables, **keys)
        return time.process_time() - began

    return remembered(name, measure), oqs.evolve(system, times, observables, **keys)


def running_mode(size=24, rate=0.1):
    """Atoms that decay into one running mode, their times, and the exact ⟨E†E⟩ and ⟨E†E†EE⟩.

    Without its phases this is Dicke's cascade through the symmetric states of m excitations. In
    such a state, moving q excitations from one set of sites to another has the amplitude
    C(n - s, m - q) / C(n, m), where s is the number of sites in both sets together.
    """
    waves, times, m = np.exp(-1j * K * np.arange(size)), np.linspace(0, 3, 21), np.arange(size + 1)
    jump = oqs.Jump(op="-", rate_matrix=rate * np.outer(waves, waves.conj()))
    rates = rate * m * (size - m + 1)
    states = np.array([expm(t * (np.diag(rates[1:], 1) - np.diag(rates)))[:, -1] for t in times])

    def moment(weights, q):
        sets = np.array([*itertools.combinations(range(size), q)])
        spans = 2 * q - (sets[:, None, :, None] == sets[None, :, None]).sum((2, 3))
        products = q * weights[sets].prod(1)
        sums = np.bincount(spans.ravel(), np.outer(products.conj(), products).real.ravel())
        return states @ (comb(size - np.arange(len(sums)), m[:, None] - q) @ sums / comb(size, m))

    both = {"forward": waves**0, "backward": waves**2}
    exact = {name: (moment(weights, 1), moment(weights, 2)) for name, weights in both.items()}
    return oqs.System(lattice={"shape": [size]}, jumps=jump, initial="up"), times, exact


def chiral_waveguide(size=8):
    """The same for excited atoms along a waveguide that takes 90% of their light to the right."""
    lattice, times = oqs.Lattice(shape=[size]), np.linspace(0, 1, 21)
    exchange, decay = oqs.waveguide(lattice, 2 * np.pi / K, right=0.9, left=0.1)
    system = oqs.System(lattice=lattice, hamiltonian=exchange, jumps=decay, initial="up")
    model, exact = oqs.to_qutip(system), {}
    states = qutip.mesolve(model.H, model.rho0, times, model.c_ops).states
    lowering = [qutip.expand_operator(qutip.sigmam(), [2] * size, j) for j in range(size)]
    for name, k in (("forward", K), ("backward", -K)):
        field = sum(np.exp(-1j * k * j) * one for j, one in enumerate(lowering))
        exact[name] = [np.real(qutip.expect(e.dag() * e, states)) for e in (field, field**2)]
    return system, times, exact


def light(cases):
    titles = "Intensity, over its peak", "g² while bright", "g² throughout", "Covered", "Time"
    print_header("Case", "Mode", *titles)
    for case, build in cases.items():
        system, times, exact = build()
        seconds, result = solve(case, system, times, MODES)
        for name, (intensity, pairs) in exact.items():
            columns = {name: intensity, f"{name}_g2": pairs / intensity**2}
            misses = np.abs([result.values[column] - own for column, own in columns.items()])
            errors = np.array([result.total_errors[column] for column in columns])
            print_row(
                f"`{case}`",
                name,
                f"{misses[0].max() / intensity.max():.1%}",
                f"{misses[1, intensity > BRIGHT * intensity.max()].max():.3f}",
                f"{misses[1].max():.3f}",
                f"{(misses <= 2 * errors + 1e-4).mean():.0%}",
                f"{seconds:.0f} s",
            )


def total_variation(strings, probabilities):
    """QuTiP lists up first, so the string of all ones has the index 0."""
    index = (1 - strings) @ 2 ** np.arange(strings.shape[1])[::-1]
    found = np.bincount(index, minlength=len(probabilities)) / len(index)
    return np.abs(found - probabilities).sum() / 2


def strings_of_eight():
    print_header("Case", "Basis", "From the table", "From the fit", "Shot noise alone")
    turns = {"Z": qutip.qeye(2), "X": qutip.gates.hadamard_transform()}
    for case, system in DAMPED.items():
        _, result = solve(case, system, [1.5])
        model = oqs.to_qutip(system)
        rho = qutip.mesolve(model.H, model.rho0, [0, 1.5], model.c_ops).final_state
        for basis, turn in turns.items():
            exact = rho.transform(qutip.tensor([turn] * 8)).diag().real
            found = [result.state().bitstrings(SHOTS, basis, seed=0)]
            with mock.patch.object(bitstrings, "MAX_TABLE_STATES", 0):
                found.append(result.state().bitstrings(SHOTS, basis, seed=0))
            distances = [total_variation(strings, exact) for strings in found]
            noise = np.sqrt(exact / (2 * np.pi * SHOTS)).sum()
            print_row(f"`{case}`", basis, *(f"{x:.3f}" for x in (*distances, noise)))


def counts_of_dicke24():
    system, runs = system_of("dicke24"), [fit_case("dicke24", seed=seed) for seed in range(SEEDS)]
    own, shared = (jump.rate for jump in system.jumps)
    model = piqs.Dicke(system.size, emission=own, collective_emission=shared)
    start, times = piqs.excited(system.size), [0, runs[0]["result"].times[-1]]
    rho = qutip.mesolve(model.liouvillian(), start, times).final_state
    numbers = np.rint(piqs.jspin(system.size, "z").diag().real + system.size / 2).astype(int)
    exact = np.bincount(numbers, rho.diag().real)
    print_header("Seed", "Total variation of the counts", "Covered")
    for seed, run in enumerate(runs):
        values, errors = run["result"].state().counting_statistics()
        misses = np.abs(values - exact)
        print_row(seed, f"{misses.sum() / 2:.3f}", f"{(misses <= 2 * errors).mean():.0%}")


def time_of_strings():
    print_header("Case", "Basis", "The run", "The strings", "Means", "Pairs")
    for case, basis in (("square6_ising", "X"), ("disorder6x6", "Z"), ("condensate6x6", "X")):
        run = fit_case(case)
        began, state = time.process_time(), run["result"].state()
        state.bitstrings(SHOTS, basis)
        seconds, errors = time.process_time() - began, state.bitstring_errors(basis)
        print_row(
            f"`{case}`",
            basis,
            f"{run['seconds']:.0f} s (1)",
            f"{seconds:.0f} s ({seconds / run['seconds']:.2f})",
            *(f"{value:.4f} ± {error:.4f}" for value, error in errors.values()),
        )


if __name__ == "__main__":
    torch.set_num_threads(1)
    parts = sys.argv[1:] or ["light", "strings"]
    if "light" in parts:
        light({"running24": running_mode, "chiral8": chiral_waveguide})
    if "strings" in parts:
        strings_of_eight()
        counts_of_dicke24()
        time_of_strings()
