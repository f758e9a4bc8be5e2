"""The terms of H that a sequence's channels drive."""

from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lightning_oqs.pulser_bridge.levels import Levels
from lightning_oqs.pulser_bridge.shot_noise import ShotNoise
from lightning_oqs.pulser_bridge.tables import WAVEFORM_ROUND_OFF, table_of

if TYPE_CHECKING:
    from pulser import Sequence
    from pulser.sampler.samples import ChannelSamples, SequenceSamples


class Mask(NamedTuple):
    """The atoms that an SLM hides in XY mode, and the first sample at which they are back.

    With Rydberg channels, Pulser makes a detuning map of the mask instead.
    """

    atoms: frozenset[int] = frozenset()
    end: int = 0


class _Field(NamedTuple):
    """Σ_i op_i · waveform(t) · weights[i], times any formula in random parameters.

    The `op` is a letter, and the basis on whose two levels it acts.
    """

    op: tuple[str, str]
    formula: str
    waveform: np.ndarray
    weights: np.ndarray


class _Shape(NamedTuple):
    """A waveform whose peak is 1, and for each op and formula the strength on each atom."""

    samples: np.ndarray
    strengths: dict[tuple[tuple[str, str], str], np.ndarray]


def positions_of(sequence: "Sequence") -> np.ndarray:
    """`[atoms, 2 or 3]`, in µm."""
    points = sequence.register.qubits.values()
    return np.array([point.as_array(detach=True) for point in points], dtype=float)


def drive_terms(
    sequence: "Sequence",
    samples: "SequenceSamples",
    levels: Levels,
    mask: Mask,
    noise: ShotNoise,
    modulated: bool,
) -> list[dict[str, Any]]:
    """One term for each op and shape in time, whichever channels and atoms it comes from."""
    boundaries = {samples.max_duration - 1}
    if not modulated:  # Modulated pulses run into one another without corners.
        slots = [slot for channel in samples.samples_list for slot in channel.slots]
        boundaries |= {tick for slot in slots for tick in (slot.ti, slot.tf)}
    terms, atoms = [], np.arange(len(sequence.register.qubits))[:, None]
    fields = [*_fields(sequence, samples, mask, noise), *_noisy_detunings(sequence, samples, noise)]
    for shape in _shapes([field for field in fields if field.op[1] in levels.bases]):
        strengths = {key: strength for key, strength in shape.strengths.items() if strength.any()}
        if strengths:
            envelope = table_of(shape.samples, np.abs([*strengths.values()]).max(), boundaries)
            for (op, formula), own in strengths.items():
                factors = "*".join(filter(None, [formula, noise.presence()]))
                keys = placed(own, atoms, own != 0, factors)
                terms.append({"op": levels.field(*op), **keys, "envelope": envelope})
    return terms


def _fields(
    sequence: "Sequence", samples: "SequenceSamples", mask: Mask, noise: ShotNoise
) -> Iterator[_Field]:
    """The fields of the programmed pulses."""
    for number, (name, channel) in enumerate(samples.channel_samples.items()):
        amplitude, detuning, phase = (
            values.as_array(detach=True) for values in (channel.amp, channel.det, channel.phase)
        )
        declared = sequence.declared_channels[name]
        waveforms = {"X": amplitude / 2 * np.cos(phase), "Y": -amplitude / 2 * np.sin(phase)}
        if declared.basis == "XY":
            # Microwaves excite the second level, down. Its projector is -N, up to a constant.
            waveforms |= {"Y": -waveforms["Y"], "N": detuning}
        else:
            waveforms["N"] = -detuning
        round_off = WAVEFORM_ROUND_OFF * np.abs(amplitude).max()  # such as the sine of π
        is_global = declared.addressing == "Global"
        beam = noise.beam(positions_of(sequence), declared.propagation_dir) if is_global else 1
        for gate, weights in _targets(sequence, channel, is_global, mask):
            for op, waveform in waveforms.items():
                if np.abs(gated := gate * waveform).max() <= round_off:
                    continue
                if op != "N":
                    yield _Field(
                        (op, declared.basis), noise.amplitude(number), gated, beam * weights
                    )
                else:
                    formula = noise.detuning_map(number) if _is_map(channel) else ""
                    yield _Field((op, declared.basis), formula, gated, weights)


def _noisy_detunings(
    sequence: "Sequence", samples: "SequenceSamples", noise: ShotNoise
) -> Iterator[_Field]:
    """As in Pulser's emulator, these act on an atom only during a pulse that addresses it."""
    for number, (name, channel) in enumerate(samples.channel_samples.items()):
        sign = 1 if (basis := sequence.declared_channels[name].basis) == "XY" else -1
        for gate, weights in () if _is_map(channel) else _targets(sequence, channel, False, Mask()):
            for waveform, formula in noise.detunings(number, channel.duration):
                if (gated := sign * gate * waveform).any():
                    yield _Field(("N", basis), formula, gated, weights)


def _is_map(channel: "ChannelSamples") -> bool:
    return getattr(channel, "detuning_map", None) is not None


def _targets(
    sequence: "Sequence", channel: "ChannelSamples", is_global: bool, mask: Mask
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each group of atoms that a channel addresses together: its on/off times and weights."""
    qubits = sequence.register.qubits
    weights: np.ndarray = np.ones(len(qubits))
    if (detuning_map := getattr(channel, "detuning_map", None)) is not None:
        by_name = detuning_map.get_qubit_weight_map(qubits)
        weights = np.array([by_name[name] for name in qubits], dtype=float)
    groups = defaultdict(list)
    for atom, name in enumerate(qubits):
        spans = [(slot.ti, slot.tf) for slot in channel.slots if name in slot.targets]
        hidden_until = mask.end if atom in mask.atoms else 0
        groups[hidden_until, ((0, channel.duration),) if is_global else tuple(spans)].append(atom)
    for (hidden_until, reached), atoms in groups.items():
        gate = np.zeros(channel.duration)
        for first, stop in reached:
            gate[max(first, hidden_until) : stop] = 1
        yield gate, weights * np.isin(np.arange(len(qubits)), atoms)


def _shapes(fields: list[_Field]) -> list[_Shape]:
    """Fields whose waveforms are in proportion share a shape, so the solver sees one drive."""
    shapes: list[_Shape] = []
    for op, formula, waveform, weights in fields:
        peak = waveform[np.abs(waveform).argmax()]
        for shape in shapes:
            scale = waveform[shape.samples.argmax()]
            if np.abs(waveform - scale * shape.samples).max() <= WAVEFORM_ROUND_OFF * abs(peak):
                break
        else:
            scale, shape = peak, _Shape(waveform / peak, {})
            shapes.append(shape)
        shape.strengths[op, formula] = shape.strengths.get((op, formula), 0) + scale * weights
    return shapes


def placed(
    strengths: np.ndarray, sites: np.ndarray, chosen: np.ndarray, formula: str
) -> dict[str, Any]:
    """The keys `strength` and `sites` of a term on the `chosen` of all its default placements."""
    values = [f"{x!r}*{formula}" if formula else x for x in strengths[chosen].tolist()]
    keys = {"strength": values[0] if len(set(values)) == 1 else values}
    return keys if chosen.all() else keys | {"sites": sites[chosen].tolist()}
