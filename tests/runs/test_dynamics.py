"""Whole evolutions against QuTiP and closed forms."""

import numpy as np
import pytest
import qutip
import torch
from support.margins import SEED, above, below
from support.oracle import (
    assert_follows,
    bonds,
    embed,
    ising_closed_form,
    qutip_model,
)
from support.running import run_of, solve
from support.systems import plane, ring

from lightning_oqs.rates.short_range.token_estimator import TokenEstimator

pytestmark = pytest.mark.statistical

OPEN = {"shape": [4]}
STRONG = [
    {"op": "XX", "strength": 1.2},
    {"op": "ZZ", "strength": 0.8},
    {"op": "Y", "strength": 0.6},
]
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
    "three_site_terms": ring(
        4,
        hamiltonian=[
            {"op": "X", "strength": 0.6, "sites": [[2]]},
            {"op": "YY", "strength": 0.5, "sites": [[2, 0]]},
            {"op": "XX", "strength": 0.7, "sites": [[1, 0]]},
            {"op": "ZZX", "strength": 0.7, "sites": [[2, 3, 0]]},
        ],
        jumps=[
            {"op": "Y", "rate": 0.4, "sites": [[2]]},
            {"op": "Y", "rate": 0.5, "sites": [[0]]},
            {"op": "ZY", "rate": 0.8, "sites": [[1, 3]]},
            {"op": "Y+", "rate": 0.5, "sites": [[0, 3]]},
            {"op": "+Z-", "rate": 0.8, "sites": [[0, 2, 3]]},
        ],
        initial=["-x", "+z", "-y", "-z"],
    ),
    "closed": ring(3, jumps=[], initial="-y"),
}
END_AND_ACCURACY = {
    "neel_pumped_dephased": (0.8, 1),
    "all_down_pair_jumps": (0.6, 3),
    "three_site_terms": (0.8, 3),
    "closed": (0.5, 3),
}
SAMPLED = {"path": "sampled", "samples": 3000, "measurement_samples": 40_000}
DEEP = pytest.param({"layers": 2}, marks=pytest.mark.no_kernel)
BOTH_PATHS = pytest.mark.parametrize("solver", [{}, SAMPLED], ids=["table", "sampled"])
QUICK = "neel_pumped_dephased"  # The quick tier compares this one with QuTiP, on both paths.


def slow(value):
    return pytest.param(value, marks=pytest.mark.slow)


def until(end):
    return {"end": end, "outputs": [end]}


@BOTH_PATHS
@pytest.mark.parametrize("kind", [QUICK, *(slow(kind) for kind in KINDS if kind != QUICK)])
def test_curves_follow_qutip(kind, solver):
    end, accuracy = END_AND_ACCURACY[kind]
    if solver and not KINDS[kind]["jumps"]:
        solver = {**solver, "samples": 12_000}  # A pure state develops rare outcomes.
    result = solve(
        KINDS[kind], time=until(end), accuracy=accuracy, network={"width": 32}, solver=solver
    )
    assert_follows(result, KINDS[kind], 0.012 if solver else 0.004)
    assert result.times[-1] == end
    assert not result.warnings


@pytest.mark.slow
@BOTH_PATHS
@pytest.mark.parametrize(("povm", "initial"), [("tetrahedral", "-z"), ("pauli4", "-x")])
def test_an_impossible_outcome_comes_to_life(povm, initial, solver):
    pump = [{"op": "+", "rate": 1.0}]
    system = ring(lattice={"shape": [3]}, hamiltonian=STRONG, jumps=pump, initial=initial)
    effort = {"accuracy": 4 if solver else 1, "network": {"width": 16}}
    result = solve(system, time=until(0.3), solver={"povm": povm, **solver}, **effort)
    assert_follows(result, system, 0.02)


@pytest.mark.slow
@BOTH_PATHS
@pytest.mark.parametrize("network", [DEEP, {"strings": 1}, {"strings": 4}], ids=str)
def test_deep_networks_and_strings_follow_qutip(network, solver):
    system = plane(2, 2, initial=["+z", "-y", "+x", "+z"] if network.get("strings") == 1 else "+x")
    effort = {"samples": 900} if solver else {}
    settings = {
        "network": {"width": 16, **network},
        "solver": {"iterations": 40, **solver, **effort},
    }
    assert_follows(solve(system, time=until(0.2), **settings), system, 0.015)


