import csv
import re
from pathlib import Path

import numpy as np
import pytest
from support.margins import SEED, below
from support.running import QUIET, flags, rows, write_config
from support.systems import CHEAP, ring

import lightning_oqs as oqs
from lightning_oqs.cli.main import main
from lightning_oqs.config.reader import read_file
from lightning_oqs.results.selection import common_axes, requested_first

RATE, FIELD = "system.jumps[0].rate", "system.hamiltonian[0].strength"
BRIEF = {"task": "steady_state", "steady": {"max_steps": 1}, "companion": False, **CHEAP}

pytestmark = pytest.mark.filterwarnings("ignore:.* points of the sweep have warnings")


@pytest.mark.slow
def test_jobs_share_a_plane_of_points_and_are_collected():
    """A spin that turns about z, at a rate that is a Python function of time, while it decays."""
    terms = [{"op": "Z", "strength": 1, "envelope": lambda t: 2 * t}]
    system = ring(1, hamiltonian=terms, initial="+x")
    config = oqs.Config(system=system, time={"end": 0.3, "outputs": 0.3}, accuracy=0.1)
    values, common = {FIELD: [1, 3], RATE: [0.5, 2]}, {"folder": "run", "trainer": QUIET}
    assert len(oqs.sweep(config, values, job=(2, 3), **common).missing) == 3
    assert len(oqs.sweep(config, values, job=(1, 3), **common).missing) == 1
    assert oqs.sweep(config, values, collect=True, **common).missing == [
        Path("run/value2=2/value=1").absolute()
    ]
    columns = oqs.sweep(config, values, job=(3, 3), **common).columns
    assert columns[RATE].tolist() == [0.5, 0.5, 2, 2]
    exact = np.sin(0.18 * columns[FIELD]) * np.exp(-0.15 * columns[RATE])
    assert columns["sy"] == pytest.approx(exact, abs=0.02)
    other = oqs.Config(**dict(config) | {"system": system | {"initial": "-x"}})
    with pytest.raises(oqs.InputError, match=r"system\.initial"):
        oqs.sweep(other, values, collect=True, **common)


