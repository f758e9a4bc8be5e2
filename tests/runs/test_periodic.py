"""Envelopes that repeat, and the cycles that they lead to."""

import re

import numpy as np
import pytest
import qutip
from scipy.integrate import trapezoid
from support.margins import SEED, above, below
from support.oracle import SPINS, qutip_model, spin_operators
from support.running import QUIET, same_files, solve
from support.systems import CHEAP, CHEAP_SAMPLED, ring

import lightning_oqs as oqs
from lightning_oqs.errors import LimitReached
from lightning_oqs.physics.analysis.relaxation import slowest_time
from lightning_oqs.physics.generator.blocks import Generator
from lightning_oqs.physics.model.periods import period_of
from lightning_oqs.physics.sites.povm import Povm
from lightning_oqs.schema import read_spec
from lightning_oqs.stepping.control.convergence import History

SQUARE = {"shape": "square", "start": 0.1, "stop": 0.4, "period": 0.7}
SINE = {"shape": "sine", "omega": 3.0}
STEADY = {"task": "steady_state"}


def envelope(**keys):
    return oqs.Term(op="X", strength=1, envelope=keys).envelope


def pumped(period, duty=0.25):
    """An atom that decays, and is pumped for the first part of each period."""
    square = {"shape": "square", "start": 0, "stop": duty * period, "period": period}
    jumps = [{"op": "-", "rate": 1.0}, {"op": "+", "rate": 3.0, "envelope": square}]
    return ring(1, hamiltonian=[], jumps=jumps, initial="-z")


def pumped_cycle(times, period, duty=0.25):
    """Its ⟨Z⟩, which relaxes to ½ at the rate 4, and then to -1 at the rate 1."""
    on, off = np.exp(-4 * duty * period), np.exp(-(1 - duty) * period)
    first = (-1 + off * (1.5 - on / 2)) / (1 - on * off)
    rising = 0.5 + (first - 0.5) * np.exp(-4 * np.minimum(times, duty * period))
    return -1 + (rising + 1) * np.exp(-np.maximum(times - duty * period, 0))


def test_a_square_and_a_table_repeat_in_both_directions():
    square = envelope(**SQUARE)
    for cycles in (-3, 0, 1, 3, 1000):
        assert [square(t + 0.7 * cycles) for t in (0, 0.1, 0.3, 0.4, 0.6)] == [0, 1, 1, 0, 0]
    table = envelope(shape="table", times=[1, 2], values=[0, 4], period=3)
    assert [*map(table, (1.5, 3.5, 4, 4.5, -1.75))] == pytest.approx([2, 4, 0, 2, 1])


def test_steps_end_at_every_edge_of_a_train_of_short_pulses():
    train = {"shape": "square", "start": 0.3, "stop": 0.31, "period": 0.5}
    system = ring(1, hamiltonian=[{"op": "X", "strength": 20, "envelope": train}], jumps=[])
    result = oqs.evolve(oqs.System(**system), [-0.5, 1], trainer=QUIET)
    assert result.final["sz"].value == pytest.approx(np.cos(3 * 0.4), abs=0.005)


def test_the_period_is_the_least_common_one():
    def of(*envelopes):
        terms = [{"op": "X", "strength": 1, "envelope": one} for one in envelopes]
        return period_of(oqs.System(**ring(hamiltonian=terms)).drives())

    assert of() is None
    assert of(SINE, SINE | {"omega": -2}) == pytest.approx(2 * np.pi)
    assert of(SQUARE, SINE | {"omega": "2*pi/0.3"}) == pytest.approx(2.1)


def test_the_relaxation_time_follows_the_mean_rate():
    rare = {"op": "-", "rate": 1.0, "envelope": SQUARE | {"period": 30}}
    system = oqs.System(**ring(1, hamiltonian=[], jumps=[rare]))
    assert slowest_time(Generator(system, Povm("cube"))) == pytest.approx(200, rel=0.3)


@pytest.mark.parametrize("repeats_after", [2, 3])
def test_a_state_that_repeats_only_after_several_periods_is_not_converged(repeats_after):
    for amplitude in (0, 0.1):
        history, verdicts = History(), []
        for row in range(1, 60):
            value = 0.3 + amplitude * np.cos(2 * np.pi * row / repeats_after)
            history.append(float(row), np.array([value]), np.array([0.001]))
            verdicts.append(history.converged(1.0, 2.0, 0.002, np.ones(1), 1, period=1.0))
        assert any(verdicts) == (amplitude == 0)


