"""The error bars beside the true errors, on the sampled path with default settings.

`python benchmarks/calibration.py [SET ...]`, where a set is `tuning`, `check`, `more`, `cases` or
`closed`. The pooling, the share of the gap and the warning level were chosen on `tuning` and
`cases`. The last set has closed and weakly damped systems, which the network cannot follow.
"""

import json
import re
import sys
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

import exact_large
import numpy as np
from calibration_systems import CLOSED_FAMILIES, FAMILIES
from common import CASES, STORE, fit, fit_case, panels, print_header, print_row, remembered, save

import lightning_oqs as oqs
from lightning_oqs.config import reader

SETS = {
    "tuning": [f"{name}-0" for name in FAMILIES if name not in ("torus", "driven_plane")],
    "check": [f"{name}-1" for name in FAMILIES],
    "more": [f"{name}-2" for name in FAMILIES],
    "closed": [f"{name}-1" for name in CLOSED_FAMILIES],
    "cases": [path.stem for path in sorted(CASES.glob("*.json"))],
}
RIGHT, WRONG, COVERED, MOST_CAUTION = 0.015, 0.05, 0.9, 4
# For steady states, in which all rates are above 1.5.
SETTLED = 12.0


def system_of(name):
    family, seed = name.split("-")
    return (FAMILIES | CLOSED_FAMILIES)[family](
        np.random.default_rng([int(seed), *family.encode()])
    )


def config_file(name):
    STORE.mkdir(parents=True, exist_ok=True)
    (path := STORE / f"{name}.yaml").write_text(reader.dump(system_of(name)[0]))
    return path


def reference(name):
    """Columns at the 21 even times, or of the steady state, with their `uncertainty`."""
    if name in SETS["cases"]:
        return json.loads((CASES / f"{name}.json").read_text())

    def solve():
        config, solver = system_of(name)
        system, steady = oqs.System(**config["system"]), "time" not in config
        times = np.array([SETTLED]) if steady else np.linspace(0, config["time"]["end"], 21)
        found = exact_large.columns(system, *solver(system, times))
        uncertainty = 1e-3 if solver is exact_large.dense else 1e-5  # as found on six spins
        if solver is exact_large.chain:
            rough = exact_large.columns(system, *solver(system, times, step=0.05, bond=28))
            uncertainty = max(np.abs(found[key] - rough[key]).max() for key in found)
        columns = {key: column[0] if steady else column.tolist() for key, column in found.items()}
        return columns | {"uncertainty": uncertainty} | ({} if steady else {"time": times.tolist()})

    return remembered(f"{name}-reference", solve)


def compare(result, exact):
    """By group of columns: all misses, and the errors claimed for them."""
    groups = defaultdict(list)
    for name in result.values.keys() & exact.keys():
        if "time" in exact:
            curves = result.values[name], result.total_errors[name]
            value, error = (np.interp(exact["time"], result.times, curve) for curve in curves)
        else:
            value, error = np.array(result.final[name])[:, None]
        group = "spin" if re.fullmatch("s[xyz]", name) else name.split("_")[0]
        groups[group].append([np.abs(value - exact[name]), error])
    return {group: np.concatenate(columns, 1) for group, columns in sorted(groups.items())}


def judge(groups, uncertainty, warned):
    misses, errors = np.concatenate(list(groups.values()), 1)
    covered = np.mean(misses <= 2 * errors + uncertainty)
    ratios = {group: error.max() / max(miss.max(), 1e-9) for group, (miss, error) in groups.items()}
    faults = [f"{g} × {r:.1f}" for g, r in ratios.items() if r > MOST_CAUTION]
    faults = [fault for fault in faults if groups[fault.split()[0]][1].max() >= RIGHT]
    faults += ["covered"] * int(covered < COVERED)
    faults += ["no warning"] * int(misses.max() > WRONG and not warned)
    faults += ["needless warning"] * int(misses.max() <= RIGHT and warned)
    figures = f"{misses.max():.3f}", f"{errors.max():.3f}", f"{covered:.1%}"
    return *figures, "yes" if warned else "no", ", ".join(faults)


def first_times(result, exact):
    """That of the first warning, and the first at which any miss is above `WRONG`."""
    warned = (re.match(r"From time ([^, ]+),", text) for text in result.warnings)
    wrong = [
        time
        for name in (result.values.keys() & exact.keys() if "time" in exact else ())
        for time, value in zip(exact["time"], exact[name], strict=True)
        if abs(np.interp(time, result.times, result.values[name]) - value) > WRONG
    ]
    found = [float(match[1]) for match in warned if match], wrong
    return [f"{min(times):.2f}" if times else "" for times in found]


def measure(name):
    if name in SETS["cases"]:
        return fit_case(name)["result"], reference(name)
    fit(f"calibration-{name}", config_file(name), "--trainer.logger", "false", OMP_NUM_THREADS="1")
    return oqs.Result.load(STORE / f"calibration-{name}"), reference(name)


if __name__ == "__main__":
    figure, (axes,) = panels(1)
    for title, marker in zip(sys.argv[1:] or SETS, "os^vD", strict=False):
        with ThreadPoolExecutor(2) as pool:
            runs = dict(zip(SETS[title], pool.map(measure, SETS[title]), strict=True))
        titles = "Largest miss", "Largest error", "Covered", "Warns", "Faults"
        print_header(title, *titles, "Warns from", f"Misses by {WRONG} from")
        points = []
        for name, (result, exact) in runs.items():
            groups = compare(result, exact)
            verdict = judge(groups, exact["uncertainty"], bool(result.warnings))
            print_row(name, *verdict, *first_times(result, exact))
            points += [(error.max(), miss.max()) for miss, error in groups.values()]
        axes.loglog(*np.array(points).T, marker, markersize=4, label=title)
    for factor, style in ((1, "k-"), (2, "k:"), (1 / MOST_CAUTION, "k:")):
        axes.plot([1e-3, 0.3], [1e-3 * factor, 0.3 * factor], style, linewidth=0.7)
    axes.set(xlabel="largest claimed error in a group of columns", ylabel="largest true error")
    axes.legend()
    save(figure, "calibration")
