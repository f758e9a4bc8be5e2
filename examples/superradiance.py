"""The superradiant burst of a square array of excited atoms, with lightning-oqs and cumulants.

    python examples/superradiance.py 8

The run keeps its work under checkpoints/, so the same command continues after a stop.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import lightning_oqs as oqs

WAVELENGTH = 5.0  # in lattice spacings
TIMES = np.linspace(0, 1.2, 25)  # in lifetimes of one atom
LABELS = {
    "emission": "Emission rate per atom",
    "excitation": "Mean excitation",
    "zz_1": "Connected ZZ of neighbours",
}


def array(rows: int, columns: int) -> oqs.System:
    """The dipoles point across the plane."""
    lattice = oqs.Lattice(shape=[rows, columns])
    light = oqs.free_space(lattice, WAVELENGTH, polarisation=[0, 0, 1])
    return oqs.System(
        lattice=lattice, hamiltonian=light.hamiltonian, jumps=light.jumps, initial="up"
    )


def solve_with_oqs(system: oqs.System, folder: Path) -> dict[str, np.ndarray]:
    """For each of LABELS, the values and the errors at TIMES."""
    observables = [
        oqs.Observable(name="emission", emission=True),
        oqs.Observable(name="excitation", op="N"),
        oqs.Observable(name="zz", correlation="ZZ"),
    ]
    result = oqs.evolve(system, TIMES, observables, folder=folder, resume=True)
    curves = {name: np.array([result.values[name], result.total_errors[name]]) for name in LABELS}
    curves["emission"] /= system.size
    return curves


def solve_with_cumulants(system: oqs.System) -> dict[str, np.ndarray]:
    """Keep ⟨N_i⟩, ⟨σ⁺_i σ⁻_j⟩ and ⟨N_i N_j⟩, and drop the connected parts of three atoms."""
    size, rates = system.size, np.array(system.jumps[0].rate_matrix)
    apart, exchange = 1 - np.eye(size), np.zeros((size, size))
    exchange[np.triu_indices(size, 1)] = np.real(system.hamiltonian[0].strength)
    coupling = apart * (exchange + exchange.T - 0.5j * rates)

    def unpack(state: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        hops, both = state[size:].reshape(2, size, size)
        return state[:size].real, hops, both.real

    def change(_: float, state: np.ndarray) -> np.ndarray:
        n, hops, both = unpack(state)
        flows = 2 * (coupling * hops).imag  # [i, k]: the excitation that i gains through k
        hopping = 1j * ((hops @ coupling) * (2 * n - 1) + coupling * (2 * both - n[:, None]))
        joint = (flows.sum(1, keepdims=True) - flows) * n
        pairs = [hopping + hopping.conj().T - hops, joint + joint.T - 2 * both]
        return np.r_[flows.sum(1) - n, (apart * pairs).ravel()]

    start = np.r_[np.ones(size), np.zeros(size**2), apart.ravel()].astype(complex)
    states = solve_ivp(change, TIMES[[0, -1]], start, t_eval=TIMES, rtol=1e-6, atol=1e-9).y.T
    bonds, rows = tuple(np.transpose(system.lattice.pairs())), []
    for n, hops, both in map(unpack, states):
        emission = n.sum() + (rates * hops).sum().real
        rows.append([emission / size, n.mean(), 4 * (both - np.outer(n, n))[bonds].mean()])
    return dict(zip(LABELS, np.transpose(rows), strict=True))


def draw(
    ours: dict[str, np.ndarray], theirs: dict[str, np.ndarray], title: str, path: Path
) -> None:
    figure = Figure(figsize=(11, 3.5), layout="constrained")
    for axes, (name, label) in zip(figure.subplots(1, len(LABELS)), LABELS.items(), strict=True):
        axes.errorbar(TIMES, *ours[name], fmt="o-", markersize=3, capsize=3, label="lightning-oqs")
        axes.plot(TIMES, theirs[name], "--", label="Cumulants of order 2")
        axes.set(xlabel="Time (lifetimes)", title=label)
        axes.grid(alpha=0.3)
    figure.axes[1].legend(title=title)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)


def main(arguments: list[str] | None = None) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("side", type=int, nargs="?", default=8, help="atoms along a side (8)")
    parser.add_argument("--columns", type=int, help="for a rectangle of `side` rows")
    parser.add_argument("--figure", type=Path, help="by default superradiance.png by the results")
    options = parser.parse_args(arguments)
    rows, columns = options.side, options.side if options.columns is None else options.columns
    if min(rows, columns) < 1 or rows * columns < 2:
        parser.error(f"side: {rows} by {columns} atoms have no neighbours; give 2 or more")

    system, folder = array(rows, columns), Path(f"checkpoints/superradiance_{rows}x{columns}")
    start = time.perf_counter()
    theirs, middle = solve_with_cumulants(system), time.perf_counter()
    ours = solve_with_oqs(system, folder / "oqs")
    print(f"cumulants: {middle - start:.2f} s")
    print(f"lightning-oqs: {time.perf_counter() - middle:.0f} s since this command began")
    path = options.figure or folder / "superradiance.png"
    draw(ours, theirs, f"{rows} × {columns} atoms", path)
    print(f"The figure is {path}")
    return ours, theirs


if __name__ == "__main__":
    main()
