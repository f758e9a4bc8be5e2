"""Errors that a run and its companion have in common, and the advice that each kind gets."""

import itertools

import numpy as np
import pytest
import qutip
from support.margins import above, below
from support.oracle import qutip_model, spin_operators
from support.running import run_of, solve
from support.systems import CHEAP_SAMPLED, plane, ring

import lightning_oqs as oqs

statistical = pytest.mark.statistical
SAMPLED = {"solver": {"path": "sampled"}}
INSTANT = {"end": 1e-3, "step": 1e-3}


@pytest.mark.slow
@statistical
def test_a_revival_that_the_network_loses_is_covered_by_a_warning_and_by_the_errors():
    terms = [{"op": "ZZ", "strength": -1.0}, {"op": "X", "strength": -0.3}]
    system = plane(3, 3, hamiltonian=terms, jumps=[], initial="+x")
    result = solve(system, time={"end": 1.5}, accuracy=0.03, companion=False, **SAMPLED)
    hamiltonian, _, rho = qutip_model(system)
    ket, sx = rho.eigenstates()[1][-1], spin_operators(9)[0]
    exact = qutip.sesolve(hamiltonian, ket, result.times, e_ops=[sx]).expect[0]
    misses = np.abs(result.values["sx"] - exact)
    above(misses.max(), 0.1, "miss")
    above(result.total_errors["sx"][-1], misses[-1] / 4, "error")
    since = float(result.warnings[0].split(",")[0].removeprefix("From time "))
    below(misses[result.times <= since].max(), 0.1, "unwarned")


@pytest.mark.slow
def test_the_lost_parity_of_a_ghz_state_is_within_its_error_and_no_remedy_is_promised():
    ket = np.zeros(64)
    ket[[0, -1]] = 0.5**0.5
    system = ring(6, hamiltonian=[], jumps=[], initial={"ket": ket.tolist()})
    parity = {"name": "parity", "op": "XXXXXX", "sites": [list(range(6))]}
    time = {"end": 1e-3, "outputs": [1e-3]}
    result = solve(system, time=time, observables=parity, companion=False, **SAMPLED)
    misses = np.abs(result.values["parity"] - 1)
    assert (misses < 1.1 * result.total_errors["parity"]).all()
    assert result.warnings[0].startswith("From time 0, parity may be off")
    assert "entangled initial state" in result.warnings[0]
    assert "accuracy" not in result.warnings[0]


@pytest.mark.slow
@statistical
def test_a_bell_pair_that_the_network_holds_brings_no_warning():
    system = ring(2, initial={"ket": [0.5**0.5, 0, 0, 0.5**0.5]})
    time, watch = {"end": 1e-3, "outputs": [1e-3]}, {"name": "xx", "op": "XX"}
    result = solve(system, time=time, observables=watch, companion=False, **SAMPLED)
    below(result.total_errors["xx"].max(), 0.025)
    assert not result.warnings


def test_sites_that_stand_still_against_their_equations_drift_though_their_mean_does_not():
    system = ring(2, hamiltonian=[{"op": "X", "strength": 1.0}], jumps=[], initial=["+z", "-z"])
    solver = {"path": "sampled", "iterations": 2, "learning_rate": 1e-9}
    watch = {"name": "y", "op": "Y", "each": True}
    result = solve(
        system, time={"end": 0.1, "step": 0.02}, observables=watch, solver=solver, companion=False
    )
    assert result.total_errors["y_0"][-1] == pytest.approx(np.sin(0.2), abs=0.02)
    assert result.total_errors["sy"][-1] < 0.05


def warning_on(name, system, indicators, **settings):
    """Of a run of one short step, which starts with these indicators."""
    run = run_of(system, time={"end": 1e-3, "outputs": [1e-3]}, companion=False, **settings)
    vars(run.module.simulation.error_bars.audit.indicators).update(indicators)
    (warning,) = [text for text in run.fit().warnings if name in text.split(". ")[0]]
    return warning


@pytest.mark.parametrize(
    ("indicators", "accuracy", "advice"),
    [
        ({"unmeasured": 0.1}, 1, "sx may be off by about 0.1, and sy and sz by up to as much."),
        ({"misfit_sum": 0.4}, 1, "Run again with `accuracy: 4`."),
        ({"misfit_sum": 1.0}, 1, "No remedy is known"),
        ({"misfit_sum": 1.0}, 0.25, "Run again with `accuracy: 1`."),
    ],
)
def test_more_accuracy_is_advised_unless_the_network_has_lost_the_state(
    indicators, accuracy, advice
):
    assert advice in warning_on("sx", ring(2), indicators, accuracy=accuracy)


@pytest.mark.parametrize(
    ("watch", "error", "samples", "advice"),
    [
        (
            {"op": "ZZ", "sites": [[0, 1], [0, 7]], "each": True},
            0.5,
            500,
            "Run again with `network.window: all`.",
        ),
        ({"structure_factor": "XX", "k": [0]}, 0.5, 500, "set `network.window: all` first."),
        ({"op": "ZZZ", "sites": [[0, 1, 2]]}, 0, 50, "`solver.measurement_samples: 200`"),
    ],
)
def test_the_window_and_the_sampling_have_their_own_remedies(watch, error, samples, advice):
    solver = {"iterations": 2, "samples": 48, "measurement_samples": samples}
    settings = {"observables": {"name": "asked", **watch}, "network": {"window": 1}}
    assert advice in warning_on("asked", ring(14), {"unmeasured": error}, solver=solver, **settings)


def test_the_warning_level_of_a_large_value_is_relative():
    system = ring(hamiltonian=[{"op": "Z", "strength": 20.0}])
    run = run_of(system, time=INSTANT, observables={"name": "e", "energy": True}, **CHEAP_SAMPLED)
    run.module.simulation.error_bars.audit.indicators.unmeasured = 0.008
    result = run.fit()
    assert result.final["e"].value == pytest.approx(60, abs=1)
    assert 0.4 < result.final["e"].error < 1.5
    assert not result.warnings


@pytest.mark.slow
@statistical
def test_a_sweep_with_one_output_time_is_not_spoilt_by_fast_coherences():
    """Coherences of four atoms turn twice as fast as any one atom, and outrun the usual step."""
    times, top = [0, 0.1, 0.5, 0.6], 3 * np.pi

    def swept(op, values):
        return {
            "op": op,
            "strength": 1,
            "envelope": {"shape": "table", "times": times, "values": values},
        }

    hamiltonian = [
        {"op": "NN", "strength": 11.5, "power": 6},
        swept("X", [0, top / 2, top / 2, 0]),
        swept("N", [2 * top, 2 * top, -1.2 * top, -1.2 * top]),
    ]
    jumps = [{"op": "N", "rate": 0.44}]
    system = ring(lattice={"shape": [2, 3]}, hamiltonian=hamiltonian, jumps=jumps, initial="-z")
    time = {"end": 0.6, "outputs": [0.6]}
    state = solve(system, time=time, accuracy=0.3, companion=False, **SAMPLED).state()
    model = oqs.to_qutip(oqs.System(**system))
    exact = qutip.mesolve(model.H, model.rho0, np.linspace(0, 0.6, 61), model.c_ops).states[-1]
    pairs = [list(pair) for pair in itertools.combinations(range(6), 2)]
    below(max(qutip.tracedist(state.reduced(pair), exact.ptrace(pair)) for pair in pairs), 0.05)
