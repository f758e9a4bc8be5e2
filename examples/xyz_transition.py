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
# For each side: the values of Jy, the `accuracy`, and `steady.max_steps` for S and for χ.
# A run in a field gets three times those steps. For 6 × 6 and 8 × 8 it is kept short, because at
# this accuracy the network loses the order in a longer one.
SIZES = {
    3: ([1.4, 1.25, 1.15, 1.1, 1.05], 0.3, 160, 160),
    4: ([1.4, 1.25, 1.15, 1.1], 0.3, 160, 120),
    6: ([1.25, 1.15, 1.1, 1.05], 0.3, 160, 30),
    8: ([1.15, 1.1, 1.05], 0.3, 160, 20),
}
# One point is repeated with narrower attention windows: its side, Jy, and the windows in bonds.
WINDOWS = (6, 1.15, [4, 3])
JY_IN_TIME = 1.1  # The response at this point is also drawn as it grows.


def config_of(length, accuracy, steps, window, **changes):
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
        "network": oqs.NetworkSettings(window=window),
        "solver": oqs.SolverSettings(path="sampled"),  # So that QuTiP tests what the others use.
        "steady": oqs.SteadySettings(tolerance=0.004, max_steps=round(steps)),
    }
    return oqs.Config(system=system, task="steady_state", observables=observables, **keys | changes)


def structure_factor(columns, ending=""):
    return columns[f"s_0{ending}"], columns["s_0_err"]


def transverse(values, errors):
    """|s⊥| = √(sx² + sy²) and its error. Those of sx and sy are correlated, and add linearly."""
    size = np.hypot(values["sx"], values["sy"])
    return np.array([size, sum(np.abs(values[s]) * errors[s] for s in ("sx", "sy")) / size])


def response(columns, ending=""):
    """|∂s⊥/∂h| for a field along x."""
    values, errors = ({s: columns[f"chi_{s}{e}"] for s in ("sx", "sy")} for e in (ending, "_err"))
    return transverse(values, errors)


def draw(panel, tables, curve, label):
    for length, columns in tables.items():
        if not columns:
            continue
        order, name = np.argsort(columns[JY]), f"{length} × {length}"
        jy, values, errors = (column[order] for column in (columns[JY], *curve(columns)))
        panel.errorbar(jy, values, errors, fmt="o-", capsize=3, color=f"C{length}", label=name)
        if "s_0_exact" in columns:
            exact = curve(columns, "_exact")[0][order]
            panel.plot(jy, exact, "kx", zorder=5, label=f"{name}, QuTiP")
        moving = np.array(["not converged" in text for text in columns["warnings"][order]])
        panel.plot(jy[moving], values[moving], "o", color=f"C{length}", mfc="white", zorder=4)
        for x, value, error, is_moving in zip(jy, values, errors, moving, strict=True):
            note = " (not converged)" if is_moving else ""
            print(f"{name}, Jy = {x:<4g}  {curve.__name__} = {value:.2f} ± {error:.2f}{note}")
    panel.set(xlabel="$J_y$", ylabel=label, ylim=(0, None))
    panel.grid(alpha=0.3)


def draw_growth(panel, tables, folder, jy):
    """A curve that still rises at its end is a lower bound on χ."""
    for length, columns in tables.items():
        if jy in columns.get(JY, ()):
            found = oqs.Response.load(folder / f"{length}x{length}/value={jy}")
            run, field = found.runs[1], found.fields[0]
            spin, error = transverse(run.values, run.total_errors) / field
            panel.plot(run.times, spin, color=f"C{length}", linewidth=1)
            panel.fill_between(run.times, spin - error, spin + error, fc=f"C{length}", alpha=0.15)
    panel.set(xlabel="Time in the field", ylabel=r"$|s_\perp| / h_x$", title=f"$J_y$ = {jy}")
    panel.set_ylim(bottom=0)
    panel.grid(alpha=0.3)


def draw_windows(panel, tables, length, jy):
    distances = range(1, 2 * (length // 2) + 1)
    for window, columns in tables.items():
        for row in np.flatnonzero(columns[JY] == jy) if columns else ():
            point = {name: column[row] for name, column in columns.items()}
            values, errors = ([point[f"xx_{d}{end}"] for d in distances] for end in ("", "_err"))
            panel.errorbar(distances, values, errors, fmt="o-", capsize=3, label=f"window {window}")
            print(f"Window {window}: S = {point['s_0']:.2f} ± {point['s_0_err']:.2f}")
    title = f"{length} × {length} at $J_y$ = {jy}"
    panel.set(xlabel="Distance in bonds", ylabel=r"$\langle X X \rangle$", title=title)
    panel.grid(alpha=0.3)
    if panel.containers:
        panel.legend()


def main(args=None, sizes=SIZES, windows=WINDOWS, **changes):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--folder", type=Path, default=Path("checkpoints/xyz_transition"))
    parser.add_argument("--sizes", type=int, nargs="+", choices=sizes, default=list(sizes))
    parser.add_argument("--effort", type=float, default=1, help="a factor on accuracy and steps")
    parser.add_argument("--job", help="such as 2/8")
    parser.add_argument("--collect", action="store_true")
    flags = parser.parse_args(args)

    def table(name, length, values, window="all", field=None):
        accuracy, at_rest, in_field = (flags.effort * number for number in sizes[length][1:])
        config = config_of(length, accuracy, in_field if field else at_rest, window, **changes)
        is_own = length in flags.sizes and not flags.collect
        share = {"job": flags.job} if is_own else {"collect": True}
        found = oqs.sweep(config, {JY: values}, field=field, folder=flags.folder / name, **share)
        return found.columns

    # The second pass finds the steady states without a field already there.
    factors, responses = (
        {n: table(f"{n}x{n}", n, sizes[n][0], field=field) for n in sizes} for field in (None, "X")
    )
    length, jy, widths = windows
    narrowed = {width: table(f"window={width}", length, [jy], width) for width in widths}
    if any(factors.values()):
        figure = Figure(figsize=(10, 7.5), layout="constrained")
        order, chi, windowed, growth = figure.subplots(2, 2).flat
        draw(order, factors, structure_factor, "$S^{xx}(0)$")
        draw(chi, responses, response, r"$|\partial s_\perp / \partial h_x|$")
        draw_growth(growth, responses, flags.folder, JY_IN_TIME)
        draw_windows(windowed, {"all": factors[length], **narrowed}, length, jy)
        order.set_title("Hollow: not converged")
        chi.set_title("Hollow: not converged, and may still rise")
        order.legend()
        figure.savefig(flags.folder / "xyz_transition.png", dpi=90)
    return responses


if __name__ == "__main__":
    main()
