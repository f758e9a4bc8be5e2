"""Runs that go wrong on purpose, and must say so."""

import numpy as np
import pytest
from support.margins import above
from support.oracle import miss, qutip_model
from support.running import rows, solve
from support.systems import ring

pytestmark = pytest.mark.statistical


def test_a_network_too_weak_for_the_state_says_so():
    system = ring(6, jumps=[{"op": "-", "rate": 0.02}])
    result = solve(system, time={"end": 4}, network={"width": 8}, solver={"iterations": 6})
    above(miss(result, *qutip_model(system)), 0.05, "miss")
    above(result.network_error.max(), 0.03, "estimate")
    assert "From time" in result.warnings[0]
    assert "accuracy" in result.warnings[0]


@pytest.mark.parametrize("path", ["table", "sampled"])
def test_an_error_in_a_conserved_magnetisation_is_never_forgotten(path):
    hopping = [{"op": word, "strength": 1.0} for word in ("XX", "YY")]
    system = ring(
        4, hamiltonian=hopping, jumps=[{"op": "Z", "rate": 2}], initial=["+z", "+z", "+z", "-z"]
    )
    result = solve(system, time={"end": 4}, accuracy=0.01, solver={"path": path, "iterations": 2})
    misses = np.abs(result.values["sz"] - result.values["sz"][0])
    above(misses.max(), 0.01)
    assert (result.network_error >= misses - 1e-6).all()


def test_a_small_closed_ring_counts_its_revivals_in_the_estimate():
    terms = [{"op": "XX", "strength": 2}, {"op": "ZZ", "strength": 1}, {"op": "Z", "strength": 1}]
    system = ring(5, hamiltonian=terms, jumps=[], initial="-y")
    result = solve(system, time={"end": 3}, accuracy=0.2)
    above(miss(result, *qutip_model(system)), 0.03, "miss")
    above(result.network_error.max(), 0.03, "estimate")
    # Without jumps no misfit fades, and by the end the correlations have returned in full.
    residual = sum(float(row["misfit"]) for row in rows())
    drift = float(rows()[-1]["drift"])
    assert result.network_error[-1] == pytest.approx(np.hypot(2.5 * 0.1 * residual**0.83, drift))
