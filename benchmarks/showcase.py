"""The 6 x 6 Heisenberg lattice beside 3 x 3 and 4 x 4: `python benchmarks/showcase.py`."""

from common import REFERENCES, ROOT, STORE, fit, fit_case, mesolve, save

from lightning_oqs import Result
from lightning_oqs.results.plots import draw_curve, panels

if __name__ == "__main__":
    cost = fit("showcase", ROOT / "configs/showcase.yaml", OMP_NUM_THREADS="1")
    large = Result.load(STORE / "showcase")
    small = {"3 × 3": "square3_jy18", "4 × 4": "square4_jy18"}
    figure, (axes,) = panels(1)
    for label, result in {
        **{k: fit_case(c)["result"] for k, c in small.items()},
        "6 × 6 (no reference)": large,
    }.items():
        draw_curve(axes, result.times, result.values["sz"], result.total_errors["sz"], label)
    labels = ("3 × 3, exact (QuTiP)", "4 × 4, quantum trajectories")
    for k, (case, label) in enumerate(zip(small.values(), labels, strict=True)):
        reference = REFERENCES[case]
        axes.plot(reference["time"], reference["sz"], "x", color=f"C{k}", label=label)
    axes.set(xlabel="time", ylabel="sz")
    axes.legend()
    save(figure, "showcase")
    print(large, f"Largest estimated error {large.network_error.max():.4f}", sep="\n")
    print(f"{cost['seconds'] / mesolve()['seconds']:.1f} Q on one thread, {cost['gb']:.1f} GB")
