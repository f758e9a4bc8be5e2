"""`to_xarray`, `to_dataframe`, and how results and systems look in a notebook."""

import base64
import json
import re
import shutil
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import qutip
import xarray as xr
from support.running import QUIET, ROOT, solve
from support.systems import CHEAP, ring

import lightning_oqs as oqs

SPINS = np.array([0.9, -0.7, 0.5, -0.3, 0.1, 0.8])
OBSERVABLES = [
    {"name": "z", "op": "Z", "each": True},
    {"name": "some", "op": "Z", "each": True, "sites": [4, 1]},
    {"name": "bond", "op": "ZZ", "each": True},
    {"name": "c", "correlation": "ZZ"},
    {"name": "s", "structure_factor": "ZZ"},
    {"name": "peak", "structure_factor": "ZZ", "k": [["pi", "pi"], [0.3, 0]]},
    {"name": "d", "correlation": "ZZ", "by": "displacement"},
    {"name": "same", "correlation": "ZZ", "by": "pair"},
    {"name": "mixed", "correlation": "XZ", "by": "pair"},
]


def still(observables=OBSERVABLES, shape=(2, 3), folder="run"):
    """A product state that does not move, in which every site has its own ⟨Z⟩."""
    initial = [{"bloch": [0, 0, z]} for z in SPINS]
    system = ring(lattice={"shape": shape}, hamiltonian=[], jumps=[], initial=initial)
    time = {"end": 0.1, "step": 0.1}
    return solve(system, folder=folder, time=time, observables=observables, **CHEAP)


@pytest.fixture(scope="module")
def plane(tmp_path_factory):
    return still(folder=tmp_path_factory.mktemp("plane"))


@pytest.mark.slow
def test_each_value_stands_at_its_site_distance_or_wave_vector(plane):
    data = plane.to_xarray().sel(time=0)
    assert data.z.values == pytest.approx(SPINS, abs=1e-5)
    assert (data.site_x[4], data.site_y[4]) == (1, 1)
    assert data.some.dropna("site").site.values.tolist() == [1, 4]
    assert data.some.sel(site=4) == pytest.approx(SPINS[4], abs=1e-5)
    assert data.bond.sel(placement="1-4") == pytest.approx(SPINS[1] * SPINS[4], abs=1e-5)
    assert data.distance.values.tolist() == [1, 2, 3]
    assert np.diag(data.same) == pytest.approx(1 - SPINS**2, abs=1e-5)
    at_zero = (data.displacement_x == 0) & (data.displacement_y == 0)
    assert data.d[at_zero].item() == pytest.approx(np.mean(1 - SPINS**2), abs=1e-5)
    phases = np.outer(data.k_x, data.site_x) + np.outer(data.k_y, data.site_y)
    exact = (np.abs(np.exp(1j * phases) @ SPINS) ** 2 + np.sum(1 - SPINS**2)) / 6
    for name, count in (("s", len(plane.array("s").points)), ("peak", 2)):
        measured = data[name].notnull().values
        assert measured.sum() == count
        assert data[name].values[measured] == pytest.approx(exact[measured], abs=1e-4)


def test_no_column_and_no_error_is_lost_or_moved(plane):
    random = np.random.default_rng(0)
    marked = {
        field: {name: random.random(2) for name in plane.values}
        for field in ("values", "total_errors", "errors")
    }
    result = replace(plane, **marked)
    data, frame = result.to_xarray(), result.to_dataframe()
    assert frame.index.tolist() == data.time.values.tolist() == [0, 0.1]
    for ending, columns in zip(("", "_error", "_sampling_error"), marked.values(), strict=True):
        held = np.concatenate(
            [
                data[name + ending].values.ravel()
                for name in ["sx", "sy", "sz", *result.summary["axes"]]
            ]
        )
        assert set(held[~np.isnan(held)]) == set(np.ravel(list(columns.values())))
        assert all(frame[name + ending].tolist() == c.tolist() for name, c in columns.items())
        for i, j in ((1, 4), (4, 1)):
            pair = data.sel(site_i=i, site_j=j)
            assert (pair[f"mixed{ending}"] == columns[f"mixed_{i}_{j}"]).all()
            assert (pair[f"same{ending}"] == columns["same_1_4"]).all()


def test_the_dataset_survives_a_netcdf_file_with_its_warnings(plane):
    data = replace(plane, summary=plane.summary | {"warnings": ["one", "two"]}).to_xarray()
    data.to_netcdf("result.nc")
    xr.testing.assert_identical(xr.load_dataset("result.nc"), data)
    assert data.attrs["warnings"] == "one\ntwo"


