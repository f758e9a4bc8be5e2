"""Whole runs against QuTiP and closed forms."""

import numpy as np
import pytest
import qutip
import torch
from support import (
    CHEAP,
    CHEAP_SAMPLED,
    SPINS,
    embed,
    job_of,
    miss,
    plane,
    qutip_model,
    random_system,
    ring,
    rows,
    solve,
)

from lightning_oqs import RunError
from lightning_oqs.estimators.flow import FastFlow

OPEN = {"shape": [4]}
KINDS = {
    "neel_pumped_dephased": ring(
        lattice=OPEN,
        hamiltonian=[{"op": "XY", "strength": 0.7}, {"op": "Y", "strength": 0.4}],
        jumps=[{"op": "+", "rate": 2.0, "sites": [0]}, {"op": "Z", "rate": 0.3}],
        initial=["+z", "-z"] * 2,
    ),
    "all_down_pair_jumps": plane(
        2, 2, jumps=[{"op": "+-", "rate": 0.6}, {"op": "+", "rate": 0.5}], initial="-z"
    ),
    "three_site_terms": random_system(3, 4),
    "closed": ring(3, jumps=[], initial="-y"),
}
SAMPLED = {"path": "sampled", "samples": 600}


@pytest.mark.parametrize("solver", [{}, SAMPLED], ids=["table", "sampled"])
@pytest.mark.parametrize("kind", KINDS)
def test_curves_follow_qutip(kind, solver):
    result = solve(KINDS[kind], time={"end": 0.8, "outputs": [0.8]}, solver=solver)
    assert miss(result, *qutip_model(KINDS[kind])) < (0.012 if solver else 0.004)
    assert result.times[-1] == 0.8
    assert not result.warnings


@pytest.mark.parametrize("solver", [{}, {"path": "sampled"}], ids=["table", "sampled"])
@pytest.mark.parametrize(("povm", "initial"), [("tetrahedral", "-z"), ("pauli4", "-x")])
def test_an_impossible_outcome_comes_to_life(povm, initial, solver):
    system = ring(lattice={"shape": [3]}, jumps=[{"op": "+", "rate": 1.0}], initial=initial)
    result = solve(system, time={"end": 0.3, "outputs": [0.3]}, solver={"povm": povm, **solver})
    assert miss(result, *qutip_model(system)) < 0.02


@pytest.mark.parametrize("solver", [{}, SAMPLED], ids=["table", "sampled"])
@pytest.mark.parametrize("network", [{"layers": 2}, {"strings": 1}, {"strings": 4}], ids=str)
def test_deep_networks_and_strings_follow_qutip(network, solver):
    system = plane(2, 2, initial=["+z", "-y", "+x", "+z"] if network.get("strings") == 1 else "+z")
    settings = {"network": {"width": 16, **network}, "solver": {"iterations": 40, **solver}}
    result = solve(system, time={"end": 0.2, "outputs": [0.2]}, **settings)
    assert miss(result, *qutip_model(system)) < 0.015


@pytest.mark.parametrize("path", ["table", "sampled"])
def test_the_papers_solver_follows_qutip(path):
    solver = {"method": "paper", "samples": 200, "path": path}
    result = solve(ring(2), time={"end": 0.15, "step": 0.05}, solver=solver)
    assert miss(result, *qutip_model(ring(2))) < 0.02
    assert 0 < result.loss[1:].max() < 0.03


@pytest.mark.parametrize("solver", [{}, SAMPLED], ids=["table", "sampled"])
def test_singlets_decay_as_in_qutip(solver):
    hamiltonian, jumps, _ = qutip_model(ring(lattice=OPEN))
    watch = [{"name": "zz", "op": "ZZ", "sites": [[0, 1]]}]
    result = solve(
        ring(lattice=OPEN, initial="singlet"),
        time={"end": 0.4, "outputs": [0.4]},
        observables=watch,
        solver=solver,
    )
    assert result.values["zz"][0] == pytest.approx(-1, abs=0.03)
    assert (
        miss(result, hamiltonian, jumps, qutip.tensor([qutip.singlet_state().proj()] * 2)) < 0.012
    )


@pytest.mark.parametrize("solver", [{}, SAMPLED], ids=["table", "sampled"])
def test_a_narrow_pulse_and_a_switched_rate_are_not_stepped_over(solver):
    kick = {
        "op": "X",
        "strength": 40,
        "envelope": {"shape": "gaussian", "center": 0.337, "width": 0.01},
    }
    jump = {"op": "-", "rate": 2, "envelope": {"shape": "square", "start": 0.61, "stop": 0.83}}
    system = ring(1, hamiltonian=[kick], jumps=[jump])
    result = solve(
        system,
        time={"end": 1, "outputs": [1]},
        network={"width": 16},
        solver=solver,
    )
    angle, left = 2 * 40 * 0.01 * np.sqrt(2 * np.pi), np.exp(-2 * 0.22)
    assert result.final["sz"].value == pytest.approx((np.cos(angle) + 1) * left - 1, abs=0.01)
    assert result.final["sy"].value == pytest.approx(-np.sin(angle) * left**0.5, abs=0.01)


