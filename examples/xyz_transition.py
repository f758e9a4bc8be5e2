"""The dissipative XYZ transition: one scan of Jy for each size, and the critical point from them.

    python examples/xyz_transition.py              # resumes where it was stopped
    python examples/xyz_transition.py --sizes 8    # only this size, beside other jobs
    python examples/xyz_transition.py --collect    # only draws what is finished

H = Σ (0.9 XX + Jy YY + ZZ) on periodic squares, and every spin decays at the rate 1.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.interpolate import CubicSpline

import lightning_oqs as oqs

SIZES = (4, 5, 6, 7, 8)
JY = {"range": [1.0, 1.16], "points": 17}
ACCURACY = 0.5
TOLERANCE = 0.0025  # times L, since the network's fluctuations grow with the lattice
MAX_STEPS = 650
DRAWS = 4000  # of the curves within their error bars


def solve(length, folder, **settings):
    strengths = {"XX": 0.9, "YY": "Jy", "ZZ": 1}
    system = oqs.System(
        lattice=oqs.Lattice(shape=[length, length], periodic=True),
        parameters={"Jy": JY},
        hamiltonian=[oqs.Term(op=op, strength=strength) for op, strength in strengths.items()],
        jumps=[oqs.Jump(op="-", rate=1)],
        initial="down",
    )
    k = 2 * np.pi / length
    order = oqs.Observable(name="s", structure_factor="XX", k=[[0, 0], [k, 0], [0, k]])
    settings = {"steady": {"tolerance": TOLERANCE * length, "max_steps": MAX_STEPS}} | settings
    return oqs.steady_state(system, order, folder=folder, resume=True, **settings)


def polarisation(scan, length):
    return scan["sz"], scan["sz_err"]


def structure_factor(scan, length):
    return scan["s_0"], scan["s_0_err"]


def slope(scan, length):
    return scan["s_0_by_Jy"], scan["s_0_by_Jy_err"]


def mean_field_order(scan, length):
    """S(0) / L: the same for all L at a critical point with mean-field scaling, S(0) ∝ √n."""
    return scan["s_0"] / length, scan["s_0_err"] / length


def ising_order(scan, length):
    """S(0) / L^(7/4): the same for all large L at a critical point of the Ising class."""
    return scan["s_0"] / length**1.75, scan["s_0_err"] / length**1.75


def correlation_ratio(scan, length):
    """1 - S(2π/L) / S(0). That is the same for all large L at a critical point of any class."""
    near, near_error = ((scan[f"s_1{part}"] + scan[f"s_2{part}"]) / 2 for part in ("", "_err"))
    ratio = near / scan["s_0"]
    return 1 - ratio, np.hypot(near_error, ratio * scan["s_0_err"]) / scan["s_0"]


def crossing(scans, curve, *lengths):
    """The last Jy at which the curve falls with L, in a straight fit against ln L, and its error.

    The errors of a scan are correlated along Jy, so each draw shifts a whole curve by one multiple
    of its error bars. The error is half of the central 68% of the crossings. If that interval
    reaches an end of the range, the curves have no clear crossing, and the result is None.
    """
    jy, random = scans[lengths[0]]["Jy"], np.random.default_rng(0)
    fine, slopes = np.linspace(jy[0], jy[-1], 481), 0
    for length, weight in zip(lengths, np.log(lengths) - np.log(lengths).mean(), strict=True):
        values, errors = curve(scans[length], length)
        drawn = values + random.normal(size=(DRAWS, 1)) * errors
        slopes += weight * CubicSpline(jy, drawn, axis=1)(fine)
    crossings = np.where(slopes < 0, fine, fine[0]).max(1)
    low, middle, high = np.percentile(crossings, [16, 50, 84])
    return oqs.Estimate(middle, (high - low) / 2) if fine[0] < low and high < fine[-1] else None


CURVES = {
    polarisation: "$s_z$",
    structure_factor: "$S^{xx}(0)$",
    slope: r"$\partial S^{xx}(0) / \partial J_y$",
    mean_field_order: "$S^{xx}(0) / L$",
    ising_order: "$S^{xx}(0) / L^{7/4}$",
    correlation_ratio: r"$1 - S^{xx}(2\pi/L) / S^{xx}(0)$",
}


def draw(scans):
    figure = Figure(figsize=(12, 7), layout="constrained")
    for panel, (curve, label) in zip(figure.subplots(2, 3).flat, CURVES.items(), strict=True):
        for length, scan in scans.items():
            values, errors = curve(scan, length)
            panel.plot(scan["Jy"], values, ".-", label=f"{length} × {length}")
            panel.fill_between(scan["Jy"], values - errors, values + errors, alpha=0.2)
        panel.set(xlabel="$J_y$", ylabel=label)
        panel.grid(alpha=0.3)
    figure.axes[0].legend()
    figure.axes[-1].set_ylim(0, 1)
    return figure


def main(args=None, **settings):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--folder", type=Path, default=Path("checkpoints/xyz_transition"))
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES)
    parser.add_argument("--effort", type=float, default=1, help="a factor on the accuracy")
    parser.add_argument("--collect", action="store_true")
    flags, scans = parser.parse_args(args), {}
    for length in sorted({*SIZES, *flags.sizes}):
        folder = flags.folder / f"scan-{length}x{length}"
        if length in flags.sizes and not flags.collect:
            solve(length, folder, accuracy=ACCURACY * flags.effort, **settings)
        if (folder / "result.json").exists():
            result = oqs.Result.load(folder)
            scans[length] = result.scan
            print(f"{length} × {length}: {result}")
    # Leaving out the smallest lattices, or the largest, shows how much they move the estimate.
    lengths = list(scans)
    subsets = [lengths[first:] for first in range(len(lengths) - 1)]
    if len(lengths) > 2:
        subsets.append(lengths[:-1])
    for curve in (mean_field_order, ising_order, correlation_ratio):
        for used in subsets:
            found = crossing(scans, curve, *used)
            print(f"{curve.__name__}, L = {used}:", f"Jy = {found}" if found else "no crossing")
    if scans:
        draw(scans).savefig(flags.folder / "xyz_transition.png", dpi=90)
    return scans


if __name__ == "__main__":
    main()