def test_the_users_names_win_over_ours():
    result = still(
        [
            {"name": "k", "op": "Z", "sites": [0]},
            {"name": "k_error", "op": "Z", "sites": [1]},
            {"name": "k", "structure_factor": "ZZ", "k": ["pi", 0]},
            {"name": "site", "op": "Z", "each": True},
        ],
        shape=[6],
    )
    data, frame = result.to_xarray().sel(time=0), result.to_dataframe().loc[0]
    for found in (data, frame):
        assert [found["k"], found["k_error"]] == pytest.approx(SPINS[:2], abs=1e-5)
        assert found["k_error_"] == result.total_errors["k"][0]
    assert data["k_"].sel(k__=np.pi) == result.values["k_0"][0]
    assert data["site"].sel(site_=2) == pytest.approx(SPINS[2], abs=1e-5)


def test_a_steady_state_has_its_answer_beside_the_way_there():
    each = [{"name": "z", "op": "Z", "each": True}]
    result = solve(ring(2), task="steady_state", steady={"max_steps": 3}, observables=each, **CHEAP)
    data = result.to_xarray()
    assert (data.z.dims, data.z_steady.dims, data.converged) == (("time", "site"), ("site",), 0)
    assert (data.z_steady[1], data.z_steady_error[1]) == result.final["z_1"]
    assert set(result.to_dataframe().sz_steady) == {result.final["sz"].value}


def test_a_two_time_correlation_has_the_sites_of_its_later_operator():
    system = oqs.System(**ring(3, hamiltonian=[], jumps=[], initial=["-z", "+x", "+z"]))
    result = oqs.two_time_correlation(
        system, [0], ("Z", [2, 0]), ("Z", 2), after=0, trainer=QUIET, **CHEAP
    )
    found = result.to_xarray().correlation
    assert (found.site.values.tolist(), found.time.long_name) == ([0, 2], "delay")
    assert found.sel(site=2) == result.values["correlation_0"]
    assert result.array("correlation").final_errors.dtype == float
    assert "at site 2" in result._repr_html_()

    data = result.to_xarray()
    data["correlation"] = data.correlation + 0.5j
    for saved in (data, data[["correlation"]].sel(site=[2])):
        saved.to_netcdf("complex.nc")
        back = xr.load_dataset("complex.nc")
        xr.testing.assert_equal(back.correlation_re + 1j * back.correlation_im, saved.correlation)
        assert back.attrs["task"] == "two_time"


def test_stored_results_of_every_format_convert():
    for folder in sorted((ROOT / "tests/data").glob("format-*")):
        result = oqs.Result.load(folder)
        assert result.to_xarray().sz_error.values.tolist() == result.total_errors["sz"].tolist()
        assert result.to_dataframe().sz.tolist() == result.values["sz"].tolist()


def test_sites_that_were_stored_without_numbers_get_none(plane):
    shutil.copytree(plane.folder, "old")
    summary = json.loads(json.dumps(plane.summary))
    for name in ("z", "some"):
        del summary["axes"][name]["sites"]
    Path("old/result.json").write_text(json.dumps(summary))
    some = oqs.Result.load("old").to_xarray().some.sel(time=0).dropna("position")
    assert (some.position_x.values.tolist(), some.position_y.values.tolist()) == ([0, 1], [1, 1])
    assert some.values == pytest.approx(SPINS[[1, 4]], abs=1e-5)


def table_of(html):
    page = ElementTree.fromstring(f"<div>{re.sub('<img[^>]*>', '', html)}</div>")
    return [[cell.text for cell in row] for row in page.iter("tr")], "".join(page.itertext())


def test_a_result_shows_the_requested_observables_first_and_its_warnings(plane):
    warned = replace(plane, summary=plane.summary | {"warnings": ["<b> & more"]})
    rows, text = table_of(warned._repr_html_())
    names, cells = [row[0] for row in rows], {row[0]: row[1:] for row in rows}
    stems = dict.fromkeys(name.split("_")[0] for name in names)
    assert list(stems) == [*(o["name"] for o in OBSERVABLES), "sx", "sy", "sz"]
    assert len(rows) <= 27
    assert cells["peak_0"] == [str(plane.final["peak_0"]), "at k = (π, π)"]
    zone = plane.array("s").final
    assert cells["s"][0].startswith(f"{zone.min():+.4f} to {zone.max():+.4f}")
    assert "largest at k = (0, π)" in cells["s"][1]
    assert "Warning: <b> & more" in text


@pytest.mark.parametrize(
    "lattice", [{"shape": [1]}, {"shape": [2, 2, 2]}, {"positions": [[0, 0], [1, 0], [3, 1]]}]
)
def test_a_system_shows_its_terms_and_a_picture_of_its_sites(lattice):
    terms = [{"op": qutip.sigmax(), "strength": k, "envelope": np.cos} for k in range(1, 40)]
    html = oqs.System(**ring(lattice=lattice, hamiltonian=terms))._repr_html_()
    rows, text = table_of(html)
    assert "X, strength 2.0" in text
    assert len(rows) < 25
    assert rows[-1] == ["Start", "'+z'"]
    assert base64.b64decode(re.search('base64,([^"]*)', html)[1]).startswith(b"\x89PNG")