@pytest.mark.no_kernel
@pytest.mark.parametrize("path", ["table", slow("sampled")])
def test_the_papers_solver_follows_qutip(path):
    system = ring(2, hamiltonian=STRONG, initial="+x")
    solver = {"method": "paper", "samples": 100, "learning_rate": 0.001, "path": path}
    result = solve(system, time={"end": 0.15, "step": 0.05}, solver=solver)
    assert_follows(result, system, 0.02)
    assert result.loss[1:].min() > 0
    below(result.loss.max(), 0.03, "loss")


@pytest.mark.slow
@BOTH_PATHS
def test_singlets_decay_as_in_qutip(solver):
    system = ring(lattice=OPEN, hamiltonian=STRONG)
    watch = [{"name": "zz", "op": "ZZ", "sites": [[0, 1]]}]
    singlets = {**system, "initial": "singlet"}
    result = solve(singlets, time=until(0.4), observables=watch, accuracy=0.5, solver=solver)
    below(abs(result.values["zz"][0] + 1), 0.03, "start")
    assert_follows(result, system, 0.012, qutip.tensor([qutip.singlet_state().proj()] * 2))


@pytest.mark.slow
@BOTH_PATHS
def test_a_narrow_pulse_and_a_switched_rate_are_not_stepped_over(solver):
    pulse = {"shape": "gaussian", "center": 0.337, "width": 0.01}
    kick = {"op": "X", "strength": 40, "envelope": pulse}
    jump = {"op": "-", "rate": 2, "envelope": {"shape": "square", "start": 0.61, "stop": 0.83}}
    system = ring(1, hamiltonian=[kick], jumps=[jump])
    effort = {"accuracy": 4 if solver else 1, "network": {"width": 16}, "companion": False}
    solver = solver and {**solver, "iterations": 60}
    final = solve(system, time=until(1), solver=solver, **effort).final
    angle, left = 2 * 40 * 0.01 * np.sqrt(2 * np.pi), np.exp(-2 * 0.22)
    below(abs(final["sz"].value - ((np.cos(angle) + 1) * left - 1)), 0.01, "sz")
    below(abs(final["sy"].value + np.sin(angle) * left**0.5), 0.01, "sy")


@pytest.mark.slow
def test_sigma_y_has_qutips_sign_and_every_rate_counts():
    jumps = [{"op": "-", "rate": 0.5}, {"op": "+", "rate": 0.2}, {"op": "Z", "rate": 0.1}]
    system = ring(1, hamiltonian=[{"op": "Z", "strength": 1}], jumps=jumps, initial="+x")
    result = solve(system, time={"end": 1}, solver={"iterations": 60})
    t, rho = result.times, result.state().to_qobj()
    below(np.abs(result.values["sy"] - np.sin(2 * t) * np.exp(-0.55 * t)).max(), 3e-3, "sy")
    below(np.abs(result.values["sz"] + 3 / 7 * (1 - np.exp(-0.7 * t))).max(), 3e-3, "sz")
    assert rho.tr() == pytest.approx(1)
    assert qutip.expect(embed("Y", [0], 1), rho) == pytest.approx(result.values["sy"][-1])


@pytest.mark.slow
def test_a_long_chain_of_commuting_terms_follows_a_short_one():
    terms = [{"op": "ZZ", "strength": 0.5}, {"op": "Z", "strength": 1.0}]
    solver = {"iterations": 120, "measurement_samples": 5000}
    settings = {"accuracy": 0.3, "network": {"width": 16}, "solver": solver}
    result = solve(ring(30, hamiltonian=terms, initial="+x"), time=until(0.15), **settings)
    assert_follows(result, ring(3, hamiltonian=terms, initial="+x"), 0.01)
    assert result.errors["sx"][-1] > 0


@pytest.mark.slow
def test_the_closing_bond_of_a_long_ring_is_like_the_rest_of_it():
    run = run_of(ring(28, initial="+x"), time=until(0.2), accuracy=1, network={"width": 24})
    assert_follows(run.fit(), ring(6, initial="+x"), 0.012)
    state = run.module.state.requires_grad_(False)
    samples = state.sample(2000, torch.Generator().manual_seed(SEED))
    below((state.log_prob(samples) - state.log_prob(samples.roll(14, 1))).std(), 0.11, "shift")


def ising_couplings(lattice, strengths):
    couplings = np.zeros([np.prod(lattice["shape"])] * 2)
    for (j, k), strength in zip(bonds(lattice), strengths, strict=True):
        couplings[j, k] = couplings[k, j] = strength
    return couplings


