"""The jumps of a Pulser noise model, and the refusal of all noise that a run cannot hold."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from lightning_oqs.errors import InputError
from lightning_oqs.schema import brief

if TYPE_CHECKING:
    from pulser import NoiseModel

_TYPES = {"relaxation", "dephasing", "depolarizing", "eff_noise"}
_TYPES |= {"doppler", "amplitude", "detuning", "dmm_sigma", "SPAM"}  # `ShotNoise` has these.
_RATES = {"relaxation_rate", "dephasing_rate", "hyperfine_dephasing_rate", "depolarizing_rate"}
_ACCEPTED = _RATES | {"eff_noise_rates", "eff_noise_opers"}
_ACCEPTED |= {"temperature", "amp_sigma", "laser_waist", "dmm_sigma", "state_prep_error"}
_ACCEPTED |= {"detuning_sigma", "detuning_hf_psd", "detuning_hf_omegas"}
_ACCEPTED |= {"noise_types", "runs", "samples_per_run", "disable_doppler"}  # no noise in themselves

_REFUSED = {
    ("with_leakage",): (
        "leakage needs a third level, and a spin has two; remove it, or let the lost atoms decay "
        "to the ground state by `relaxation_rate`"
    ),
    ("trap_waist", "trap_depth"): (
        "register noise moves the atoms, and all members of a family share one lattice; remove it, "
        "and average over sequences with positions that you draw"
    ),
    ("p_false_pos", "p_false_neg"): (
        "measurement errors (SPAM) act on bitstrings of the whole array, and a run gives "
        "expectation values; remove it, and read each ⟨N⟩ as "
        "p_false_pos + (1 - p_false_pos - p_false_neg) ⟨N⟩"
    ),
    ("detuning_map_spot_waist",): (
        "the crosstalk of a detuning map (dmm_crosstalk) is not modelled; remove it, and put the "
        "light that spills over into the map's weights"
    ),
}
_UNKNOWN = f"this noise is not known here; remove it, and use only {', '.join(sorted(_TYPES))}"


def jumps_of(noise: "NoiseModel", basis: str) -> list[dict[str, Any]]:
    """The same jumps on every atom. Up is the first of Pulser's levels, so matrices carry over."""
    if faults := _refusals(noise):
        raise InputError("\n".join(faults))
    if noise.relaxation_rate and basis != "ground-rydberg":
        raise InputError(
            f"noise_model.relaxation_rate: {noise.relaxation_rate:g} is the decay from |r⟩ to |g⟩, "
            f"and the {basis} basis has no |r⟩; give a decay as a matrix in `eff_noise_opers`"
        )
    dephasing, idle = "dephasing_rate", "hyperfine_dephasing_rate"
    if basis == "digital":
        dephasing, idle = idle, dephasing
    if getattr(noise, idle):
        warnings.warn(
            f"noise_model.{idle} acts on no level of the {basis} basis, so it has no effect; "
            f"`{dephasing}` does",
            stacklevel=3,
        )
    jumps: list[tuple[Any, float]] = [("-", noise.relaxation_rate)]
    jumps += [("Z", getattr(noise, dephasing) / 2)]
    jumps += [(letter, noise.depolarizing_rate / 4) for letter in "XYZ"]
    for k, (op, rate) in enumerate(zip(noise.eff_noise_opers, noise.eff_noise_rates, strict=True)):
        if (matrix := np.array(op, dtype=complex)).shape != (2, 2):
            raise InputError(
                f"noise_model.eff_noise_opers[{k}]: a matrix of shape {matrix.shape} needs a third "
                "level, and a spin has two; give a 2 by 2 matrix"
            )
        jumps.append((matrix, rate))
    return [{"op": op, "rate": rate} for op, rate in jumps if rate]


def _refusals(noise: "NoiseModel") -> list[str]:
    reasons = {name: reason for names, reason in _REFUSED.items() for name in names}
    defaults: dict[str, Any] = {field.name: field.default for field in dataclasses.fields(noise)}
    faults = [
        f"noise_model.{name} is {brief(getattr(noise, name))}: {reasons.get(name, _UNKNOWN)}"
        for name, default in defaults.items()
        if name not in _ACCEPTED and not np.array_equal(getattr(noise, name), default)
    ]
    unknown = sorted(set(noise.noise_types) - _TYPES)
    return faults or [f"noise_model.noise_types has {name!r}: {_UNKNOWN}" for name in unknown]
