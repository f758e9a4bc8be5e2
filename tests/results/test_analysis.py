"""Spectra and rates from curves whose closed forms are known."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from support.margins import below

import lightning_oqs as oqs
from lightning_oqs.studies.delays import plan_delays

POLES, WEIGHTS, LIMIT = np.array([0.5, 0.9 - 3j]), np.array([0.3, 0.2 + 0.1j]), 0.1 + 0.05j


def result_of(times, values, noise=0.0):
    errors, none = {"correlation": np.full(len(times), noise)}, np.zeros(len(times))
    random = np.random.default_rng(0)
    summary = {"task": "two_time", "limits": {"correlation": {"value": LIMIT, "error": 0}}}
    noisy = {"correlation": values + noise * random.normal(size=len(times))}
    return oqs.Result(times, noisy, errors, none, none, summary, Path(), total_errors=errors)


def correlation(times, noise=0.0):
    return result_of(times, LIMIT + np.exp(-np.outer(times, POLES)) @ WEIGHTS, noise)


def miss_of(spectrum):
    return np.abs(
        2 * (1 / np.add.outer(1j * spectrum.frequencies, POLES) @ WEIGHTS).real - spectrum.values
    )


def test_a_spectrum_has_its_lorentzians_at_any_spacing_of_the_delays():
    spectrum = oqs.spectrum(correlation(20 * np.linspace(0, 1, 150) ** 1.3))
    assert miss_of(spectrum).max() < 2e-4
    assert spectrum.errors.max() < 0.005
    assert spectrum.coherent == LIMIT


def test_the_errors_of_a_spectrum_hold_what_coarse_or_short_delays_lose():
    coarse = oqs.spectrum(correlation(np.linspace(0, 16, 21)), np.linspace(-3.9, 3.9, 27))
    with pytest.warns(UserWarning, match="Use longer delays"):
        short = oqs.spectrum(correlation(np.linspace(0, 3, 31)))
    for spectrum in (coarse, short):
        assert 0.02 < miss_of(spectrum).max() < 2 * spectrum.errors.max()
    with pytest.raises(oqs.InputError, match=r"frequencies: .* within ±3\.14"):
        oqs.spectrum(correlation(np.arange(9.0)), [5])


def checked_spectrum(lines, noise=0.002):
    """Of lines of half width 1, given as {ω: weight}, in a system with frequencies up to 200."""
    atom = oqs.System(
        lattice={"shape": [1]}, hamiltonian={"op": "N", "strength": 200}, initial="up"
    )
    plan = plan_delays(np.linspace(0, 8, 33), atom, 0.0, with_checks=True)
    curve = LIMIT + sum(w * np.exp((1j * omega - 1) * plan.values) for omega, w in lines.items())
    result = result_of(plan.values[~plan.is_check], curve[~plan.is_check], noise)
    between = result_of(plan.values[plan.is_check], curve[plan.is_check], noise)
    result.summary["between_delays"] = {
        "highest_frequency": plan.frequency,
        "times": between.times,
        "values": between.values,
        "errors": between.errors,
    }
    with warnings.catch_warnings(record=True, action="always") as said:
        spectrum = oqs.spectrum(result)
    exact = sum(2 * w / (1 + (spectrum.frequencies - omega) ** 2) for omega, w in lines.items())
    assert (np.abs(spectrum.values - exact) < 2 * spectrum.errors).all()
    return [str(warning.message) for warning in said]


@pytest.mark.parametrize("omega", [14, -22, 8 * np.pi, 16 * np.pi + 1, 40 * np.pi, -190])
def test_a_line_beyond_the_nyquist_frequency_is_noticed_beside_a_slow_one(omega):
    (said,) = checked_spectrum({1: 0.3, omega: 0.15})
    assert "Nyquist frequency, 12.6" in said


@pytest.mark.parametrize("noise", [0.0, 0.002, 0.03])
def test_a_fast_system_whose_correlation_is_slow_brings_no_warning(noise):
    assert not checked_spectrum({1: 0.3, -4: 0.15}, noise)


@pytest.mark.parametrize(
    ("curve", "rate"),
    [
        (lambda t: 0.2 + 0.5 * np.exp(-0.3 * t) - 0.7 * np.exp(-2 * t), 0.3),
        (lambda t: np.exp(-0.4 * t) * np.cos(2 * t) + np.exp(-1.5 * t), 0.4),
        (lambda t: LIMIT + np.exp(-np.outer(t, POLES)) @ WEIGHTS, 0.5),
    ],
    ids=["slow", "ringing", "complex"],
)
def test_the_slowest_rate_is_found_under_faster_ones(curve, rate):
    times = np.linspace(0, 10, 80)
    found, error = oqs.relaxation_rate(result_of(times, curve(times), 0.0005), "correlation")
    below(abs(found - rate), 8 * error)
    below(error, 0.3 * rate, "error")


def test_noise_has_no_rate():
    with pytest.raises(oqs.InputError, match="no decay beyond their errors"):
        oqs.relaxation_rate(result_of(np.arange(80.0), np.zeros(80), 0.01), "correlation")
