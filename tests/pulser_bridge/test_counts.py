"""`pulser_counts`, against the counts of Pulser's emulator."""

import numpy as np
import pulser
import pytest
from pulser_simulation import QutipEmulator
from support.margins import SEED, below
from support.running import QUIET, ROOT
from support.sequences import declared

import lightning_oqs as oqs

APART = {"b": (0, 0), "a": (0, 60)}
ERRORS = {"p_false_pos": 0.05, "p_false_neg": 0.2}
SHOTS = 40_000


def sequence_of(channels, basis=None):
    """Each channel turns the first atom by another angle than the second."""
    sequence = declared(APART, **{channel: channel for channel in channels})
    for channel in channels:
        if channel == "mw_global":
            sequence.config_slm_mask(["a"])
            sequence.add(pulser.Pulse.ConstantPulse(52, 20, 0, 0), channel)
        else:
            sequence.target("b", channel)
        sequence.add(pulser.Pulse.ConstantPulse(52, 20, 0, 0), channel, "wait-for-all")
    if basis:
        sequence.measure(basis)
    return sequence


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("channels", "basis"),
    [
        (["rydberg_local"], "ground-rydberg"),
        (["raman_local"], None),
        (["mw_global"], None),
        pytest.param(["raman_local", "rydberg_local"], None, marks=pytest.mark.slow),
        pytest.param(["raman_local", "rydberg_local"], "ground-rydberg", marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_counts_are_the_emulators_with_its_measurement_errors(channels, basis):
    sequence, noise = sequence_of(channels, basis), pulser.NoiseModel(**ERRORS)
    end = [sequence.get_duration() / 1000]
    result = oqs.evolve(oqs.from_pulser(sequence, noise), end, accuracy=0.3, trainer=QUIET)
    ours = oqs.pulser_counts(result, sequence, noise, SHOTS, seed=SEED)
    np.random.seed(SEED)  # noqa: NPY002
    theirs = (
        QutipEmulator.from_sequence(sequence, noise_model=noise).run().sample_final_state(SHOTS)
    )
    assert ours.total() == SHOTS
    below(((ours - theirs) + (theirs - ours)).total() / SHOTS / 2, 0.03)
    assert ours == oqs.pulser_counts(result.state(), sequence, noise, SHOTS, seed=SEED)


def test_another_sequence_or_no_state_is_refused():
    state = oqs.State.load(ROOT / "tests/data/format-6")
    with pytest.raises(oqs.InputError, match=r"sequence: .* 2 atoms of 2 levels, .* has 3 spins"):
        oqs.pulser_counts(state, sequence_of(["raman_local"]), None)
    with pytest.raises(oqs.InputError, match="state: 'run' is no `Result`"):
        oqs.pulser_counts("run", sequence_of(["raman_local"]), None)
