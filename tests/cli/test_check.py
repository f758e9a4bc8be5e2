"""What `check` says and draws of an array, and the patch that it cuts from one."""

from pathlib import Path

import numpy as np
import pytest
import qutip
from matplotlib.collections import LineCollection
from matplotlib.image import imread
from support.oracle import cross_dissipator, embed
from support.running import write_config
from support.systems import CHEAP, CHEAP_SAMPLED, ring

import lightning_oqs as oqs
from lightning_oqs.cli.main import main
from lightning_oqs.cli.small_copy import small_copy
from lightning_oqs.results.plotting.system_picture import draw_system

DIPOLES = {"op": "ZZ", "strength": 1, "power": 3, "axis": [0, 0, 1]}


def copy_of(system):
    return small_copy(oqs.Config(system=system, time={"end": 1})).system


@pytest.mark.slow
def test_check_describes_draws_and_compares_an_array(capsys):
    positions = [[0, 0, 0], [0, 0, 1], *([k, k % 2, 0] for k in range(2, 7))]
    jumps = [
        {"op": "-", "rate": 0.1, "collective": True},
        {"op": "-", "rate_matrix": [[1, 0.5], [0.5, 1]], "sites": [2, 3]},
    ]
    system = ring(lattice={"positions": positions}, hamiltonian=[DIPOLES], jumps=jumps)
    config = write_config(system=system, time={"end": 0.02}, companion=False, **CHEAP_SAMPLED)
    assert main(["check", "--config", config, "--trainer.default_root_dir", "out"]) == 0
    output, picture = capsys.readouterr().out, Path("out/lightning-oqs-check.png")
    for part in (
        "7 positions in 3D",
        "spans 6 x 1 x 1, and an atom's nearest neighbour is 1 to 1.414 away",
        "5 atoms have none",
        "angle to [0.0, 0.0, 1.0], on 21 pairs of sites",
        "rate 0.1, collective over 7 sites",
        "over 2 sites, whose modes have rates 0.5 to 1.5",
        f"drawn in {picture}",
        "A copy of 6 sites differs from QuTiP",
    ):
        assert part in output
    assert imread(picture).std() > 0


@pytest.mark.slow
def test_check_compares_the_requested_observables(capsys):
    """y is 50 times a spin's component, so its columns have the largest errors."""
    fields = [{"op": "X", "strength": [1, -1, 1, -1, 1, -1, 1]}]
    observables = [
        {"name": "y", "op": {"Y": 50}, "each": True},
        {"name": "parity", "op": "Z" * 7, "sites": [list(range(7))]},
    ]
    system, time = ring(7, hamiltonian=fields), {"end": 0.05}
    config = write_config(
        system=system, time=time, observables=observables, companion=False, **CHEAP
    )
    assert main(["check", "--config", config]) == 0
    output = capsys.readouterr().out
    assert "in y, sx, sy and sz. The largest difference is in its column y_" in output
    assert "cannot measure them: parity." in output


@pytest.mark.parametrize(
    ("baths", "placements", "pair"),
    [([0, 19], [[1], [5]], [[5], [0]]), ([10], [[2]], [[1], [0]])],
    ids=["ends", "patch"],
)
def test_the_observables_of_a_small_copy_follow_their_sites(baths, placements, pair):
    system = ring(lattice={"shape": [20]}, jumps=[{"op": "-", "rate": 1, "sites": baths}])
    observables = [
        {"name": "z", "op": "Z", "sites": [1, 7, 19]},
        {"name": "n", "negativity": [19, 0]},
        {"name": "i", "mutual_information": [[13, 14], [3]]},
        {"name": "s", "structure_factor": "XX"},
    ]
    small = small_copy(oqs.Config(system=system, time={"end": 1}, observables=observables))
    z, n, i, s = small.observables
    assert (z.sites, n.negativity, i.mutual_information) == (placements, pair, [[1, 2], [0]])
    assert s.structure_factor == "XX"


def test_a_picture_that_cannot_be_written_does_not_fail_the_check(capsys):
    Path("lightning-oqs-check.png").mkdir()
    assert main(["check", "--dry", "--config", write_config(time={"end": 1})]) == 0
    assert "No picture: cannot write lightning-oqs-check.png" in capsys.readouterr().out


