"""`from_pulser` against Pulser's own emulator, and what it refuses."""

import dataclasses
import itertools
import runpy
import sys

import numpy as np
import pulser
import pytest
import qutip
import yaml
from pulser import NoiseModel, Pulse
from pulser.register.special_layouts import TriangularLatticeLayout
from pulser.sampler import sample
from pulser.waveforms import BlackmanWaveform, InterpolatedWaveform, KaiserWaveform, RampWaveform
from support import sequences
from support.running import ROOT
from support.sequences import SPREAD, declared, driven, emulated

import lightning_oqs as oqs

PAIR = {"b": (0, 0), "a": (9, 1)}
SKEW = np.array([[0.3, 1j], [0.2, -0.6 + 0.4j]])
EFFECTIVE = {"eff_noise_opers": [SKEW, np.diag([1, 0])], "eff_noise_rates": [2.0, 0.7]}
CHANNELS = {
    "global": driven,
    "shaped": sequences.shaped,
    "local": sequences.local,
    "eom": sequences.eom,
    "detuning map": sequences.detuning_map,
    "mask": sequences.masked,
    "3D": sequences.solid,
    "XY": sequences.xy,
    "XY mask": lambda: sequences.masked("mw_global", SPREAD),
    "Raman": lambda: driven("raman_global"),
    "one atom": lambda: driven(places={"a": (0, 0)}),
}


def distance(sequence, noise=None, **options):
    """The largest trace distance to the emulator's state, after 45 ns and at the end."""
    # The emulator's splines ring for a few ns around a jump, such as that at the last sample.
    sequence.delay(20, "laser")
    end = sequence.get_duration(include_fall_time=bool(options))
    times = np.array([0, 45, end]) / 1000
    model = oqs.to_qutip(oqs.from_pulser(sequence, noise, **options))
    solved = qutip.mesolve(model.H, model.rho0, times, model.c_ops, options={"max_step": 0.005})
    ours = np.array([state.full() for state in solved.states])
    differences = np.linalg.eigvalsh(ours - emulated(sequence, noise, times, **options))
    return np.abs(differences).sum(1).max() / 2


def edges(system):
    """The times at which a step must end, in ns."""
    pulses = [term.envelope for term in system.hamiltonian if term.envelope]
    return sorted({round(1000 * time, 6) for pulse in pulses for time in pulse.edges()})


@pytest.mark.parametrize("name", CHANNELS)
def test_each_kind_of_channel_gives_pulsers_state(name):
    # Pulser's emulator brings the masked atom's interactions back 1 ns after its drive.
    assert distance(CHANNELS[name]()) < (3e-3 if name == "XY mask" else 5e-4)


def test_modulated_pulses_give_pulsers_state():
    assert distance(sequences.eom(), with_modulation=True) < 3e-4


