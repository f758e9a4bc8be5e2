"""The signs of error that need no companion."""

import numpy as np
import pytest
from support.dense import problem_of
from support.margins import SEED
from support.systems import ring

from lightning_oqs import System
from lightning_oqs.measuring.expectations import Estimates
from lightning_oqs.measuring.measurements import Measurements
from lightning_oqs.physics.observables.standard import ReducedStates
from lightning_oqs.stepping.errors import indicators
from lightning_oqs.stepping.errors.beyond_window import beyond_window
from lightning_oqs.stepping.errors.drifts import Drifts
from lightning_oqs.stepping.errors.gaps import Gaps
from lightning_oqs.stepping.errors.indicators import ErrorIndicators


def negativity(words):
    bonds = ReducedStates([(0, 1)] * (words.values.size // 16), System(**ring()).space)
    return indicators.negativity(bonds, Estimates(*map(np.ravel, words)))


def test_the_negativity_is_that_of_the_worst_bond_beyond_its_noise():
    words = np.tile(np.eye(16)[0], (20, 1))
    assert negativity(Estimates(words, 0 * words)) == 0
    words[7] = np.eye(4).ravel()  # XX = YY = ZZ = 1 has the eigenvalue -1/2.
    assert negativity(Estimates(words, 0 * words)) == pytest.approx(0.5)
    assert negativity(Estimates(words.mean(0), np.zeros(16))) == 0
    pure = np.outer([1, 0, 0, 1], [1, 0, 0, 1]).ravel()
    noisy = pure + np.random.default_rng(SEED).normal(0, 0.02, (200, 16))
    assert negativity(Estimates(noisy, 0 * noisy)) > 0.02
    assert negativity(Estimates(noisy, np.full_like(noisy, 0.02))) < 0.01


def test_an_unphysical_pair_raises_all_errors_and_a_drift_its_own():
    assert ErrorIndicators(negativity=0.5).least_errors(np.ones(4)) == pytest.approx([0.5] * 4)
    indicators = ErrorIndicators()
    indicators.add_step(np.array([0, -0.1, 0]), decay=0, relaxation=np.zeros(3))
    assert indicators.least_errors(np.ones(4)) == pytest.approx([0, 0.1, 0, 0])


def test_many_well_fitted_steps_raise_no_error_but_a_few_unfitted_ones_do():
    def error_after(steps, misfit, change, decay=0.0):
        indicators = ErrorIndicators()
        for _ in range(steps):
            indicators.add_step(np.zeros(3), decay, np.zeros(3))
            indicators.add_misfit(misfit, change)
        return indicators.errors_of_misfit(np.ones(1))[0]

    assert error_after(500, 0.001, 0.01) == error_after(100, 0.001, 0) == 0
    assert error_after(20, 0.04, 0.05) > 0.15
    assert error_after(20, 0.04, 0.05, decay=0.5) == 0


def test_a_curve_drifts_only_if_it_does_not_follow_its_velocity():
    """cos 3t in long, uneven steps: right, frozen, with noise, and with no known velocity."""
    random, drifts, drift_seen = np.random.default_rng(SEED), Drifts(), []
    errors, velocity_errors = np.array([0, 0, 0.01, 0]), np.array([0, 0, 0.05, np.inf])
    earlier, values = 0.0, np.ones(4)
    for time in np.cumsum([0, *random.uniform(0.2, 0.25, 30)]):
        before, values = values, np.cos(3 * time) + errors * random.normal(size=4)
        values[1] = 1
        speeds = np.array([1, 1, 1, 0]) * (-3 * np.sin(3 * time))
        speeds[2] += 0.05 * random.normal()
        moved, velocities = Estimates(values - before, errors), Estimates(speeds, velocity_errors)
        drifts.add_step(moved, velocities, time - earlier, decay=0, is_smooth=True)
        drift_seen.append(drifts.least_errors(errors))
        earlier = time
    assert np.max(drift_seen, axis=0) == pytest.approx([0, 1.85, 0, 0], abs=0.1)
    assert np.max(drift_seen, axis=0)[[0, 2, 3]].max() < 0.01


def test_a_gap_counts_for_its_family_and_for_later_but_not_within_the_noise():
    gaps, families, none = np.array([0.4, 0, 0, 0, 0]), list("aaaab"), np.zeros(5)
    zero, memory = Estimates(none, none), Gaps()
    found = memory.add(Estimates(gaps, none), zero, True, families, kept=1)
    assert found == pytest.approx([0.4, 0.2, 0.2, 0.2, 0])
    assert memory.add(zero, zero, True, families, kept=0.5) == pytest.approx(found / 2)
    assert not Gaps().add(Estimates(gaps, none + 0.4), zero, False, families, kept=1).any()


def test_pooled_gaps_are_in_the_unit_of_each_column():
    gaps, none = np.array([0.0, 0.6, 0.0, 0.0]), np.zeros(4)
    arguments = Estimates(gaps, none), Estimates(none, none), True, ["one"] * 4
    found = Gaps().add(*arguments, kept=1, units=np.array([1, 2, 1, 0.5]))
    assert found == pytest.approx([0.15, 0.6, 0.15, 0.075])


def test_observables_know_whether_their_pairs_lie_beyond_the_window():
    asked = [
        {"name": "c", "correlation": "ZZ"},
        {"name": "map", "correlation": "XX", "by": "pair"},
        {"name": "s", "structure_factor": "XX", "k": [0]},
        {"name": "far", "op": "XX", "sites": [[0, 7]]},
        {"name": "p", "purity": [0, 1, 7]},
    ]

    def found(window):
        problem = problem_of(ring(14), observables=asked, network={"window": window})
        measurements = Measurements(problem)
        flags = beyond_window(problem.plan.window.unseen, measurements.quantities).sum(0)
        return dict(zip(measurements.names, flags.tolist(), strict=True))

    expected = {
        "sx": 0,
        "c_2": 0,
        "c_3": 2,
        "map_0_13": 0,
        "map_0_3": 2,
        "s_0": 1,
        "far": 2,
        "p": 1,
    }
    assert expected.items() <= found(2).items()
    assert not any(found("all").values())
