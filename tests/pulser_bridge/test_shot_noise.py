"""Pulser's shot-to-shot noise as random parameters, against the shots of Pulser's own emulator."""

import numpy as np
import pulser
import pytest
import qutip
import torch
from pulser import NoiseModel, Pulse
from pulser_simulation import QutipEmulator
from scipy.stats import ks_2samp
from support import sequences
from support.sequences import SPREAD, declared, driven

import lightning_oqs as oqs

pytestmark = pytest.mark.filterwarnings("ignore:.*(deprecated|is not used by any active noise)")

SPECTRUM = {"detuning_hf_omegas": [5, 20, 45], "detuning_hf_psd": [9, 0.5, 0.2]}
DEPOLARISED = {"state_prep_error": 0.4, "depolarizing_rate": 2}
NOISES = {
    "Doppler": (sequences.shaped, {"temperature": 5000}),
    "amplitude": (driven, {"amp_sigma": 0.3}),
    "waist": (sequences.solid, {"laser_waist": 9}),
    "detuning": (sequences.shaped, {"detuning_sigma": 4}),
    "spectrum": (sequences.shaped, SPECTRUM),
    "detuning map": (sequences.detuning_map, {"dmm_sigma": 0.3}),
    "missing": (driven, {"state_prep_error": 0.4}),
    "missing and depolarised": (driven, DEPOLARISED),
    "missing in XY mode": (lambda: driven("mw_global", SPREAD), {"state_prep_error": 0.4}),
    "all": (driven, {"temperature": 900, "amp_sigma": 0.2, "laser_waist": 15, **DEPOLARISED}),
}


def emulator_of(sequence, noise, shots):
    np.random.seed(1)  # noqa: NPY002 (Pulser draws from NumPy's global generator.)
    return QutipEmulator.from_sequence(sequence, noise_model=noise, n_trajectories=shots)


def values_of(shot, names):
    """What Pulser has drawn for one shot, by the names of our parameters."""
    channels, atoms = list(shot.amp_fluctuations), list(shot.bad_atoms)
    found = {"doppler": [shot.doppler_detune[atom] for atom in atoms]}
    found["present"] = [1 - shot.bad_atoms[atom] for atom in atoms]
    for k, channel in enumerate(channels):
        found[f"amplitude_{k}"] = shot.amp_fluctuations[channel]
        found[f"detuning_{k}"] = shot.det_fluctuations[channel]
        found[f"map_{k}"] = shot.dmm_det_fluctuation[channel]
        for band, phase in enumerate(np.atleast_1d(shot.det_phases[channel]), 1):
            found[f"phase_{k}_{band}"] = (phase + np.pi) % (2 * np.pi) - np.pi
    return {name: found[name] for name in names}


@pytest.mark.parametrize("name", NOISES)
def test_a_member_has_the_state_of_pulsers_shot(name):
    make, keys = NOISES[name]
    sequence, noise = make(), NoiseModel(**keys)
    sequence.delay(20, "laser")
    system, emulator = oqs.from_pulser(sequence, noise), emulator_of(sequence, noise, 3)
    times, options = [0, sequence.get_duration() / 1000], {"max_step": 0.002}
    quiet = oqs.to_qutip(oqs.from_pulser(sequence))
    effects = []
    for theirs, _ in emulator._hamiltonians:
        ours = oqs.to_qutip(system.at(**values_of(theirs.noise_trajectory, system.parameters)))
        models = (theirs._hamiltonian, theirs._collapse_ops), ours[:2], (quiet.H, ours.c_ops)
        expected, found, without = (
            qutip.mesolve(h, ours.rho0, times, jumps, options=options).states[-1]
            for h, jumps in models
        )
        assert qutip.tracedist(found, expected) < 1e-3
        effects.append(qutip.tracedist(without, expected))
    assert max(effects) > 0.03


def test_the_parameters_have_pulsers_distributions():
    keys = {"temperature": 50, "amp_sigma": 0.2, "detuning_sigma": 3, "dmm_sigma": 0.1}
    sequence, noise = sequences.detuning_map(), NoiseModel(state_prep_error=0.3, **keys, **SPECTRUM)
    family = oqs.from_pulser(sequence, noise).family()
    shots = emulator_of(sequence, noise, 1500)._hamiltonian_data.noise_trajectories
    draws = family.draw(1500, torch.Generator().manual_seed(0)).double().numpy()
    ours, theirs = [*map(family.named, draws)], [values_of(s, family.varying) for s, _ in shots]
    assert len(family.varying) == 7
    for name in family.varying:
        first, second = (np.ravel([one[name] for one in rows]) for rows in (ours, theirs))
        assert ks_2samp(first, second, method="asymp").statistic < 0.07, name


def test_each_channel_has_noise_of_its_own():
    system = oqs.from_pulser(sequences.local(), NoiseModel(amp_sigma=0.1, temperature=50))
    assert set(system.parameters) == {"amplitude_0", "amplitude_1", "amplitude_2", "doppler"}
    assert oqs.System(**system.model_dump()) == system


@pytest.mark.slow
def test_a_noisy_pi_pulse_misses_by_its_closed_form(tmp_path):
    sequence = declared({"a": (0, 0)}, laser="rydberg_global")
    sequence.add(Pulse.ConstantPulse(500, 2 * np.pi, 0, 0), "laser")
    system = oqs.from_pulser(sequence, pulser.NoiseModel(amp_sigma=0.15))
    result = oqs.evolve(system, [0.5], {"name": "n", "op": "N"}, accuracy=0.3, folder=tmp_path)
    expected = (1 + np.exp(-((0.15 * np.pi) ** 2) / 2)) / 2
    assert result.final["n"].value == pytest.approx(expected, abs=0.015)


@pytest.mark.slow
def test_one_run_gives_the_mean_over_pulsers_shots(tmp_path):
    sequence = driven(places={"b": (0, 0), "a": (9, 1)})
    noise = NoiseModel(temperature=20_000, amp_sigma=0.2, laser_waist=15, state_prep_error=0.2)
    system, end = oqs.from_pulser(sequence, noise), sequence.get_duration() / 1000
    start, up = qutip.basis([2, 2], [1, 1]), qutip.num(2) * -1 + 1
    operators = [up & qutip.qeye(2), qutip.qeye(2) & up, up & up]
    shots = [
        qutip.sesolve(shot._hamiltonian, start, [0, end], e_ops=operators).expect
        for shot, _ in emulator_of(sequence, noise, 600)._hamiltonians
    ]
    observables = [{"name": "n", "op": "N", "each": True}, {"name": "nn", "op": "NN"}]
    final = oqs.evolve(system, [end], observables, accuracy=0.3, folder=tmp_path).final
    found = [final[name].value for name in ("n_0", "n_1", "nn")]
    np.testing.assert_allclose(found, np.mean(shots, 0)[:, -1], atol=0.04)