@pytest.mark.parametrize(
    ("channel", "noise"),
    [
        ("rydberg_global", {"relaxation_rate": 2.0}),
        ("raman_global", {"hyperfine_dephasing_rate": 2.0}),
        *itertools.product(["rydberg_global", "mw_global"], [{"dephasing_rate": 2.0}]),
        *itertools.product(
            ["rydberg_global", "mw_global", "raman_global"], [{"depolarizing_rate": 2.0}, EFFECTIVE]
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else next(iter(value)),
)
def test_each_kind_of_noise_gives_pulsers_state(channel, noise):
    places = {"b": (0, 0), "a": (17, 3)} if channel == "mw_global" else PAIR
    assert distance(driven(channel, places), NoiseModel(**noise)) < 3e-4


def test_the_fields_of_two_global_channels_add():
    two, one = (declared(PAIR, x="rydberg_global", y="rydberg_global") for _ in range(2))
    two.add(Pulse.ConstantPulse(100, 3, 1, 0), "x")
    two.add(Pulse.ConstantPulse(100, 4, 2, np.pi / 2), "y", "no-delay")
    one.add(Pulse.ConstantPulse(100, 5, 3, np.arctan2(4, 3)), "x")
    first, second = (oqs.to_qutip(oqs.from_pulser(s)).H(0.05).full() for s in (two, one))
    np.testing.assert_allclose(first, second, atol=1e-12)


def test_ramps_and_jumps_take_few_points():
    sequence = declared(laser="rydberg_global")
    sequence.add(Pulse.ConstantDetuning(RampWaveform(200, 0, 12), -20, np.pi), "laser")
    sequence.add(Pulse.ConstantAmplitude(12, RampWaveform(800, -20, 24), np.pi), "laser")
    system = oqs.from_pulser(sequence)
    assert [list(term.op) for term in system.hamiltonian] == [["NN"], ["X"], ["N"]]
    assert system.hamiltonian[0].power == 6
    assert edges(system) == [0, 199.5, 999.5, 1000]
    assert [len(term.envelope.times) for term in system.hamiltonian[1:]] == [6, 6]


@pytest.mark.parametrize(
    "waveform",
    [
        BlackmanWaveform(52, np.pi),
        BlackmanWaveform(3000, 20),
        KaiserWaveform(500, np.pi),
        InterpolatedWaveform(2000, [0, 9, 4, 12, 0]),
    ],
    ids=["short", "long", "Kaiser", "interpolated"],
)
def test_a_smooth_waveform_is_followed_closely_without_edges_inside(waveform):
    sequence = declared({"a": (0, 0)}, laser="rydberg_global")
    sequence.add(Pulse.ConstantDetuning(waveform, 0, 0), "laser")
    (term,) = (system := oqs.from_pulser(sequence)).hamiltonian
    assert len(edges(system)) <= 3
    assert len(term.envelope.times) < 300
    ours = 2 * term.strength * term.envelope.on_arrays()(np.arange(waveform.duration) / 1000)
    assert np.abs(ours - waveform.samples.as_array()).sum() / 1000 < 1e-3


def test_atoms_and_channels_that_share_a_waveform_share_a_drive():
    sequence = declared(one="rydberg_local", two="rydberg_local")
    for channel, atom, area in (("one", "c", 1.0), ("two", "b", 3.0)):
        sequence.target(atom, channel)
        sequence.add(Pulse.ConstantDetuning(BlackmanWaveform(99, area), 0, 1), channel, "no-delay")
    system = oqs.from_pulser(sequence)
    assert len(system.drives()) == 2
    assert [term.sites for term in system.hamiltonian] == [None, [[0], [2]], [[0], [2]]]


def test_the_rounding_of_a_layout_does_not_part_equal_couplings():
    sequence = pulser.Sequence(
        TriangularLatticeLayout(19, 7).hexagonal_register(7), pulser.MockDevice
    )
    sequence.declare_channel("laser", "rydberg_global")
    sequence.delay(100, "laser")
    (drive,) = oqs.from_pulser(sequence).drives()
    couplings = np.sort([4 * c for string, c in drive.hamiltonian.items() if len(string) == 2])
    assert np.ptp(couplings[-12:]) < 1e-10 * couplings[-1]
    assert couplings[-1] == pytest.approx(pulser.MockDevice.interaction_coeff / 7**6, rel=1e-5)


@pytest.mark.parametrize("name", ["local", "detuning map", "XY mask"])
def test_the_system_survives_yaml(name):
    system = oqs.from_pulser(CHANNELS[name](), NoiseModel(**EFFECTIVE))
    assert oqs.System(**yaml.safe_load(yaml.safe_dump(system.model_dump()))) == system


@pytest.mark.filterwarnings("ignore:.*is not used by any active noise")
@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (
            {"eff_noise_opers": [np.eye(3)], "eff_noise_rates": [1.0]},
            r"opers\[0\].*the levels r, g;",
        ),
        ({"detuning_hf_psd": [1] * 40, "detuning_hf_omegas": [*range(1, 41)]}, "39 bands.*32 or"),
        (
            {"temperature": 9, "trap_waist": 1, "trap_depth": 150, "disable_doppler": True},
            "^noise_model.trap_waist is 1.0: register",
        ),
        ({"state_prep_error": 1}, "state_prep_error: 1 leaves no atom"),
        ({"detuning_map_spot_waist": 2.0}, "spot_waist is 2.0: the crosstalk"),
    ],
)
def test_other_noise_is_refused_by_name(noise, message):
    with pytest.raises(oqs.InputError, match=message):
        oqs.from_pulser(driven(), NoiseModel(relaxation_rate=0.1, **noise))


def test_noise_of_a_later_pulser_is_refused():
    later = dataclasses.make_dataclass(
        "Later", [("heating", float, 0.0)], bases=(NoiseModel,), frozen=True, repr=False
    )
    noise = later(relaxation_rate=0.1)
    assert len(oqs.from_pulser(driven(), noise).jumps) == 1
    object.__setattr__(noise, "noise_types", ("drift", "relaxation"))
    with pytest.raises(oqs.InputError, match="noise_types has 'drift'"):
        oqs.from_pulser(driven(), noise)
    object.__setattr__(noise, "heating", 0.5)
    with pytest.raises(oqs.InputError, match=r"heating is 0\.5: this noise is not known"):
        oqs.from_pulser(driven(), noise)


