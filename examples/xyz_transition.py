"""The dissipative XYZ transition: steady structure factor and susceptibility against Jy.

    python examples/xyz_transition.py            # resumes where it was stopped
    python examples/xyz_transition.py --job 2/8  # one of eight jobs side by side
    python examples/xyz_transition.py --collect  # only draws what is finished

H = Σ (0.9 XX + Jy YY + ZZ) on periodic squares, and every spin decays at the rate 1.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import lightning_oqs as oqs

JY = "system.hamiltonian[1].strength"
# For each side: the values of Jy, and the `accuracy` and the steps that one core can afford.
SIZES = {
    3: ([1.4, 1.25, 1.15, 1.1, 1.05], 1.0, 180),
    4: ([1.25, 1.15, 1.1, 1.05], 0.3, 180),
    6: ([1.15, 1.1, 1.05], 0.3, 180),
    8: ([1.25, 1.15], 0.6, 110),
}


def config_of(length, accuracy, steps, **changes):
    strengths = {"XX": 0.9, "YY": 1.1, "ZZ": 1.0}
    system = oqs.System(
        lattice=oqs.Lattice(shape=[length, length], periodic=True),
        hamiltonian=[oqs.Term(op=op, strength=strength) for op, strength in strengths.items()],
        jumps=[oqs.Jump(op="-", rate=1)],
        initial={"bloch": [0, 0, -0.8]},
    )
    observables = [
        oqs.Observable(name="s", structure_factor="XX", k=[[0, 0]]),
        oqs.Observable(name="xx", correlation="XX"),
    ]
    keys = {
        "accuracy": accuracy,
        "exact": length <= 3,
        "companion": length < 8 or accuracy >= 1,  # A rougher one loses the order of 64 spins.
        "network": oqs.NetworkSettings(window="all"),
        "steady": oqs.SteadySettings(tolerance=0.01, max_steps=round(steps)),
    }
    return oqs.Config(system=system, task="steady_state", observables=observables, **keys | changes)


def curves_of(columns, ending=""):
    """S(0), and the size of the spin's response in the plane to a field along x."""
    x, y = (columns[f"chi_{name}{ending}"] for name in ("sx", "sy"))
    return columns[f"s_0{ending}"], np.hypot(x, y)


def draw(found, path):
    figure = Figure(figsize=(11, 4), layout="constrained")
    axes = figure.subplots(1, 2)
    for length, columns in found.items():
        order = np.argsort(columns[JY])
        jy, (sizes, chi) = columns[JY][order], curves_of(columns)
        # The two components move together, so their errors add.
        chi_error = sum(abs(columns[f"chi_{n}"]) * columns[f"chi_{n}_err"] for n in ("sx", "sy"))
        errors = columns["s_0_err"], chi_error / chi
        for panel, values, error in zip(axes, (sizes, chi), errors, strict=True):
            panel.errorbar(jy, values[order], error[order], fmt="o-", label=f"{length} × {length}")
        if "s_0_exact" in columns:
            for panel, exact in zip(axes, curves_of(columns, "_exact"), strict=True):
                panel.plot(jy, exact[order], "kx", zorder=5, label=f"{length} × {length}, QuTiP")
        for k in order:
            print(
                f"{length} x {length}, Jy = {columns[JY][k]:<4g}  S = {sizes[k]:.2f} ± "
                f"{errors[0][k]:.2f}  χ = {chi[k]:.2f} ± {errors[1][k]:.2f}"
                + ("  (it warns; see sweep.csv)" if columns["warnings"][k] else "")
            )
    for panel, label in zip(
        axes, ("$S^{xx}(0)$", r"$|\partial s_\perp / \partial h_x|$"), strict=True
    ):
        panel.set(xlabel="$J_y$", ylabel=label, ylim=(0, None))
        panel.grid(alpha=0.3)
    axes[0].legend()
    figure.savefig(path, dpi=90)


def main(args=None, sizes=SIZES, **changes):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--folder", type=Path, default=Path("checkpoints/xyz_transition"))
    parser.add_argument("--sizes", type=int, nargs="+", choices=sizes, default=list(sizes))
    parser.add_argument("--effort", type=float, default=1, help="a factor on accuracy and steps")
    parser.add_argument("--job")
    parser.add_argument("--collect", action="store_true")
    flags, found = parser.parse_args(args), {}
    for length, (values, accuracy, steps) in sizes.items():
        is_own = length in flags.sizes and not flags.collect
        found[length] = oqs.sweep(
            config_of(length, flags.effort * accuracy, flags.effort * steps, **changes),
            {JY: values},
            field="X",
            folder=flags.folder / f"{length}x{length}",
            **({"job": flags.job} if is_own else {"collect": True}),
        ).columns
    found = {length: columns for length, columns in found.items() if columns}
    if found:
        draw(found, flags.folder / "xyz_transition.png")
    return found


if __name__ == "__main__":
    main()
