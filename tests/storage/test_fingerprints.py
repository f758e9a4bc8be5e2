"""Recognising the envelopes that are Python functions."""

import math

import numpy as np
import pytest
from support.systems import ring

from lightning_oqs import Config
from lightning_oqs.equation import Model
from lightning_oqs.storage.fingerprints import changed_envelopes, fingerprints, missed_pulses
from lightning_oqs.storage.migrations import _fingerprints_of_6


def square(start, length, height=1.0):
    return lambda t: math.cos(t) + height * (start < t < start + length)


def driven(first, second=None, rate=None):
    hamiltonian = [
        {"op": "X", "strength": 1, "envelope": first},
        {"op": "Y", "strength": 1, "envelope": {"shape": "ramp", "start": 0, "stop": 0.4}},
        {"op": "Z", "strength": 1, "envelope": second or first},
    ]
    return ring(1, hamiltonian=hamiltonian, jumps=[{"op": "-", "rate": 1, "envelope": rate}])


def surveyed(system, end=1.0, outputs=()):
    config = Config(system=system, time={"end": end, "outputs": outputs})
    return config.system, Model.of(config).survey


def changes(stored, system):
    found = changed_envelopes(Config(system=system, time={"end": 1}).system, stored, 0.8)
    return [text.partition(":")[0] for text in found]


def test_every_change_in_the_past_is_noticed_and_named():
    pulse = square(0.3, 1e-7, 1e7)  # Only its output time reveals it.
    stored = fingerprints(*surveyed(driven(pulse, rate=math.exp), outputs=[0.3]), 0.8)
    others = {
        "lower": square(0.3, 1e-7, 0.999e7),
        "longer": square(0.3, 1.001e-7, 1e7),
        "one more": lambda t: pulse(t) + 0.001 * (0.51 < t < 0.51002),
        "fast and weak": lambda t: pulse(t) + 0.001 * math.sin(2**14 * math.pi * t),
    }
    for name, other in others.items():
        found = changes(stored, driven(pulse, other, math.exp))
        assert found == ["system.hamiltonian[2].envelope"], name
    assert changes(stored, driven(pulse, rate=math.cosh)) == ["system.jumps[0].envelope"]


def test_round_off_and_the_future_are_no_change():
    stored = fingerprints(*surveyed(driven(math.cos)), 0.8)
    assert not changes(stored, driven(square(0.81, 0.1), lambda t: float(np.float32(math.cos(t)))))


def test_the_phase_of_a_complex_envelope_counts():
    def rotating(omega):
        terms = [
            {"op": op, "strength": 1, "envelope": lambda t, sign=sign: np.exp(sign * omega * t)}
            for op, sign in (("+", 1j), ("-", -1j))
        ]
        return ring(1, hamiltonian=terms)

    assert len(changes(fingerprints(*surveyed(rotating(1)), 0.8), rotating(-1))) == 2


@pytest.mark.parametrize(("earlier_outputs", "count"), [([], 1), ([0.3], 0)])
def test_a_pulse_that_only_a_later_survey_finds_is_reported(earlier_outputs, count):
    system = driven(square(0.3, 1e-7, 1e7))
    stored = fingerprints(*surveyed(system, outputs=earlier_outputs), 0.8)
    assert len(list(missed_pulses(*surveyed(system, 1.7, [0.3]), stored, 0.8))) == count


def test_the_samples_of_format_6_still_recognise_a_function():
    system = Config(system=driven(math.cos, math.sin), time={"end": 1}).system
    times = np.linspace(0, 0.8, 17)
    samples = [[[term.envelope(t), 0.0] for t in times] for term in system.hamiltonian]
    stored = _fingerprints_of_6(system.model_dump(), samples, 0.0, 0.8)
    assert not changes(stored, driven(math.cos, math.sin))
    assert changes(stored, driven(math.cos)) == ["system.hamiltonian[2].envelope"]
