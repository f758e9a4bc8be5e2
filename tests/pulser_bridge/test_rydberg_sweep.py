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
    curves, (counts,) = EXAMPLE["main"]([*ROW, "--only", "oqs"])["lightning-oqs"]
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
    read = np.array([[0.98, 0.005], [0.02, 0.995]])  # From r and g to the bits 1 and 0.
    expected = np.kron(np.kron(read, read), read) @ chances[-1]
    found = [counts[f"{7 - index:03b}"] / counts.total() for index in range(8)]
    below(np.abs(found - expected).sum() / 2, 0.03, "bitstrings")
    assert Path("checkpoints/rydberg_sweep_1x3/rydberg_sweep.png").exists()
    printed = capsys.readouterr().out.splitlines()[-3:]
    again = EXAMPLE["main"]([*ROW, "--only", "oqs"])["lightning-oqs"]
    assert capsys.readouterr().out.splitlines()[-3:] == printed
    np.testing.assert_array_equal(again.curves["zz_1"], curves["zz_1"])


def test_stored_trajectories_give_the_correlation_of_their_mixture(capsys):
    folder = Path("checkpoints/rydberg_sweep_1x3")
    folder /= "_".join(["emu_mps", *map(str, [*EXAMPLE["EMU_MPS"].values(), 500])])
    folder.mkdir(parents=True)
    # Each trajectory is one of the two chequerboards, and has no connected correlation itself.
    for seed in range(10):
        n = np.array([1, 0, 1] if seed % 2 else [0, 1, 0])
        nn, strings = np.tile(np.outer(n, n), (13, 1, 1)), ["".join(map(str, n))] * 500
        np.savez(folder / f"{seed}.npz", nn=nn, strings=strings, seconds=3.0)
    curves, _ = EXAMPLE["main"]([*ROW, "--only", "emu-mps", "--trajectories", "10"])["emu-mps"]
    printed = capsys.readouterr().out
    assert "emu-mps: 30 s for 10 trajectories" in printed
    assert "010 in 0.500 ± 0.167 of the shots" in printed
    np.testing.assert_allclose(curves["zz_1"][0], -10 / 9)  # the unbiased covariance
    np.testing.assert_allclose(curves["staggered"], [[0] * 13, [1 / 3] * 13], atol=1e-12)
