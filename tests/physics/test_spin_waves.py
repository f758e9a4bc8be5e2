"""The time step of a polarised state."""

import numpy as np
import pytest
from support.running import solve
from support.systems import CHEAP_SAMPLED, plane

from lightning_oqs import System
from lightning_oqs.physics.analysis.spin_waves import SpinWaves

DOWN = np.outer([1, 0, 0, -1], [1, 0, 0, -1]).ravel()


def xyz(length, x=0.9, y=1.1, z=1.0, initial="-z"):
    terms = [{"op": op, "strength": j} for op, j in (("XX", x), ("YY", y), ("ZZ", z))]
    return plane(length, length, hamiltonian=terms, initial=initial)


def test_the_band_of_a_ferromagnet_is_8_times_2j_wide_and_that_of_an_ising_model_is_flat():
    def bandwidth(system, words):
        return SpinWaves(System(**system).drives(), 16).bandwidth(np.ones(2), words)

    assert bandwidth(xyz(4, 1, 1, 1), DOWN) == pytest.approx(16)
    assert bandwidth(xyz(4, 0, 0, 1), DOWN) == bandwidth(xyz(4), np.eye(16)[0]) == 0


def test_the_steps_of_a_ferromagnet_resolve_a_pair_of_its_fastest_waves():
    """The rule is unstable from 1.6 radians on. One spin's frequency alone would allow 2.5."""
    system = xyz(4, 1, 1, 1) | {"lattice": {"shape": [4], "periodic": True}}
    result = solve(system, time={"end": 1, "outputs": [1]}, companion=False, **CHEAP_SAMPLED)
    assert 1.1 < 16 * np.diff(result.times).max() < 1.6