def test_sigma_y_has_qutips_sign_and_every_rate_counts():
    jumps = [{"op": "-", "rate": 0.5}, {"op": "+", "rate": 0.2}, {"op": "Z", "rate": 0.1}]
    system = ring(1, hamiltonian=[{"op": "Z", "strength": 1}], jumps=jumps, initial="+x")
    result = solve(system, time={"end": 1}, solver={"iterations": 40})
    t = result.times
    assert np.allclose(result.values["sy"], np.sin(2 * t) * np.exp(-0.55 * t), atol=3e-3)
    assert np.allclose(result.values["sz"], -3 / 7 * (1 - np.exp(-0.7 * t)), atol=3e-3)
    assert result.state().to_qobj().tr() == pytest.approx(1)
    assert qutip.expect(embed("Y", [0], 1), result.state().to_qobj()) == pytest.approx(
        result.values["sy"][-1]
    )


def test_a_long_chain_of_commuting_terms_follows_a_short_one():
    terms = [{"op": "ZZ", "strength": 0.5}, {"op": "Z", "strength": 1.0}]
    settings = {"time": {"end": 0.3, "outputs": [0.3]}, "accuracy": 0.25, "network": {"width": 16}}
    result = solve(ring(30, hamiltonian=terms, initial="+x"), **settings)
    assert miss(result, *qutip_model(ring(3, hamiltonian=terms, initial="+x"))) < 0.01
    assert result.errors["sx"][-1] > 0


def test_the_seam_of_a_long_ring_is_like_the_rest_of_it():
    job = job_of(ring(28), time={"end": 0.3, "outputs": [0.3]}, accuracy=0.3)
    assert miss(job.run(), *qutip_model(ring(7))) < 0.012
    state = job.module.state.requires_grad_(False)
    samples = state.sample(2000, torch.Generator().manual_seed(0))
    gap = state.log_prob(samples) - state.log_prob(samples.roll(14, 1))
    assert gap.std() < 0.11


def test_a_few_huge_rates_do_not_spoil_a_step(monkeypatch):
    honest = FastFlow.forward

    def spiky(flow, state, samples):
        rates = honest(flow, state, samples)
        rates[200::100] -= 1e4  # The first samples are held out, and would reject the step.
        return rates

    monkeypatch.setattr(FastFlow, "forward", spiky)
    system = ring(lattice=OPEN)
    result = solve(system, time={"end": 0.3, "outputs": [0.3]}, solver=SAMPLED)
    assert miss(result, *qutip_model(system)) < 0.012


@pytest.mark.parametrize("settings", [CHEAP, CHEAP_SAMPLED], ids=["table", "sampled"])
def test_the_unit_of_time_does_not_matter(settings):
    def scaled(factor):
        terms = [{**term, "strength": factor * term["strength"]} for term in ring()["hamiltonian"]]
        system = ring(hamiltonian=terms, jumps=[{"op": "-", "rate": factor}])
        return solve(system, folder=str(factor), time={"end": 0.3 / factor}, **settings)

    slow, fast = scaled(1), scaled(100)
    assert np.allclose(slow.times, 100 * fast.times)
    assert all(np.allclose(slow.values[name], fast.values[name], atol=2e-3) for name in SPINS)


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
    assert np.allclose(result.values["sz"], 1, atol=0.02)


def test_a_step_that_diverges_is_retried_shorter_and_reported():
    result = solve(ring(), time={"end": 1.2, "step": 1.2}, solver=SAMPLED)
    assert result.times[1] < 1.2
    assert "time.step" in result.warnings[-1]


def test_a_run_that_cannot_go_on_stops_at_its_last_good_step():
    with pytest.raises(RunError, match="diverged"):
        solve(ring(), time={"end": 1}, solver={"iterations": 5, "learning_rate": 1e4})
    assert [row["time"] for row in rows()] == ["0.0"]


def test_a_network_too_weak_for_the_state_says_so():
    system = ring(6, jumps=[{"op": "-", "rate": 0.02}])
    result = solve(system, time={"end": 4}, network={"width": 8}, solver={"iterations": 10})
    assert miss(result, *qutip_model(system)) > 0.05
    assert "From time" in result.warnings[0]
    assert "accuracy" in result.warnings[0]


@pytest.mark.parametrize("path", ["table", "sampled"])
def test_an_error_in_a_conserved_magnetisation_is_never_forgotten(path):
    hopping = [{"op": word, "strength": 1.0} for word in ("XX", "YY")]
    system = ring(
        4, hamiltonian=hopping, jumps=[{"op": "Z", "rate": 2}], initial=["+z", "+z", "+z", "-z"]
    )
    result = solve(system, time={"end": 4}, accuracy=0.01, solver={"path": path, "iterations": 4})
    misses = np.abs(result.values["sz"] - result.values["sz"][0])
    assert misses.max() > 0.01
    assert (result.network_error >= misses - 1e-6).all()


def test_the_estimate_covers_the_revivals_of_a_small_closed_ring():
    terms = [{"op": "XX", "strength": 2}, {"op": "ZZ", "strength": 1}, {"op": "Z", "strength": 1}]
    system = ring(5, hamiltonian=terms, jumps=[], initial="-y")
    result = solve(system, time={"end": 3}, accuracy=0.3)
    assert 0.03 < miss(result, *qutip_model(system)) < 1.5 * result.network_error.max()
