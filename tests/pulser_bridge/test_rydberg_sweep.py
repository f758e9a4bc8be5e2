"""examples/rydberg_sweep.py, on a row of three atoms."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from support.margins import below
from support.running import ROOT
from support.sequences import emulated

EXAMPLE = runpy.run_path(str(ROOT / "examples/rydberg_sweep.py"))
ROW = ["1", "--columns", "3"]


@pytest.mark.slow
@pytest.mark.statistical
def test_the_run_follows_pulsers_emulator_and_resumes(capsys):
    curves = EXAMPLE["main"]([*ROW, "--only", "oqs"])["lightning-oqs"]
    states = emulated(EXAMPLE["sweep"](1, 3), EXAMPLE["NOISE"], EXAMPLE["TIMES"])
    chances, z = states.diagonal(0, 1, 2).real, 1 - 2 * np.array(list(np.ndindex(2, 2, 2)))
    means = chances @ z
    exact = {
        "excitation": (1 + means.mean(1)) / 2,
        "staggered": means @ [0.25, -0.5, 0.25],
        "zz_1": (chances @ (z[:, 1:] * z[:, :-1]) - means[:, 1:] * means[:, :-1]).mean(1),
    }
    for name, (values, _) in curves.items():
        below(np.abs(values - exact[name]).max(), 0.02, name)
    assert Path("checkpoints/rydberg_sweep_1x3/rydberg_sweep.png").exists()
    printed = capsys.readouterr().out.splitlines()[-2:]
    again = EXAMPLE["main"]([*ROW, "--only", "oqs"])["lightning-oqs"]
    assert capsys.readouterr().out.splitlines()[-2:] == printed
    np.testing.assert_array_equal(again["zz_1"], curves["zz_1"])


def test_stored_trajectories_give_the_correlation_of_their_mixture(capsys):
    folder = Path("checkpoints/rydberg_sweep_1x3")
    folder /= "_".join(["emu_mps", *map(str, EXAMPLE["EMU_MPS"].values())])
    folder.mkdir(parents=True)
    # Each trajectory is one of the two chequerboards, and has no connected correlation itself.
    for seed in range(10):
        n = np.array([1, 0, 1] if seed % 2 else [0, 1, 0])
        np.savez(folder / f"{seed}.npz", nn=np.tile(np.outer(n, n), (13, 1, 1)), seconds=3.0)
    curves = EXAMPLE["main"]([*ROW, "--only", "emu-mps", "--trajectories", "10"])["emu-mps"]
    assert "emu-mps: 30 s for 10 trajectories" in capsys.readouterr().out
    np.testing.assert_allclose(curves["zz_1"][0], -10 / 9)  # the unbiased covariance
    np.testing.assert_allclose(curves["staggered"], [[0] * 13, [1 / 3] * 13], atol=1e-12)