@pytest.mark.slow
def test_the_command_scans_sizes_up_and_down():
    config = write_config(observables=[{"name": "z", "op": "Z", "each": True}], **BRIEF)
    scan = ["--key", RATE, "--values", "1,2", "--sizes", "2,3", "--back"]
    for job in ("1/2", "2/2"):
        assert main(flags(config, "run", *scan, "--job", job, command="sweep")) == 0
    table = list(csv.DictReader(Path("run/sweep.csv").read_text().splitlines()))
    assert [(row["spins"], row[RATE], row["leg"]) for row in table] == [
        (spins, *point)
        for spins in "23"
        for point in [("1.0", "forth"), ("2.0", "forth"), ("1.0", "back")]
    ]
    assert [row["z_2"] == "nan" for row in table] == [True] * 3 + [False] * 3
    assert rows("run/size=3/back=1")[0]["sz"] == rows("run/size=3/value=2")[-1]["sz"]
    assert rows("run/size=3/value=1")[0]["sz"] != rows("run/size=2/back=1")[-1]["sz"]


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes longer than these runs."""
    for module in ("run", "studies.sweep"):
        monkeypatch.setattr(f"lightning_oqs.{module}.save_png", lambda _, path: path.touch())


def steady_sweep(system, values, steps=1, back=False):
    config = oqs.Config(system=system, exact=True, **BRIEF | {"steady": {"max_steps": steps}})
    return oqs.sweep(config, values, back=back, folder="run", seed=SEED, trainer=QUIET).columns


def is_warm(point):
    return "checkpoint" in read_file(Path("run", point, "config.yaml"))["system"]["initial"]


def dark_pair():
    """Half of up-down is the singlet, which only the decay of single spins can empty."""
    jumps = [{"op": "-", "rate": 1}, {"op": "-", "rate": 1, "collective": True}]
    return ring(lattice={"shape": [2]}, hamiltonian=[], jumps=jumps, initial=["up", "down"])


@pytest.mark.statistical
def test_a_swept_initial_state_is_the_start_of_each_point(no_pictures):
    """Dephasing conserves sz."""
    system = ring(1, hamiltonian=[], jumps=[{"op": "Z", "rate": 1}], initial={"bloch": [0, 0, 1]})
    found = steady_sweep(system, {"system.initial.bloch[2]": [0.6, -0.4]})
    below(np.abs(found["sz"] - [0.6, -0.4]).max(), 0.03)
    assert found["sz_exact"] == pytest.approx([0.6, -0.4])


@pytest.mark.slow
@pytest.mark.statistical
def test_a_dark_state_is_kept_and_its_slow_decay_is_not_overlooked(no_pictures):
    found = steady_sweep(dark_pair(), {RATE: [1, 0, 1e-5]}, steps=12)
    assert found["sz_exact"] == pytest.approx([-1, -0.5, -1], abs=1e-4)
    below(abs(found["sz"][1] + 0.5), 0.2)
    assert "the longest relaxation time is" in found["warnings"][2]
    assert found["sz_err"][2] > 0.5


@pytest.mark.slow
def test_a_hysteresis_loop_starts_warm_but_warns_and_qutip_starts_from_the_initial_state(
    no_pictures,
):
    for _ in ("first", "resumed"):
        found = steady_sweep(dark_pair(), {RATE: [4, 0]}, back=True)
        assert list(map(is_warm, ["value=4", "value=0", "back=4"])) == [False, True, True]
        assert found["sz_exact"] == pytest.approx([-1, -0.5, -1], abs=1e-4)
        assert ["several steady" in text for text in found["warnings"]] == [False, True, False]


@pytest.mark.parametrize(
    ("key", "values", "expected"),
    [
        (FIELD, [1, 2], True),
        ("system.initial.bloch[2]", [1, 0], False),
        ("network.width", [16, 32], False),
    ],
)
def test_a_point_starts_warm_only_where_that_is_harmless(key, values, expected, no_pictures):
    system = ring(1, hamiltonian=[{"op": "Z", "strength": 1}], initial={"bloch": [0, 0, 1]})
    config = oqs.Config(system=system, **BRIEF)
    oqs.sweep(config, {key: values}, folder="run", trainer=QUIET)
    assert is_warm(f"value={values[1]}") == expected


@pytest.mark.slow
def test_the_summary_and_the_plot_begin_with_the_requested_observables(no_pictures):
    observables = [
        {"name": "z", "op": "Z", "each": True},
        {"name": "s", "structure_factor": "ZZ", "k": ["pi"]},
    ]
    system = ring(4, hamiltonian=[], initial=["up", "down"] * 2)
    config = oqs.Config(**BRIEF | {"system": system, "observables": observables}, exact=True)
    scan = oqs.sweep(config, {RATE: [1, 1.0000001]}, trainer=QUIET)
    header, _, last = (re.split(r"  +", line.strip()) for line in str(scan).splitlines()[:3])
    assert header == [RATE, "z", "s_0 at k = π", "sx", "sy", "sz"]
    profile = [scan.columns[f"z_{site}"][1] for site in range(4)]
    assert last[0] == "1.0000001"
    assert last[1].startswith(f"{min(profile):+.4f} to {max(profile):+.4f} ± ")
    misses = {n: abs(scan.columns[n][0] - scan.columns[f"{n}_exact"][0]) for n in ("s_0", "z_0")}
    exact = oqs.Result.load(scan.folder / "value=1").summary["exact"]
    assert exact["largest_error"] >= max(misses.values())
    assert exact["largest_error_in"] not in ("sx", "sy", "sz")
    panels = scan.plot().axes
    assert [panel.get_ylabel() for panel in panels] == ["z", "s_0", "sx", "sy", "sz"]
    assert (panels[0].get_xlabel(), panels[1].get_title()) == ("site", "k = π")
    assert panels[0].lines[1].get_ydata().tolist() == profile
    assert [panel.get_ylabel() for panel in scan.plot(["sz", "z_2"]).axes] == ["sz", "z_2"]


def test_an_ensemble_prints_the_requested_observables_first(capsys, no_pictures):
    observables, time = [{"name": "n", "op": "N"}], {"end": 0.01, "step": 0.01}
    config = write_config(
        system=ring(1, hamiltonian=[]), observables=observables, time=time, **CHEAP
    )
    assert main(flags(config, "run", "--runs", "2", command="ensemble")) == 0
    assert re.findall(r"(\w+) = .*, spread", capsys.readouterr().out) == ["n", "sx", "sy", "sz"]


def test_an_observable_with_many_columns_does_not_crowd_out_the_others():
    names = ["sx", "sy", "sz", *(f"s_{k}" for k in range(9)), "current", "chi_sx"]
    assert requested_first(names, 4) == ["s_0", "s_1", "current", "chi_sx"]


def test_a_column_whose_wave_vector_changes_with_the_size_has_no_label():
    def zone(size):
        names, points = [f"s_{k}" for k in range(size)], [[k / size] for k in range(size)]
        axis = {"columns": names, "points": points}
        return {"s": axis, "z": axis | {"sites": list(range(size))}}

    assert common_axes([zone(2), zone(3)]) == {"z": zone(3)["z"]}


@pytest.mark.parametrize("name", ["warnings", "spins", "sz_exact", "chi_sx"])
def test_an_observable_cannot_take_the_name_of_another_column(name):
    config = oqs.Config(system=ring(), observables={"name": name, "op": "N"}, exact=True, **BRIEF)
    with pytest.raises(oqs.InputError, match=f"its own column `{name}`"):
        oqs.sweep(config, sizes=[3], field="X")


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ([], "--key: nothing is scanned"),
        (["--key", RATE], "--key and --values go together"),
        (["--key", RATE, "--values", "1", "--key2", RATE, "--values2", "-1,2"], "also the first"),
        (["--key", RATE, "--values", "1,-1"], "-1 is negative"),
        (["--key", f"={RATE}", "--values", "1"], "is not the name of a key"),
        (["--key", f"${RATE}$", "--values", "1"], "is not the name of a key"),
        (["--key", "system.hamiltonian[-1].strength", "--values", "1"], "indices from 0"),
        (
            ["--key", RATE, "--values", "1", "--key2", "system.jumps.0.rate", "--values2", "2"],
            "name the same number",
        ),
        (["--sizes", "3,big"], "sizes: 'big' is not a number"),
        (["--sizes", "3", "--back"], "back: only a sweep of a key"),
        (["--sizes", "3", "--job", "0/2"], "job: '0/2' names no job"),
        (["--sizes", "3", "--job", "1/2", "--collect"], "does not go with `collect`"),
        (["--sizes", "3", "--field", "-"], "field: "),
    ],
)
def test_bad_input_is_refused_before_any_run(more, message, capsys):
    assert main(flags(write_config(**BRIEF), "run", *more, command="sweep")) == 2
    assert message in capsys.readouterr().err
    assert not Path("run").exists()
