"""Small Pulser sequences, one for each kind of channel, on registers without symmetry."""

import numpy as np
import pulser
import qutip
from pulser import Pulse
from pulser.backend import StateResult
from pulser.waveforms import (
    BlackmanWaveform,
    CompositeWaveform,
    ConstantWaveform,
    InterpolatedWaveform,
    RampWaveform,
)
from pulser_simulation import QutipBackendV2, QutipConfig, QutipEmulator

# The names are out of order, so that sorting them would show.
PLACES = {"c": (0, 0), "a": (8.5, 1), "b": (2, 9.5)}
SPREAD = {name: (3 * x, 2.5 * y) for name, (x, y) in PLACES.items()}


def declared(places=PLACES, device=pulser.MockDevice, **channels):
    kind = pulser.Register3D if len(next(iter(places.values()))) == 3 else pulser.Register
    sequence = pulser.Sequence(kind(places), device)
    for name, channel in channels.items():
        sequence.declare_channel(name, channel)
    return sequence


def driven(channel="rydberg_global", places=PLACES):
    sequence = declared(places, laser=channel)
    sequence.add(Pulse(RampWaveform(100, 2, 14), RampWaveform(100, -9, 5), 0.6), "laser")
    sequence.add(Pulse.ConstantPulse(80, 9, 7, 2.1), "laser")
    return sequence


def shaped():
    sequence = declared(laser="rydberg_global")
    detuning = InterpolatedWaveform(120, [-12, 4, -3, 15])
    sequence.add(Pulse(BlackmanWaveform(120, 1.8), detuning, 0.3, post_phase_shift=0.9), "laser")
    sequence.delay(40, "laser")
    sequence.phase_shift(-2.0, *PLACES, basis="ground-rydberg")
    steps = CompositeWaveform(ConstantWaveform(30, 5), RampWaveform(50, 16, 3))
    sequence.add(Pulse.ConstantDetuning(steps, -4, 0), "laser")
    return sequence


def local():
    sequence = declared(laser="rydberg_global", one="rydberg_local", two="rydberg_local")
    sequence.target("a", "one")
    sequence.target("c", "two")
    sequence.add(Pulse.ConstantPulse(200, 4, -2, 0.4), "laser")
    sequence.add(Pulse.ConstantPulse(70, 15, 6, 1.0), "one", "no-delay")
    sequence.add(Pulse.ConstantDetuning(BlackmanWaveform(60, 1.2), -8, 2.5), "two", "no-delay")
    sequence.target(["b", "c"], "one")
    sequence.add(Pulse.ConstantPulse(90, 11, -5, 4.0), "one", "no-delay")
    return sequence


def eom():
    sequence = declared({"b": (0, 0), "a": (6, 2)}, pulser.AnalogDevice, laser="rydberg_global")
    sequence.enable_eom_mode("laser", amp_on=12, detuning_on=2, optimal_detuning_off=-20)
    sequence.add_eom_pulse("laser", 80, 0.0)
    sequence.delay(40, "laser")
    sequence.add_eom_pulse("laser", 60, 1.2, correct_phase_drift=True)
    return sequence


def detuning_map():
    sequence = driven()
    weights = sequence.register.define_detuning_map({"c": 0.2, "a": 0.0, "b": 0.9})
    sequence.config_detuning_map(weights, "dmm_0")
    sequence.add_dmm_detuning(RampWaveform(150, -25, -6), "dmm_0")
    return sequence


def masked(channel="rydberg_global", places=PLACES):
    sequence = driven(channel, places)
    sequence.config_slm_mask(["a"])
    return sequence


def solid():
    return driven(places={"c": (0, 0, 0), "a": (8, 1, 3), "b": (2, 4, -8), "d": (-3, 8, 2)})


def xy():
    places = {name: (*point, 4.0 * k) for k, (name, point) in enumerate(SPREAD.items())}
    sequence = declared(places | {"d": (-7.0, -6.0, 2.0)})
    sequence.set_magnetic_field(10, -20, 15)
    sequence.declare_channel("laser", "mw_global")
    sequence.add(Pulse(RampWaveform(100, 8, 20), RampWaveform(100, -9, 5), 0.6), "laser")
    sequence.delay(60, "laser")
    return sequence


def emulated(sequence, noise, times, **options):
    """The density matrices of pulser-simulation. The last of `times` is the sequence's end."""
    if noise and noise.with_leakage:  # The newer backend cannot hold four levels.
        emulator = QutipEmulator.from_sequence(sequence, noise_model=noise, evaluation_times=times)
        return np.array([state.full() for state in emulator.run().states])
    parts = np.array(times) / times[-1]
    config = QutipConfig(
        noise_model=noise or pulser.NoiseModel(),
        observables=[StateResult(evaluation_times=parts)],
        **options,
    )
    states = [state.to_qobj() for state in QutipBackendV2(sequence, config=config).run().state]
    return np.array([(qutip.ket2dm(s) if s.isket else s).full() for s in states])
