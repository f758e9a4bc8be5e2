"""The dissipative XYZ transition: one scan of Jy for each size, and the critical point from them.

    python examples/xyz_transition.py              # resumes where it was stopped
    python examples/xyz_transition.py --sizes 8    # only this size, beside other jobs
    python examples/xyz_transition.py --collect    # only draws what is finished

H = Σ (0.9 XX + Jy YY + ZZ) on periodic squares, and every spin decays at the rate 1.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.interpolate import make_interp_spline

import lightning_oqs as oqs

SIZES = (4, 5, 6, 7, 8)
JY = {"range": [1.0, 1.24], "points": 13}
ACCURACY = 0.5
DRAWS = 2000  # of the curves within their error bars


def solve(length, folder, **settings):
    system = oqs.System(
        lattice=oqs.Lattice(shape=[length, length], periodic=True),
        parameters={"Jy": JY},
        hamiltonian=[
            oqs.Term(op=op, strength=J) for op, J in (("XX", 0.9), ("YY", "Jy"), ("ZZ", 1))
        ],
        jumps=[oqs.Jump(op="-", rate=1)],
        initial="down",
    )
    k = 2 * np.pi / length
    observables = [
        oqs.Observable(name="s", structure_factor="XX", k=[[0, 0], [k, 0], [0, k]]),
        oqs.Observable(name="t", structure_factor="YY", k=[[0, 0], [k, 0], [0, k]]),
    ]
    return oqs.steady_state(system, observables, folder=folder, resume=True, **settings)


def main(args=None, **settings):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--folder", type=Path, default=Path("checkpoints/xyz_transition"))
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES)
    parser.add_argument("--effort", type=float, default=1, help="a factor on the accuracy")
    parser.add_argument("--collect", action="store_true")
    flags = parser.parse_args(args)
    for length in () if flags.collect else flags.sizes:
        folder = flags.folder / f"scan-{length}x{length}"
        solve(length, folder, accuracy=ACCURACY * flags.effort, **settings)


if __name__ == "__main__":
    main()