@pytest.mark.statistical
@pytest.mark.parametrize("period", [1.0, pytest.param(12.0, marks=pytest.mark.slow)])
def test_a_pumped_atom_has_the_cycle_of_its_rate_equation(period):
    keys = {"seed": SEED, "trainer": QUIET, "exact": True}
    result = oqs.steady_state(oqs.System(**pumped(period)), **keys)
    cycle, fine = oqs.Result.load(result.folder).cycle(), np.linspace(0, period, 4001)
    mean = trapezoid(pumped_cycle(fine, period), fine) / period
    assert result.summary["converged"]
    assert cycle.times[[0, -1]] == pytest.approx([0, period])
    assert len(cycle.times) > 20
    below(np.abs(cycle.values["sz"] - pumped_cycle(cycle.times, period)).max(), 0.01, "cycle")
    below(abs(result.final["sz"].value - mean), 0.01, "mean")
    below(abs(result.final["sz"].value - mean), 4 * result.final["sz"].error, "error", margin=1)
    assert result.summary["exact"]["values"]["sz"][0] == pytest.approx(mean, abs=1e-4)
    assert result.times[-1] <= max(5 * period, 15)
    assert f"means over a period of {period:g}" in repr(result)


@pytest.mark.slow
@pytest.mark.statistical
def test_a_sampled_ring_under_a_sine_has_qutips_cycle():
    system, period = ring(), 2 * np.pi / SINE["omega"]
    hamiltonian, jumps, rho = qutip_model(system)
    system["hamiltonian"] = [*system["hamiltonian"], {"op": "X", "strength": 1, "envelope": SINE}]
    result = solve(system, **STEADY, accuracy=0.2, solver={"path": "sampled"})
    cycle, spins = result.cycle(), spin_operators(3)
    driven = [hamiltonian, [3 * spins[0], lambda t: np.sin(3 * t)]]
    solved = qutip.mesolve(
        driven, rho, [*range(20), *(10 * period + cycle.times)], jumps, e_ops=spins
    )
    for name, exact in zip(SPINS, np.array(solved.expect)[:, 20:], strict=True):
        below(np.abs(cycle.values[name] - exact).max(), 0.04, name)
        below(abs(result.final[name].value - trapezoid(exact, cycle.times) / period), 0.02, name)
    above(np.ptp(cycle.values["sy"]), 0.1, "it moves")
    assert result.summary["converged"]


def test_a_search_resumes_within_its_cycle_and_beyond_its_last_step():
    keys = {**STEADY, **CHEAP_SAMPLED, "steady": {"max_steps": 3}, "accuracy": 0.05}
    whole = solve(pumped(0.4), folder="whole", **keys)
    assert not whole.summary["converged"]
    with pytest.raises(LimitReached):
        solve(pumped(0.4), trainer={"max_epochs": whole.summary["steps"] - 5}, **keys)
    solve(pumped(0.4), resume="last", **keys)
    assert same_files("whole", "run")
    keys["steady"] = {"max_steps": whole.summary["steps"] + 1}
    longer = solve(pumped(0.4), resume="last", **keys)
    assert longer.times[-1] == pytest.approx(whole.times[-1] + 0.8)


def test_a_constant_system_has_no_cycle_and_a_periodic_one_no_stationary_correlation():
    result = solve(ring(1, hamiltonian=[]), **STEADY, steady={"max_steps": 1}, **CHEAP)
    with pytest.raises(oqs.InputError, match="cycle: this result is no steady state of a periodic"):
        result.cycle()
    with pytest.raises(oqs.InputError, match="after: under a periodic envelope"):
        oqs.two_time_correlation(oqs.System(**pumped(1)), [0, 1])


@pytest.mark.parametrize(
    ("envelopes", "keys", "message"),
    [
        ([SQUARE | {"period": 0.2}], {}, "period: 0.2 is shorter than the square"),
        ([SINE | {"period": 1}], {}, "a sine takes omega"),
        (
            [SQUARE | {"period": None}],
            STEADY,
            "hamiltonian[0].envelope: a steady state has constant",
        ),
        ([np.cos], STEADY, "or use a `sine`, or a `square` or `table` with a `period`"),
        ([SINE, SQUARE], STEADY, "hamiltonian[1].envelope: its period, 0.7, and that of"),
        (
            [SINE],
            STEADY | {"steady": {"method": "variational"}},
            "variational needs constant terms",
        ),
        ([SQUARE], {"time": {"end": 1e7}}, "period: 0.7 repeats 14285716 times"),
    ],
)
def test_bad_periods_are_refused_by_name(envelopes, keys, message):
    terms = [{"op": "X", "strength": 1, "envelope": one} for one in envelopes]
    with pytest.raises(oqs.InputError, match=re.escape(message)):
        oqs.TimeStep(read_spec(oqs.Config, {"system": ring(hamiltonian=terms), **keys}))