def test_a_few_couplings_are_lines_and_of_many_those_of_the_centre_are_shown():
    strengths = np.arange(1.0, 41)
    terms = [{"op": "XX", "strength": strengths}, DIPOLES, {"op": "Z", "strength": 1}]
    figure = draw_system(oqs.System(**ring(lattice={"shape": [5, 5]}, hamiltonian=terms)))
    maps = {axes.get_title(): axes for axes in figure.axes if "hamiltonian" in axes.get_title()}
    assert list(maps) == ["hamiltonian[0]: XX", "hamiltonian[1]: ZZ"]
    lines, dots = ([c for c in m.collections if c.get_array() is not None] for m in maps.values())
    assert isinstance(lines[0], LineCollection)
    assert np.array_equal(lines[0].get_array(), strengths)
    distances = np.linalg.norm(dots[0].get_offsets() - 2, axis=1)
    assert len(distances) == 24
    assert np.allclose(dots[0].get_array(), distances**-3)


def test_a_patch_is_compact_and_keeps_all_that_acts_within_it():
    random = np.random.default_rng(0)
    inside, points = [1, 2, 4, 5, 7, 8], 20 + 9 * np.arange(10.0)
    points[inside] = [3, 0, 1, 5, 2, 4]
    fields, pairs, modes = random.random(10), random.random((10, 10)), random.random((10, 10, 2))
    rates = (modes @ [1, 1j]) @ (modes @ [1, 1j]).conj().T
    small = copy_of(
        {
            "lattice": {"positions": points},
            "hamiltonian": [
                {"op": "Z", "strength": fields},
                {"op": "XY", "strength": pairs[np.triu_indices(10, 1)], "power": 2},
            ],
            "jumps": [
                {"op": "-", "rate_matrix": rates},
                {"op": "Z", "rate": 0.3, "collective": True, "sites": [0, 2, 8]},
            ],
            "initial": ["singlet", "+x", "up", "singlet", "up", "down", "+y", "up"],
        }
    )
    hamiltonian = sum(fields[site] * embed("Z", [k], 6) for k, site in enumerate(inside))
    for k, m in zip(*np.triu_indices(6, 1), strict=True):
        i, j = inside[k], inside[m]
        hamiltonian += pairs[i, j] / (points[i] - points[j]) ** 2 * embed("XY", [k, m], 6)
    model, rho = oqs.to_qutip(small), qutip.rand_dm([2] * 6, seed=0)
    assert np.allclose(model.H.full(), hamiltonian.full())
    expected = cross_dissipator([embed("-", [k], 6) for k in range(6)], rates[inside][:, inside])
    expected += 0.3 * qutip.lindblad_dissipator(embed("Z", [1], 6) + embed("Z", [5], 6))
    found = sum(
        c * rho * c.dag() - (c.dag() * c * rho + rho * c.dag() * c) / 2 for c in model.c_ops
    )
    assert np.allclose(found.full(), expected(rho).full())
    start = {"Z": ([0], 0), "X": ([1], 1), "ZZ": ([2, 3], -1), "ZY": ([4, 5], -1)}
    for word, (sites, value) in start.items():
        assert qutip.expect(embed(word, sites, 6), model.rho0) == pytest.approx(value)


@pytest.mark.parametrize(
    "lattice",
    [
        {"kind": "kagome", "shape": [3, 3], "periodic": True},
        {"shape": [3, 3, 3]},
        {"shape": [5, 5]},
        {"shape": [25], "bonds": [[k, (k + 7) % 25] for k in range(25)]},
    ],
    ids=["named", "cube", "plane", "graph"],
)
def test_a_patch_is_connected_and_holds_the_only_bath(lattice):
    small = copy_of(ring(lattice=lattice, jumps=[{"op": "-", "rate": 2, "sites": [17]}]))
    assert small.size == 6
    assert np.isfinite(small.lattice.hops()).all()
    assert [jump.rate for jump in small.jumps] == [[2]]
    assert small.hamiltonian[0].sites == list(map(list, small.lattice.pairs()))
