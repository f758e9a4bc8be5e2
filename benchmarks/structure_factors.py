"""Structure factors and squeezing against exact answers, also where the order is of long range.

python benchmarks/structure_factors.py [CASE[:ACCURACY] ...]
"""

import sys
import time
import warnings

import numpy as np
from common import STORE, case_file, print_header, print_row, reference_of, remembered
from exact_large import ising
from qutip import piqs
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

import lightning_oqs as oqs
from lightning_oqs.config.reader import read_file

ZONES = [oqs.Observable(name=letter, structure_factor=2 * letter) for letter in "XYZ"]
OPEN_PLANE = {
    "lattice": {"shape": [4, 5]},
    "hamiltonian": [{"op": "ZZ", "strength": 0.7}],
    "jumps": [{"op": "-", "rate": 0.5}, {"op": "+", "rate": 0.2}],
    "initial": "+y",
}
XYZ = {"XX": 0.9, "YY": 1.2, "ZZ": 1.0}


def solved(name, accuracy, system, end, observables, **settings):
    settings |= {"folder": STORE / f"{name}-{accuracy:g}", "resume": True, "accuracy": accuracy}
    settings["trainer"] = {"enable_progress_bar": False}
    if end is None:
        return oqs.steady_state(oqs.System(**system), observables, **settings)
    return oqs.evolve(oqs.System(**system), end, observables, **settings)


def judged(values, errors, exact, allowed=None):
    """By default the goal is 3% or 0.05."""
    misses = np.abs(values - exact)
    parts = misses / (np.maximum(0.05, 0.03 * exact) if allowed is None else allowed)
    worst = np.unravel_index(parts.argmax(), parts.shape)
    return {
        "worst": f"{values[worst]:.3f} ± {errors[worst]:.3f} for {exact[worst]:.3f}",
        "of the goal": round(parts.max(), 2),
        "within": f"{np.mean(parts <= 1):.1%}",
        "covered": f"{np.mean(misses <= 2 * errors + 1e-4):.1%}",
    }


def ising_plane(name, accuracy):
    """XX, YY and ZZ over the whole zone, in every row."""
    keys = OPEN_PLANE if name == "open4x5" else read_file(case_file(name))["system"]
    result, system = solved(f"zone-{name}", accuracy, keys, 1.0, ZONES), oqs.System(**keys)
    two, points = ising(system, result.times)[1], system.lattice.coordinates()
    two[..., range(system.size), range(system.size)] = 1
    arrays = [result.array(letter) for letter in "XYZ"]
    waves = np.cos((points - points[:, None]) @ arrays[0].points.T)
    exact = np.einsum("twij,ijk->wtk", two, waves) / system.size
    return judged(np.array([a.values for a in arrays]), np.array([a.errors for a in arrays]), exact)


def twisting(name, accuracy):
    """ξ² up to its best time, against 0.5 dB. The closed form is that of `exact_large.ising`."""
    case = read_file(case_file(name))
    watch = oqs.Observable(name="xi", squeezing=True)
    result = solved(f"squeezing-{name}", accuracy, case["system"], case["time"]["end"], watch)
    size, coupling = case["system"]["lattice"]["shape"][0], case["system"]["hamiltonian"][0]
    decay, exact = case["system"]["jumps"][0]["rate"], []
    for t in result.times:
        one, two = (
            expm(t * np.array([[0, turn], [turn - decay, -decay]]))[:, 0]
            for turn in 2j * coupling["strength"] * np.array([1, 2])
        )
        plus, with_z = np.exp(-decay * t / 2) * one[0] ** (size - 2) * one
        opposite, z = np.exp(-decay * t) / 2, np.expm1(-decay * t)
        same = opposite * two[0] ** (size - 2)
        pairs = [
            [opposite + same.real, same.imag, with_z.real],
            [same.imag, opposite - same.real, with_z.imag],
            [with_z.real, with_z.imag, z**2],
        ]
        spin = np.array([plus.real, plus.imag, z])
        across = np.linalg.svd(spin[None])[2][1:]
        exact.append(
            (1 + (size - 1) * np.linalg.eigvalsh(across @ pairs @ across.T)[0]) / (spin @ spin)
        )
    rows = slice(np.argmin(exact) + 1)
    values, errors = result.values["xi"][rows], result.total_errors["xi"][rows]
    decibels = 10 * np.log10([values, exact[rows]])
    return judged(decibels[0], 10 / np.log(10) * errors / values, decibels[1], allowed=0.5)


def ferromagnet(name, accuracy):
    """S(0) of XX at the times of the reference."""
    case, reference = read_file(case_file(name)), reference_of(name)
    watch = oqs.Observable(name="s", structure_factor="XX", k=[[0, 0]])
    result = solved(f"order-{name}", accuracy, case["system"], reference["time"], watch)
    shells = np.bincount(oqs.Lattice(**case["system"]["lattice"]).hops()[0].astype(int))[1:]
    exact = 1 + shells @ [reference[f"xx_{1 + k}"] for k in range(len(shells))]
    return judged(result.values["s_0"], result.total_errors["s_0"], exact)


def all_to_all(name, accuracy, size=24):
    """The steady S(0) of XX, with the mean field of the plane. QuTiP's PIQS is exact."""
    strengths = {op: 4 * strength / (size - 1) for op, strength in XYZ.items()}
    system = {
        "lattice": {"shape": [size]},
        "hamiltonian": [{"op": op, "strength": j, "power": 0} for op, j in strengths.items()],
        "jumps": [{"op": "-", "rate": 1}],
        "initial": {"bloch": [0, 0, -0.8]},
    }
    watch = oqs.Observable(name="s", structure_factor="XX", k=[0])
    steady = {"tolerance": 0.01, "max_steps": 240}
    value, error = solved(name, accuracy, system, None, watch, steady=steady).final["s_0"]
    spin = piqs.jspin(size)
    hamiltonian = sum(2 * j * axis**2 for j, axis in zip(strengths.values(), spin, strict=True))
    generator = piqs.Dicke(size, hamiltonian, emission=1).liouvillian().to("csr").data.as_scipy()
    kept = np.flatnonzero(piqs.block_matrix(size).toarray().ravel("F"))
    start = piqs.ground(size).full().ravel("F")[kept]
    rho = expm_multiply(30 * generator[kept][:, kept], start)
    exact = 4 / size * ((spin[0] ** 2).full().ravel()[kept] @ rho).real
    return judged(*np.array([[value], [error], [exact]]))


CASES = {
    "open4x5": ising_plane,
    "square6_ising": ising_plane,
    "dipolar5x5": ising_plane,
    "twisting24": twisting,
    "xyz3x4_jy12": ferromagnet,
    "all_to_all24": all_to_all,
}


def measure(name, accuracy):
    began = time.process_time()
    return CASES[name](name, accuracy) | {"seconds": round(time.process_time() - began)}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_header("Case", "`accuracy`", "Worst", "Of the goal", "Within", "Covered", "Seconds")
    for word in sys.argv[1:] or [*list(CASES)[:-1], "all_to_all24:0.3"]:
        case, level = (*word.split(":"), 1)[:2]
        found = remembered(f"order-{case}-{level}", lambda c=case, a=level: measure(c, float(a)))
        print_row(f"`{case}`", level, *found.values())
