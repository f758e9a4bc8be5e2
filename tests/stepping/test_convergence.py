"""When a search for a steady state ends, on curves whose limits are known."""

import numpy as np
import pytest

from lightning_oqs.stepping.control.convergence import History


@pytest.mark.parametrize("noise", [0, 3e-4])
@pytest.mark.parametrize(
    "curve",
    [
        lambda t: np.exp(-t),
        lambda t: np.exp(-2 * t) + 0.3 * np.exp(-t / 300),
        lambda t: np.exp(-t / 10) * np.cos(3 * t),
    ],
    ids=["plain", "hidden_slow_mode", "ringing"],
)
def test_convergence_is_declared_only_near_the_limit(curve, noise):
    """The rule is told only of a process that takes a time of 0.5."""
    history, random, time = History(), np.random.default_rng(0), 0.0
    while not (history.times and history.converged(1.0, 0.5, 0.002, np.ones(1), 1)):
        time += max(0.2, time / 200)
        history.append(time, np.array([curve(time) + noise * random.normal()]), np.array([noise]))
        assert time < 1e4
    assert abs(history.average(1.0)[0][0]) < 0.005


@pytest.mark.parametrize("seed", range(3))
def test_convergence_is_declared_though_many_sites_wander_within_the_tolerance(seed):
    history, random, time, sites = History(), np.random.default_rng(seed), 0.0, np.zeros(40)
    while not (history.times and history.converged(1.0, 1.0, 0.002, np.ones(40), asked=40)):
        time, sites = time + 0.1, 0.8 * sites + 4e-4 * random.normal(size=40)
        history.append(time, sites + 0.5 * np.exp(-time), np.full(40, 1e-4))
        assert time < 30
    assert np.abs(history.average(1.0)[0]).max() < 0.003


@pytest.mark.parametrize("seed", range(3))
def test_convergence_is_declared_soon_though_an_unasked_word_creeps(seed):
    """The curve is within 0.002 of its limit from time 13 on."""
    history, random, time = History(), np.random.default_rng(seed), 0.0
    while not (history.times and history.converged(0.8, 10.0, 0.002, np.ones(2), asked=1)):
        time += 0.1
        values = np.array([0.6 * np.exp(-0.44 * time), 0.0015 * time])
        history.append(time, values + 5e-4 * random.normal(size=2), np.full(2, 5e-4))
        assert time < 1.5 * 13
    assert abs(history.average(0.8)[0][0]) < 0.005


def test_noise_that_cancels_a_slow_drift_for_a_while_does_not_end_the_search():
    """A weak field fills a slow mode, as it does on 3 × 3 spins near the XYZ transition."""
    left = []
    for seed in range(7):
        history, random, time, noise = History(), np.random.default_rng(seed), 0.0, 0.0
        while not (history.times and history.converged(1.0, 2.0, 0.004, np.ones(1), 1)):
            time, noise = time + 0.1, (1 - 0.1 / 6) * noise + 0.0014 * random.normal()
            value = 0.08 * np.exp(-time / 6) + noise + 0.002 * random.normal()
            history.append(time, np.array([value]), np.array([0.002]))
            assert time < 60
        left.append(0.08 * np.exp(-time / 6))
    assert np.median(left) < 0.006


@pytest.mark.parametrize(
    ("misfit", "slope", "ends"), [(0.008, 1e-3, True), (1e-4, 1e-3, False), (1, 1e-2, False)]
)
def test_only_a_creep_below_the_misfit_and_near_the_tolerance_ends_the_search(misfit, slope, ends):
    history, verdicts = History(), []
    for time in np.arange(0, 20, 0.2):
        history.append(time, np.array([0.5 * np.exp(-time) - slope * time]), np.array([1e-4]))
        history.note_misfit(misfit)
        verdicts.append(history.converged(1.0, 1.0, 0.002, np.ones(1), 1))
    assert any(verdicts) == ends


@pytest.mark.parametrize(
    ("is_scan", "slope", "ends"), [(True, 1e-3, True), (False, 1e-3, False), (True, 1e-2, False)]
)
def test_a_scan_ends_though_one_point_creeps_far_below_the_tolerance(is_scan, slope, ends):
    history, slopes = History(), np.r_[np.zeros(20), slope]
    for time in np.arange(0, 20, 0.2):
        history.append(time, 0.5 * np.exp(-time) - slopes * time, np.full(21, 1e-4))
    assert history.converged(1.0, 1.0, 0.01, np.ones(21), 21, is_scan) == ends


def test_a_delayed_decay_without_noise_ends_soon_after_it_is_within_the_tolerance():
    """The middle of a chain that is driven at its ends starts to move late."""
    history, time = History(), 0.0
    while not (time > 4.5 and history.converged(0.5, 3.0, 0.002, np.ones(1), 1)):
        time += 0.1
        history.append(time, np.array([0.06 * min(1, np.exp(3 - time))]), np.array([1e-5]))
    assert history.average(0.5).values[0] < 0.002
    assert time < 1.6 * (3 + np.log(0.06 / 0.002))


def test_a_curve_that_jumps_through_its_limit_between_two_rows_ends_soon():
    history = History()
    for step in range(100):
        value = 0.5 * np.exp(-step / 10) * np.cos(np.pi * step / 2)
        history.append(step / 5, np.array([value]), np.array([1e-5]))
    assert history.converged(1.0, 2.0, 0.002, np.ones(1), 1)
