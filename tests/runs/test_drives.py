"""No pulse is stepped over, and a function that cannot be resolved is named."""

import numpy as np
import pytest
from support.margins import SEED, below
from support.running import QUIET, solve
from support.systems import ring

import lightning_oqs as oqs
from lightning_oqs.equation import Model

statistical = pytest.mark.statistical


def driven(envelope, strength=1.0, **changes):
    drive = {"op": "X", "strength": strength, "envelope": envelope}
    return ring(1, **{"hamiltonian": [drive], "jumps": [], **changes})


def ramsey(time):
    pulses = (start for start in (0, 2020) if start <= time <= start + 20)
    return sum(np.pi / 40 * np.sin(np.pi * (time - start) / 20) ** 2 for start in pulses)


def survey(envelope, **time):
    config = oqs.Config(system=driven(envelope), time={"end": 1, **time})
    return Model.of(config).survey


@pytest.mark.slow
@statistical
@pytest.mark.parametrize(
    ("times", "settings"),
    [
        ([0, 2040], {}),
        ([0, 2020, 2040], {"exact": True}),
        ([0, 2040], {"time": {"step": 680}}),
        ([0, 2040], {"solver": {"path": "sampled", "iterations": 40}, "companion": False}),
    ],
    ids=["ends", "starts", "fixed_step", "sampled"],
)
def test_two_short_pulses_far_apart_turn_a_spin_over(times, settings):
    result = oqs.evolve(oqs.System(**driven(ramsey)), times, seed=SEED, trainer=QUIET, **settings)
    below(abs(result.final["sz"].value + 1), 0.02)
    below(abs(result.final["sy"].value), 0.04)
    assert not result.warnings
    if "exact" in settings:
        assert result.summary["exact"]["values"]["sz"][-1] == pytest.approx(-1, abs=1e-4)


@pytest.mark.slow
@statistical
def test_a_fixed_step_is_cut_where_a_drive_needs_it_and_keeps_its_rows():
    drive = {"op": "X", "strength": 1, "envelope": {"shape": "sine", "omega": 10}}
    terms, decay = [{"op": "Z", "strength": 5}, drive], [{"op": "-", "rate": 0.1}]
    result = solve(ring(1, hamiltonian=terms, jumps=decay), time={"end": 3, "step": 0.5})
    found = [estimate.value for estimate in result.final.values()]
    below(np.abs(np.subtract(found, [-0.027, -0.081, -0.811])).max(), 0.01)
    assert {0.5, 1, 1.5, 2, 2.5, 3} <= set(result.times)


@pytest.mark.slow
@statistical
def test_a_train_of_kicks_too_weak_to_matter_one_by_one_adds_up():
    def kicks(time):
        return np.sin(np.pi * 16 * time) ** 20

    result = solve(driven(kicks, 0.1), time={"end": 1, "outputs": [1]}, accuracy=0.3)
    below(abs(result.final["sy"].value + np.sin(0.2 * 0.176197)), 0.01)


@pytest.mark.slow
def test_a_finely_sampled_table_takes_the_steps_of_its_function():
    times, cheap = np.linspace(0, 2, 2001), {"solver": {"iterations": 20}}
    table = {"shape": "table", "times": times, "values": np.sin(3 * times)}
    steps = [
        solve(driven(envelope), folder=name, time={"end": 2}, **cheap).summary["steps"]
        for name, envelope in (("table", table), ("function", lambda t: np.sin(3 * t)))
    ]
    assert steps[0] <= steps[1] + 2 < 40


@pytest.mark.parametrize("seed", range(3))
def test_the_jumps_of_a_function_are_found(seed):
    start, width = np.random.default_rng(seed).uniform([0.1, 1e-4], [0.8, 1e-2])
    found = survey(lambda t: np.cos(t) * (start < t < start + width))
    assert sorted(found.edges) == pytest.approx([start, start + width], abs=1e-13)
    assert not found.unresolved


def test_a_pulse_of_any_width_is_found_at_a_time_that_the_user_names():
    found = survey(lambda t: 0.3 <= t < 0.3 + 1e-9, outputs=[0.3])
    assert sorted(found.edges) == pytest.approx([0.3, 0.3 + 1e-9], abs=1e-13)


@pytest.mark.parametrize(
    ("envelope", "reason"),
    [
        (lambda t: 0.3 < t < 0.3 + 1e-9, "is 0 at all"),
        (lambda t: np.sin(1e7 * t), "changes faster"),
        (lambda t: t % 0.01 < 2e-6, "changes faster"),
    ],
)
def test_a_function_that_cannot_be_resolved_is_named(envelope, reason):
    assert reason in survey(envelope).unresolved["hamiltonian[0]"]


def test_a_doubt_about_a_function_reaches_the_warnings():
    result = solve(driven(lambda t: 0.3 < t < 0.3 + 1e-9, 1e9), time={"end": 1, "outputs": [1]})
    assert "system.hamiltonian[0].envelope is 0 at all" in result.warnings[0]
