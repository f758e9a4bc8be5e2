"""The bitstrings of a stored state, as Pulser reports them."""

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from lightning_oqs.errors import InputError
from lightning_oqs.pulser_bridge.sequence import levels_of
from lightning_oqs.results.bitstrings import misread
from lightning_oqs.results.result import Result
from lightning_oqs.results.state import State
from lightning_oqs.schema import brief, to_seed

if TYPE_CHECKING:
    from pulser import NoiseModel, Sequence

_READ_AS_ONE = {"ground-rydberg": "r", "digital": "h", "XY": "d"}


def pulser_counts(
    state: Result | State,
    sequence: "Sequence",
    noise_model: "NoiseModel | None",
    shots: int = 1000,
    seed: int | None = None,
) -> Counter[str]:
    """How often each bitstring occurs, as `sample_final_state` of Pulser's emulator gives it.

    The bits are in the order of the register. A 1 is |r⟩, |h⟩ or |d⟩, in the basis of
    `sequence.measure`. Without that call the basis is `digital` if a Raman channel is used, and
    otherwise that of the channels. Every other level is read as 0.

    Args:
        state: The result of evolving the system of `from_pulser`, or one of its states.
        sequence: The one that was given to `from_pulser`.
        noise_model: Likewise, or None. Its `p_false_pos` and `p_false_neg` act on the bits.
        shots: How many strings to draw; see `State.bitstrings`.
        seed: Fixes the random numbers. By default each call gives new strings.

    Returns:
        A `Counter` of strings such as `"0110"`.

    Example:
        >>> import pulser
        >>> import lightning_oqs as oqs
        >>> sequence = pulser.Sequence(pulser.Register({"a": (0, 0)}), pulser.MockDevice)
        >>> sequence.declare_channel("laser", "rydberg_global")
        >>> sequence.add(pulser.Pulse.ConstantPulse(100, 31.4, 0.0, 0.0), "laser")  # a π pulse
        >>> noise = pulser.NoiseModel(p_false_neg=0.2)
        >>> result = oqs.evolve(oqs.from_pulser(sequence, noise), [0.1], accuracy=0.3)
        >>> round(oqs.pulser_counts(result, sequence, noise, 10_000)["1"], -3)
        8000
    """
    if not isinstance(state, Result | State):
        raise InputError(f"state: {brief(state)} is no `Result` or `State`; pass that of `evolve`")
    levels, _ = levels_of(sequence, noise_model, with_modulation=False)
    state = state.state() if isinstance(state, Result) else state
    space, atoms = state._space, len(sequence.register.qubit_ids)
    if space.dimensions != (len(levels.names),) * atoms:
        raise InputError(
            f"sequence: with this noise model it has {atoms} atoms of {len(levels.names)} levels, "
            f"and the state has {space.describe()}; pass those that made the state"
        )
    basis = sequence.get_measurement_basis() if sequence.is_measured() else levels.bases[-1]
    names = levels.names[::-1] if levels.is_spin else levels.names  # Up is the result 1.
    is_one = np.array([name == _READ_AS_ONE[basis] for name in names], dtype=int)
    flips = (noise_model.p_false_pos, noise_model.p_false_neg) if noise_model else (0.0, 0.0)
    random = np.random.default_rng(None if seed is None else [to_seed(seed, "seed"), 1])
    bits = misread(is_one[state.bitstrings(shots, seed=seed)], flips, random)
    strings, counts = np.unique(bits, return_counts=True, axis=0)
    return Counter({"".join(map(str, s)): n for s, n in zip(strings, counts.tolist(), strict=True)})
