"""The example that finds the critical point of the XYZ model."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from support.running import ROOT

STUDY = runpy.run_path(ROOT / "examples/xyz_transition.py")


@pytest.mark.parametrize(
    ("curve", "power"), [("mean_field_order", 1), ("ising_order", 1.75), ("correlation_ratio", 1)]
)
def test_curves_that_obey_finite_size_scaling_cross_at_their_critical_point(curve, power):
    jy, scans = np.linspace(1, 1.24, 13), {}
    for length in (4, 6, 8):
        rise = 1 + np.tanh(2 * length * (jy - 1.083))
        columns = {"s_0": length**power * rise, "s_1": length**power + 0 * jy}
        columns["s_2"] = columns["s_1"]
        errors = {f"{name}_err": 0.01 * values for name, values in columns.items()}
        scans[length] = {"Jy": jy, **columns, **errors}
    value, error = STUDY["crossing"](scans, STUDY[curve], *scans)
    assert value == pytest.approx(1.083, abs=0.001)
    assert 0.001 < error < 0.004  # The slopes differ by 8, and the curves are known to 1.4 or 2%.
    for part in (jy < 1.065, jy > 1.09):
        cut = {length: {k: v[part] for k, v in scan.items()} for length, scan in scans.items()}
        assert STUDY["crossing"](cut, STUDY[curve], *cut) is None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(converged|may be off)")
def test_the_study_resumes_and_draws():
    cheap = {"solver": {"iterations": 4, "samples": 96, "measurement_samples": 64}}
    cheap |= {"steady": {"max_steps": 1}, "companion": False}
    assert not STUDY["main"](["--collect"])
    scans = STUDY["main"](["--sizes", "2", "3"], **cheap)
    for words in ([], ["--collect"]):
        again = STUDY["main"](["--sizes", "2", "3", *words], **cheap)
        assert again[3]["s_0_by_Jy"].tolist() == scans[3]["s_0_by_Jy"].tolist()
    assert Path("checkpoints/xyz_transition/xyz_transition.png").exists()