@pytest.mark.slow
def test_a_large_plane_follows_the_closed_form():
    lattice, strengths = {"shape": [6, 6], "periodic": True}, [0.9, -0.5] * 36
    terms = [{"op": "ZZ", "strength": strengths}, {"op": "Z", "strength": 1.0}]
    # Each kind of bond, in the middle of the reading order and where the torus closes.
    pairs = [[14, 20], [14, 15], [32, 2], [17, 12], [0, 21]]
    watch = [
        {"name": "y", "op": "Y", "each": True},
        {"name": "yz", "op": "YZ", "sites": pairs, "each": True},
    ]
    run = run_of(
        ring(lattice=lattice, hamiltonian=terms, initial="+x"),
        time=until(0.14),
        observables=watch,
        network={"width": 24},
        solver={"measurement_samples": 10_000},
    )
    result = run.fit()

    def misses(strengths=strengths, field=1.0, decay=1.0):
        couplings = ising_couplings(lattice, strengths)
        exact = [ising_closed_form(couplings, field, decay, time) for time in result.times]
        single, pair = (2 * np.array(part) for part in zip(*exact, strict=True))
        expected = {
            "mean": {"sx": single.real.mean(1), "sy": single.imag.mean(1)},
            "site": {f"y_{j}": single[:, j].imag for j in range(36)},
            "pair": {f"yz_{n}": pair[:, j, k].imag for n, (j, k) in enumerate(pairs)},
        }
        expected["mean"]["sz"] = np.expm1(-decay * result.times)
        return {
            kind: max(np.abs(result.values[name] - curve).max() for name, curve in curves.items())
            for kind, curves in expected.items()
        }

    limits = {"mean": 0.02, "site": 0.06, "pair": 0.08}
    for kind, found in misses().items():
        below(found, limits[kind], kind)
    above(misses(strengths=[-0.9, -0.5] * 36)["pair"], limits["pair"], "flipped bonds")
    above(misses(strengths=[0.9, 0.0] * 36)["pair"], limits["pair"], "dropped bonds", margin=1)
    above(misses(field=0.0)["site"], limits["site"], "dropped field")
    above(misses(decay=0.0)["mean"], limits["mean"], "dropped decay")


def test_the_closed_form_is_qutips():
    lattice, strengths = {"shape": [2, 2]}, [0.9, -0.5, 0.3, 0.7]
    terms = [
        {"op": "ZZ", "strength": strength, "sites": [bond]}
        for strength, bond in zip(strengths, bonds(lattice), strict=True)
    ]
    system = ring(lattice=lattice, hamiltonian=[*terms, {"op": "Z", "strength": 1}], initial="+x")
    hamiltonian, jumps, rho = qutip_model(system)
    rho = qutip.mesolve(hamiltonian, rho, [0, 0.6], jumps).final_state
    single, pair = ising_closed_form(ising_couplings(lattice, strengths), 1.0, 1.0, 0.6)
    assert single == pytest.approx([qutip.expect(embed("+", [j], 4), rho) for j in range(4)], 1e-4)
    exact = [qutip.expect(embed("+Z", [0, k], 4), rho) for k in (1, 2, 3)]
    assert pair[0, 1:] == pytest.approx(exact, 1e-4)


@pytest.mark.slow
def test_a_few_huge_rates_do_not_spoil_a_step(monkeypatch):
    honest = TokenEstimator.of_tokens

    def spiky(estimator, state, samples, unbiased):
        rates = honest(estimator, state, samples, unbiased)
        rates[::1000] -= 1e4  # One of them is held out, and must not reject the step.
        return rates

    monkeypatch.setattr(TokenEstimator, "of_tokens", spiky)
    system = ring(lattice=OPEN, initial="+x")
    assert_follows(solve(system, time=until(0.3), solver=SAMPLED), system, 0.012)


def test_a_kept_state_measures_as_it_did_and_starts_a_quench():
    result = solve(ring(), time={**until(0.3), "keep": [0.17]})
    state, row = result.state(0.17), result.times.tolist().index(0.17)
    assert state.measure()["sx"].value == result.values["sx"][row]
    other = ring(hamiltonian=[{"op": "Z", "strength": 2, "sites": [1]}])
    start = {"checkpoint": "run/checkpoints/time-0.17.ckpt"}
    quench = solve({**other, "initial": start}, folder="quench", time=until(0.3))
    hamiltonian, jumps, rho = qutip_model(ring())
    assert_follows(
        quench, other, 0.004, qutip.mesolve(hamiltonian, rho, [0, 0.17], jumps).final_state
    )
