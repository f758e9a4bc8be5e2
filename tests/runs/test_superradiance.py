"""examples/superradiance.py, on two and on three atoms."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import qutip
from support.margins import below
from support.oracle import embed
from support.running import ROOT

from lightning_oqs import to_qutip

EXAMPLE = runpy.run_path(str(ROOT / "examples/superradiance.py"))


def exact_row(size):
    hamiltonian, jumps, rho = to_qutip(EXAMPLE["array"](1, size))
    states = qutip.mesolve(hamiltonian, rho, EXAMPLE["TIMES"], jumps).states

    def mean(word, *sites):
        return qutip.expect(embed(word, sites, size), states)

    bonds = [mean("ZZ", k, k + 1) - mean("Z", k) * mean("Z", k + 1) for k in range(size - 1)]
    return {
        "emission": np.real(qutip.expect(sum(c.dag() * c for c in jumps), states)) / size,
        "excitation": np.mean([(1 + mean("Z", k)) / 2 for k in range(size)], 0),
        "zz_1": np.mean(bonds, 0),
    }


def test_cumulants_are_exact_for_two_atoms():
    curves = EXAMPLE["solve_with_cumulants"](EXAMPLE["array"](1, 2))
    for name, exact in exact_row(2).items():
        np.testing.assert_allclose(curves[name], exact, atol=1e-4, err_msg=name)


@pytest.mark.statistical
def test_three_atoms_follow_qutip_and_so_do_cumulants_until_three_have_met():
    ours, cumulants = EXAMPLE["main"](["1", "--columns", "3"])
    for name, exact in exact_row(3).items():
        below(np.abs(ours[name][0] - exact).max(), 0.01, name)
        np.testing.assert_allclose(cumulants[name][:2], exact[:2], atol=2e-4, err_msg=name)
    assert Path("checkpoints/superradiance_1x3/superradiance.png").exists()
