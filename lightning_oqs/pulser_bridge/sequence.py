"""A Pulser sequence as a `System`."""

import warnings
from types import ModuleType
from typing import TYPE_CHECKING

from lightning_oqs.errors import InputError
from lightning_oqs.physics.model.formulas import used_parameters
from lightning_oqs.physics.model.system import System
from lightning_oqs.pulser_bridge.channels import Mask, drive_terms, positions_of
from lightning_oqs.pulser_bridge.interactions import interaction_terms
from lightning_oqs.pulser_bridge.levels import Levels
from lightning_oqs.pulser_bridge.noise import jumps_of
from lightning_oqs.pulser_bridge.shot_noise import ShotNoise
from lightning_oqs.schema import brief, read_spec

if TYPE_CHECKING:
    from pulser import NoiseModel, Sequence
    from pulser.sampler.samples import SequenceSamples


def from_pulser(
    sequence: "Sequence", noise_model: "NoiseModel | None" = None, *, with_modulation: bool = False
) -> System:
    """The system of a Pulser sequence, in rad/µs, µs and µm, with atoms in the register's order.

    With Rydberg channels |r⟩ is up, and all atoms start down. In XY mode |u⟩ is up, and with Raman
    channels alone |g⟩ is; there all atoms start up. With both Rydberg and Raman pulses, or with
    leakage, a site has Pulser's named levels, such as r, g, h and x. Evolve the system to
    `sequence.get_duration() / 1000`. For Rydberg channels,

        H = Σ_i [Ω/2 (cos φ X_i - sin φ Y_i) - δ N_i] + Σ_(i<j) C₆/r⁶ N_i N_j

    Args:
        sequence: A built `pulser.Sequence`.
        noise_model: A `pulser.NoiseModel`. Relaxation, dephasing, depolarising and effective noise
            become jumps. Doppler shifts, amplitude and detuning noise and missing atoms become
            random parameters, so that one run gives the mean over all shots. By default there is
            no noise, even if the device has some. Measurement errors leave the state as it is, and
            `pulser_counts` applies them to its bitstrings.
        with_modulation: Use the pulses as the channels' finite bandwidth shapes them. They last
            for `sequence.get_duration(include_fall_time=True)`.

    Returns:
        A `System` for `evolve`.

    Raises:
        InputError: For noise of the positions, and all else that a Lindblad equation cannot hold.
        ImportError: If Pulser is not installed.

    Example:
        >>> import pulser
        >>> import lightning_oqs as oqs
        >>> register = pulser.Register.square(2, spacing=7, prefix="q")
        >>> sequence = pulser.Sequence(register, pulser.AnalogDevice)
        >>> sequence.declare_channel("laser", "rydberg_global")
        >>> sequence.add(pulser.Pulse.ConstantPulse(400, 2.0, 0.0, 0.0), "laser")
        >>> oqs.from_pulser(sequence, pulser.NoiseModel(dephasing_rate=0.2)).size
        4
    """
    levels, samples = levels_of(sequence, noise_model, with_modulation)
    jumps = [] if noise_model is None else jumps_of(noise_model, levels)
    if noise_model is None and sequence.device.noise_model is not None:
        warnings.warn(
            f"The noise model of {sequence.device.name} is not used. Pass "
            "`sequence.device.noise_model` to use it, or `pulser.NoiseModel()` for no noise.",
            stacklevel=2,
        )
    mask, slm = Mask(), samples._slm_mask  # Pulser has no public name for it.
    if "XY" in levels.bases:
        mask = Mask(frozenset(map(sequence.register.qubit_ids.index, slm.targets)), slm.end)
    noise = ShotNoise(noise_model or _pulser().NoiseModel())
    # A missing atom is not driven. If nothing else can excite it, it has no interactions anyway.
    may_excite = noise_model and (noise_model.depolarizing_rate or noise_model.eff_noise_opers)
    stays_down = "r" in levels.names and not may_excite
    hamiltonian = interaction_terms(sequence, levels, mask, "" if stays_down else noise.presence())
    hamiltonian += drive_terms(sequence, samples, levels, mask, noise, with_modulation)
    parameters = used_parameters(noise.parameters, (term["strength"] for term in hamiltonian))
    lattice = {"positions": positions_of(sequence).tolist()}
    keys = {
        "lattice": lattice,
        "parameters": parameters,
        "hamiltonian": hamiltonian,
        "jumps": jumps,
    }
    return read_spec(System, keys | levels.keys())


def levels_of(
    sequence: "Sequence", noise_model: "NoiseModel | None", with_modulation: bool
) -> tuple[Levels, "SequenceSamples"]:
    """Check the user's arguments, and give the levels of an atom and the samples of the pulses."""
    pulser = _pulser()
    if not isinstance(sequence, pulser.Sequence):
        raise InputError(f"sequence: {brief(sequence)} is no `pulser.Sequence`; pass one")
    if not (noise_model is None or isinstance(noise_model, pulser.NoiseModel)):
        raise InputError(
            f"noise_model: {brief(noise_model)} is no `pulser.NoiseModel`; pass one, or None"
        )
    samples = _sample(sequence, with_modulation)
    with_leakage = bool(noise_model and noise_model.with_leakage)
    return Levels(_bases(sequence, samples), with_leakage), samples


def _pulser() -> ModuleType:
    try:
        import pulser
    except ImportError as error:
        raise ImportError(
            "from_pulser needs Pulser; install it with `pip install pulser-core`"
        ) from error
    return pulser


def _sample(sequence: "Sequence", with_modulation: bool) -> "SequenceSamples":
    """Pulser's samples of the sequence, with one more for what the channels do after the end."""
    from pulser.sampler import sample

    if sequence.is_register_mappable():
        raise InputError(
            "sequence: its register is mappable, so the atoms have no places yet; pass "
            "`sequence.build(qubits={...})`"
        )
    if sequence.is_parametrized():
        values = ", ".join(f"{name}=..." for name in sequence.declared_variables)
        raise InputError(f"sequence: it is parametrised; pass `sequence.build({values})`")
    duration = sequence.get_duration(include_fall_time=with_modulation)
    if not duration:
        raise InputError("sequence: it lasts 0 ns; add a pulse or a delay")
    samples = sample(sequence, modulation=with_modulation, extended_duration=duration)
    if with_modulation and samples._slm_mask.targets:
        raise InputError(
            "with_modulation: Pulser does not define the modulated output under an SLM mask; "
            "leave out one of the two"
        )
    return samples.extend_duration(duration + 1)


def _bases(sequence: "Sequence", samples: "SequenceSamples") -> set[str]:
    """The pairs of levels that are driven. A channel that stays dark does not count."""
    is_xy = "XY" in sequence.get_addressed_bases()
    return set(samples.used_bases) or {"XY" if is_xy else "ground-rydberg"}
