"""Step control in whole runs."""

import numpy as np
import pytest
import torch
from support.margins import below
from support.oracle import SPINS
from support.running import (
    rows,
    solve,
)
from support.systems import CHEAP, CHEAP_SAMPLED, ring

from lightning_oqs import RunError
from lightning_oqs.solvers.regression.sampled import SampledSolver

pytestmark = pytest.mark.statistical


@pytest.mark.parametrize("settings", [CHEAP, CHEAP_SAMPLED], ids=["table", "sampled"])
def test_the_unit_of_time_does_not_matter(settings):
    def scaled(factor):
        terms = [{**term, "strength": factor * term["strength"]} for term in ring()["hamiltonian"]]
        system = ring(hamiltonian=terms, jumps=[{"op": "-", "rate": factor}])
        return solve(system, folder=str(factor), time={"end": 0.3 / factor}, **settings)

    slow, fast = scaled(1), scaled(100)
    assert np.allclose(slow.times, 100 * fast.times)
    below(max(np.abs(slow.values[name] - fast.values[name]).max() for name in SPINS), 2e-3)


def test_steps_grow_to_the_spacing_of_the_rows_once_the_curve_is_flat():
    result = solve(ring(2, jumps=[{"op": "-", "rate": 4}]), time={"end": 4}, **CHEAP)
    lengths = np.diff(result.times)
    assert lengths[0] < 0.1
    assert np.allclose(lengths[-10:], 0.2)


def test_jumps_of_rate_zero_are_no_jumps():
    for folder, jumps in (("none", None), ("zero", [{"op": "-", "rate": 0}])):
        solve(ring(jumps=jumps), folder=folder, time={"end": 0.2, "step": 0.1}, **CHEAP)
    assert rows("none") == rows("zero")


@pytest.mark.parametrize("settings", [CHEAP, CHEAP_SAMPLED], ids=["table", "sampled"])
def test_a_system_with_no_terms_stays_put(settings):
    result = solve(ring(hamiltonian=[], jumps=[]), time={"end": 5, "step": 2}, **settings)
    assert result.times.tolist() == [0, 2, 4, 5]
    below(np.abs(result.values["sz"] - 1).max(), 0.02)


def test_a_step_that_diverges_is_retried_shorter_and_reported():
    result = solve(ring(), time={"end": 1.2, "step": 1.2}, **CHEAP_SAMPLED)
    assert result.times[1] < 1.2
    assert "time.step" in result.warnings[-1]


def test_a_fit_that_spoils_the_network_is_made_again_more_gently(monkeypatch):
    report, attempts = SampledSolver.report, []

    def spoilt_once(solver):
        attempts.append((solver.step.start, solver.step.end, solver.learning_rate(solver.step, 0)))
        if len(attempts) == 3:
            with torch.no_grad():
                solver.state.network.start_in(torch.tensor([[0.3, 0.3, 0.2, 0.2]] * 3))
        return report(solver)

    monkeypatch.setattr(SampledSolver, "report", spoilt_once)
    system = ring(3, hamiltonian=[], jumps=[{"op": "-", "rate": 1}])
    settings = {"solver": {"path": "sampled", "iterations": 40}, "companion": False}
    result = solve(system, time={"end": 0.2, "step": 0.05}, **settings)
    first, again, later = attempts[2:]
    assert again == (*first[:2], first[2] / 2)
    assert later[2] == first[2]
    assert not result.warnings
    below(np.abs(result.values["sz"] - (2 * np.exp(-result.times) - 1)).max(), 0.02)


def test_a_run_that_cannot_go_on_stops_at_its_last_good_step():
    with pytest.raises(RunError, match="diverged"):
        solve(ring(), time={"end": 1}, solver={"iterations": 5, "learning_rate": 1e4})
    assert [row["time"] for row in rows()] == ["0.0"]


@pytest.mark.parametrize("limit", [{"max_steps": 3}, {"method": "variational", "iterations": 3}])
def test_a_search_that_is_cut_short_says_so(limit):
    result = solve(ring(), task="steady_state", steady=limit, **CHEAP)
    assert "not converged" in result.warnings[0]
    assert not result.summary["converged"]