def with_raman(places=PAIR):
    sequence = driven(places=places)
    sequence.declare_channel("raman", "raman_local", initial_target="a")
    sequence.add(Pulse.ConstantPulse(150, 11, -4, 0.8), "raman", "no-delay")
    return sequence


def mixing(levels):
    matrix = np.random.default_rng(0).normal(size=(levels, levels, 2)) @ [0.3, 0.3j]
    return {"eff_noise_opers": [matrix], "eff_noise_rates": [2.0], "dephasing_rate": 1.0}


@pytest.mark.parametrize(
    ("sequence", "noise", "levels"),
    [
        (with_raman, {"hyperfine_dephasing_rate": 2.0, "relaxation_rate": 1.5, **mixing(3)}, "rgh"),
        (with_raman, {"with_leakage": True, **mixing(4)}, "rghx"),
        (
            lambda: driven(places=PAIR),
            {"with_leakage": True, "depolarizing_rate": 2, **mixing(3)},
            "rgx",
        ),
        (lambda: driven("mw_global", SPREAD), {"with_leakage": True, **mixing(3)}, "udx"),
    ],
    ids=["Raman", "Raman and leakage", "leakage", "XY and leakage"],
)
def test_more_levels_give_pulsers_state(sequence, noise, levels):
    assert oqs.from_pulser(sequence(), NoiseModel(**noise)).site.levels == list(levels)
    assert distance(sequence(), NoiseModel(**noise)) < 5e-4


def test_a_third_level_counts_only_once_it_is_driven():
    sequence = driven()
    sequence.declare_channel("raman", "raman_global")
    assert oqs.from_pulser(sequence) == oqs.from_pulser(driven())
    with pytest.raises(oqs.InputError, match="depolarizing_rate: 1 acts on one pair"):
        oqs.from_pulser(with_raman(), NoiseModel(depolarizing_rate=1))


def test_other_bad_input_is_refused():
    parametrised = driven()
    parametrised.delay(parametrised.declare_variable("wait", dtype=int), "laser")
    mappable = TriangularLatticeLayout(19, 7).make_mappable_register(2)
    for arguments, message in [
        ([parametrised], r"sequence\.build\(wait=\.\.\.\)"),
        ([pulser.Sequence(mappable, pulser.MockDevice)], r"mappable.*build\(qubits"),
        ([declared()], "lasts 0 ns"),
        ([declared(laser="rydberg_global")], "lasts 0 ns"),
        ([sample(driven())], "no `pulser.Sequence`"),
        ([driven(), {"relaxation_rate": 1}], "no `pulser.NoiseModel`"),
        ([sequences.xy(), NoiseModel(relaxation_rate=1)], "relaxation_rate: 1 .*eff_noise_opers"),
    ]:
        with pytest.raises(oqs.InputError, match=message):
            oqs.from_pulser(*arguments)
    with pytest.raises(oqs.InputError, match=r"with_modulation.*SLM"):
        oqs.from_pulser(sequences.masked(), with_modulation=True)


@pytest.mark.filterwarnings("error::UserWarning")
def test_what_is_left_out_brings_a_warning():
    device = dataclasses.replace(pulser.MockDevice, noise_model=NoiseModel(relaxation_rate=1))
    sequence = declared(device=device, laser="rydberg_global")
    sequence.delay(100, "laser")
    assert not oqs.from_pulser(sequence, NoiseModel()).jumps
    with pytest.warns(UserWarning, match="noise model of MockDevice is not used"):
        assert not oqs.from_pulser(sequence).jumps
    with pytest.warns(UserWarning, match="hyperfine_dephasing_rate acts on no level"):
        assert not oqs.from_pulser(sequence, NoiseModel(hyperfine_dephasing_rate=1)).jumps


def test_without_pulser_the_message_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pulser", None)
    with pytest.raises(ImportError, match="pip install pulser-core"):
        oqs.from_pulser(None)


def test_the_package_imports_without_pulser(monkeypatch):
    monkeypatch.setitem(sys.modules, "pulser", None)
    for name in [name for name in sys.modules if name.startswith("pulser.")]:
        monkeypatch.delitem(sys.modules, name)
    paths = list((ROOT / "lightning_oqs/pulser_bridge").glob("*.py"))
    assert paths
    for path in paths:
        runpy.run_path(str(path))
