"""A 10 x 10 lattice beside Pauli propagation and Wigner: `python benchmarks/showcase.py`.

It needs `pip install ".[benchmark]"`.
"""

import numpy as np
from common import STORE, case_file, fit, panels, print_header, print_row, save, with_ratio
from rivals import NAMES, rival

from lightning_oqs import Result
from lightning_oqs.results.plotting.plots import draw_curve

TIMES = np.linspace(0, 2, 21).tolist()
RIVALS = {"pauli": (2000, {"reach": 2}, "x"), "wigner": (10_000, {}, "--")}
PANELS = (["sz"], ["xx_1", "yy_1", "zz_1"], ["xx_2", "yy_2", "zz_2"])


def ours():
    cost = fit("showcase", case_file("showcase"), OMP_NUM_THREADS="1")
    return cost, Result.load(STORE / "showcase")


def theirs():
    return {
        solver: rival("showcase", TIMES, solver, setting, **options)
        for solver, (setting, options, _) in RIVALS.items()
    }


if __name__ == "__main__":
    (cost, result), others = ours(), theirs()
    figure, axes = panels(len(PANELS))
    print_header("Column", "Largest error bar", *(f"From {NAMES[s][0]}" for s in others))
    for panel, names in zip(axes, PANELS, strict=True):
        for k, name in enumerate(names):
            values, errors, gaps = result.values[name], result.total_errors[name], []
            draw_curve(panel, result.times, values, errors, name)
            for solver, run in others.items():
                label = NAMES[solver][0] if name == "sz" else None
                panel.plot(TIMES, run["columns"][name], RIVALS[solver][2], c=f"C{k}", label=label)
                gaps.append(np.abs(np.interp(TIMES, result.times, values) - run["columns"][name]))
            print_row(name, *(f"{x.max():.3f}" for x in (errors, *gaps)))
        panel.legend()
    axes[-1].set_xlabel("time")
    save(figure, "showcase")
    print(result, f"{cost['seconds']:.0f} s on one thread, {cost['gb']:.1f} GB", sep="\n")
    print({solver: with_ratio(run["seconds"], cost["seconds"]) for solver, run in others.items()})
