"""The jumps of a Pulser noise model, and the refusal of all noise that a run cannot hold."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from lightning_oqs.errors import InputError
from lightning_oqs.pulser_bridge.levels import Levels
from lightning_oqs.schema import brief

if TYPE_CHECKING:
    from pulser import NoiseModel

_TYPES = {"relaxation", "dephasing", "depolarizing", "eff_noise", "leakage"}
_TYPES |= {"doppler", "amplitude", "detuning", "dmm_sigma", "SPAM"}  # `ShotNoise` has these.
_RATES = {"relaxation_rate", "dephasing_rate", "hyperfine_dephasing_rate", "depolarizing_rate"}
_ACCEPTED = _RATES | {"eff_noise_rates", "eff_noise_opers", "with_leakage"}
_ACCEPTED |= {"temperature", "amp_sigma", "laser_waist", "dmm_sigma", "state_prep_error"}
_ACCEPTED |= {"detuning_sigma", "detuning_hf_psd", "detuning_hf_omegas"}
_ACCEPTED |= {"p_false_pos", "p_false_neg"}  # `pulser_counts` applies these.
_ACCEPTED |= {"noise_types", "runs", "samples_per_run", "disable_doppler"}  # no noise in themselves

_REFUSED = {
    ("trap_waist", "trap_depth"): (
        "register noise moves the atoms, and all members of a family share one lattice; remove it, "
        "and average over sequences with positions that you draw"
    ),
    ("detuning_map_spot_waist",): (
        "the crosstalk of a detuning map (dmm_crosstalk) is not modelled; remove it, and put the "
        "light that spills over into the map's weights"
    ),
}
_DEPHASED = {"dephasing_rate": "rd", "hyperfine_dephasing_rate": "h"}
_UNKNOWN = f"this noise is not known here; remove it, and use only {', '.join(sorted(_TYPES))}"


def jumps_of(noise: "NoiseModel", levels: Levels) -> list[dict[str, Any]]:
    """The same jumps on every atom. The levels are in Pulser's order, so matrices carry over."""
    if faults := _refusals(noise):
        raise InputError("\n".join(faults))
    basis = levels.bases[0]
    if noise.relaxation_rate and basis != "ground-rydberg":
        raise InputError(
            f"noise_model.relaxation_rate: {noise.relaxation_rate:g} is the decay from |r⟩ to |g⟩, "
            f"and the {basis} basis has no |r⟩; give a decay as a matrix in `eff_noise_opers`"
        )
    if noise.depolarizing_rate and len(levels.bases) > 1:
        raise InputError(
            f"noise_model.depolarizing_rate: {noise.depolarizing_rate:g} acts on one pair of "
            "levels, and the sequence drives two; give matrices in `eff_noise_opers`"
        )
    jumps: list[tuple[Any, float]] = [(levels.op("-", basis), noise.relaxation_rate)]
    for key, dephased in _DEPHASED.items():
        if level := next((name for name in dephased if name in levels.names), None):
            rate = getattr(noise, key)
            jumps.append(("Z", rate / 2) if levels.is_spin else (f"|{level}><{level}|", 2 * rate))
        elif getattr(noise, key):
            (other,) = set(_DEPHASED) - {key}
            warnings.warn(
                f"noise_model.{key} acts on no level of the {basis} basis, so it has no effect; "
                f"`{other}` does",
                stacklevel=3,
            )
    jumps += [(levels.op(letter, basis), noise.depolarizing_rate / 4) for letter in "XYZ"]
    for k, (op, rate) in enumerate(zip(noise.eff_noise_opers, noise.eff_noise_rates, strict=True)):
        if (matrix := np.array(op, dtype=complex)).shape != (len(levels.names),) * 2:
            raise InputError(
                f"noise_model.eff_noise_opers[{k}]: a matrix of shape {matrix.shape} does not fit "
                f"the levels {', '.join(levels.names)}; give it a row and a column for each"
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
