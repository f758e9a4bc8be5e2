"""The printed result and its picture begin with what the user has asked for."""

import io
import sys
from dataclasses import replace

import numpy as np
import pytest
from support.running import ROOT, solve
from support.systems import CHEAP, ring

import lightning_oqs as oqs
from lightning_oqs.results.labels import column_labels
from lightning_oqs.results.plotting.plots import plot_in_parts

SPINS = [0.9, -0.7, 0.5, -0.3]
OBSERVABLES = [
    {"name": "z", "op": "Z", "each": True, "sites": [2, 0, 1, 3]},
    {"name": "bond", "op": "ZZ"},
    {"name": "s", "structure_factor": "ZZ", "k": ["pi", "-pi/2"]},
]


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    """A product state that does not move, in which every site has its own ⟨Z⟩."""
    system = ring(4, hamiltonian=[], jumps=[], initial=[{"bloch": [0, 0, z]} for z in SPINS])
    settings = {"time": {"end": 0.1, "step": 0.1}, "observables": OBSERVABLES, "exact": True}
    return solve(system, folder=tmp_path_factory.mktemp("chain"), **settings, **CHEAP)


def legend_of(panel):
    return [text.get_text() for text in panel.get_legend().get_texts()]


@pytest.mark.slow
def test_the_printed_result_leads_with_the_requested_columns_and_their_places(chain):
    lines = [line.strip() for line in repr(chain).splitlines()[1:11]]
    names = ["z_0", "z_1", "z_2", "z_3", "bond", "s_0", "s_1", "sx", "sy", "sz"]
    assert [line.split(" = ")[0] for line in lines] == names
    assert lines[0] == f"z_0 = {chain.final['z_0']}  at site 2"
    assert lines[6].endswith("at k = -π/2")


def test_a_result_prints_where_the_output_has_no_greek_letters(chain, monkeypatch):
    output = io.TextIOWrapper(io.BytesIO(), encoding="cp1252")
    monkeypatch.setattr(sys, "stdout", output)
    print(chain, flush=True)
    assert b"k = -pi/2" in output.buffer.getvalue()


@pytest.mark.parametrize(
    ("vector", "text"),
    [
        ([np.pi, -1e-17], "(π, 0)"),
        ([-4 * np.pi / 3, 2 * np.pi], "(-4π/3, 2π)"),
        ([2 * np.pi / 3**0.5, 3.14, np.pi / 11], "(3.628, 3.14, π/11)"),
        ([-np.pi], "-π"),
    ],
)
def test_a_wave_vector_is_a_fraction_of_pi_only_if_it_is_exactly_one(vector, text):
    axes = {"s": {"axis": "k", "columns": ["s_0"], "points": [vector]}}
    assert column_labels({"axes": axes}) == {"s_0": f"k = {text}"}


def test_the_picture_leads_with_the_profile_and_ends_with_the_site_averages(chain):
    for figure in (chain.plot(), plot_in_parts(chain)[0]):
        profile, bond, factor, _, _, averages, _ = figure.axes[:7]
        assert (profile.get_xlabel(), profile.get_ylabel()) == ("site", "z")
        for line in (profile.containers[-1].lines[0], profile.lines[-1]):  # Ours, and QuTiP's.
            assert line.get_xydata() == pytest.approx(np.c_[range(4), SPINS], abs=0.01)
        assert (bond.get_ylabel(), averages.get_ylabel()) == ("bond", "site average")
        assert legend_of(factor) == ["k = π", "k = -π/2", "QuTiP"]


def test_a_steady_state_is_drawn_with_its_steady_values_and_not_its_last_row(chain):
    final = {name: {"value": 0.25, "error": 0.125} for name in chain.values}
    steady = {"task": "steady_state", "converged": True, "observables": final}
    profile, bond, *_ = replace(chain, summary=chain.summary | steady).plot().axes
    ((line, _, (bars,)),) = profile.containers
    assert line.get_ydata().tolist() == [0.25] * 4
    assert bars.get_segments()[3].tolist() == [[3, 0.125], [3, 0.375]]
    assert "steady state" in legend_of(profile)
    assert legend_of(bond)[0] == "bond: +0.2500 ± 0.1250"


def test_stored_results_of_every_format_print_and_plot():
    for folder in sorted((ROOT / "tests/data").glob("format-*")):
        result = oqs.Result.load(folder)
        assert all(f"{name} = {value}" in repr(result) for name, value in result.final.items())
        assert "site average" in [panel.get_ylabel() for panel in result.plot().axes]
