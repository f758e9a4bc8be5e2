"""The steady state of driven, lossy soft-core bosons on a periodic square, beside mean field.

    python examples/soft_core_bosons.py    # resumes where it was stopped

H = Σ [-5 n + 2 (a + a†) + 10 a†a†aa] - ¼ Σ_bonds (a†a + aa†), and every site loses bosons at the
rate 1. The parameters are those of Finazzi et al., arXiv:1502.05651.
"""

import argparse
from pathlib import Path

import numpy as np
import qutip

import lightning_oqs as oqs

DETUNING, DRIVE, INTERACTION, HOPPING = 5.0, 2.0, 10.0, 0.25


def solve(shape, levels, folder, **settings):
    system = oqs.System(
        lattice=oqs.Lattice(shape=shape, periodic=True),
        site=oqs.Site(boson=levels),
        hamiltonian=[
            oqs.Term(op="n", strength=-DETUNING),
            oqs.Term(op={"a": 1, "adag": 1}, strength=DRIVE),
            oqs.Term(op="adag*adag*a*a", strength=INTERACTION),
            oqs.Term(op={"adag a": 1, "a adag": 1}, strength=-HOPPING),
        ],
        jumps=[oqs.Jump(op="a", rate=1)],
        initial={"level": 0},
    )
    observables = [
        oqs.Observable(name="n", op="n"),
        oqs.Observable(name="pairs", op="adag*adag*a*a"),
        oqs.Observable(name="nn", correlation="n n"),
    ]
    return oqs.steady_state(system, observables, folder=folder, resume=True, **settings)


def coherences(result):
    """n, and g² on a site and between neighbours. The errors are taken to be independent."""
    n, found = result.final["n"], [result.final["n"]]
    for name, uncorrelated in (("pairs", 0), ("nn_1", 1)):
        value, error = result.final[name]
        error = np.hypot(error, 2 * value * n.error / n.value)
        found.append(oqs.Estimate(uncorrelated + value / n.value**2, error / n.value**2))
    return found


def mean_field(levels, neighbours):
    """The same three numbers for one site in the field ⟨a⟩ of its neighbours."""
    a, field = qutip.destroy(levels), 0.0
    n, pairs = a.dag() * a, a.dag() ** 2 * a**2
    for _ in range(100):
        drive = (DRIVE - neighbours * HOPPING * field) * a.dag()
        rho = qutip.steadystate(-DETUNING * n + INTERACTION * pairs + drive + drive.dag(), [a])
        field = (field + qutip.expect(a, rho)) / 2
    return [qutip.expect(n, rho), qutip.expect(pairs, rho) / qutip.expect(n, rho) ** 2, 1.0]


def main(args=None, **settings):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--folder", type=Path, default=Path("checkpoints/soft_core_bosons"))
    parser.add_argument("--shape", type=int, nargs="+", default=[4, 4])
    parser.add_argument("--levels", type=int, default=4)
    flags = parser.parse_args(args)
    result = solve(flags.shape, flags.levels, flags.folder, **settings)
    neighbours = sum(min(length - 1, 2) for length in flags.shape)
    rows = zip(coherences(result), mean_field(flags.levels, neighbours), strict=True)
    print(result)
    for name, (ours, theirs) in zip(("n", "g2 on a site", "g2 of neighbours"), rows, strict=True):
        print(f"{name:>16}: {ours}   mean field: {theirs:.4f}")
    return result


if __name__ == "__main__":
    main()
