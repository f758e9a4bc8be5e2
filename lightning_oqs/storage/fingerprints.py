"""Recognises the envelopes that are Python functions, which a checkpoint cannot hold.

`EnvelopeSurvey` evaluates each of them at about 10⁵ times before a run starts. A checkpoint holds
those times. For each block of consecutive times it also holds the norm of the values and two
random linear combinations of them. Unlike a hash, these can be compared up to round-off, so the run
may resume on a machine with another mathematical library.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import torch

from lightning_oqs.physics.model.envelopes import Envelope, Pulse, sampler
from lightning_oqs.physics.model.survey import SPIKE, EnvelopeSurvey
from lightning_oqs.physics.model.system import System

# These are part of the checkpoint format. NumPy promises never to change `RandomState`.
_BLOCK = 2048
_COEFFICIENTS = np.random.RandomState(0).standard_normal((_BLOCK, 2))
# As parts of the norm of a block, and of the largest such norm. The first allows for float32.
_TOLERANCE, _FLOOR = 1e-6, 1e-12


def envelope_values(system: System, time: float) -> list[list[list[float]]]:
    """`[envelopes, 1, 2]`: the real and imaginary parts, from which a stored state gets its H."""
    envelopes = (term.envelope for term in (*system.hamiltonian, *system.jumps))
    samples = (sampler(one, "system")(np.array([time])) for one in envelopes if one is not None)
    return [np.c_[values.real, values.imag].tolist() for values in samples]


def fingerprints(system: System, survey: EnvelopeSurvey, until: float) -> dict[str, Any] | None:
    """What a checkpoint at the time `until` holds of the functions, if there are any."""
    if not (functions := _functions(system)):
        return None
    _, values = survey.between(-np.inf, np.nextafter(until, np.inf))
    of_column = cache(lambda column: block_sums(values[:, column]))
    return {
        "grid": list(survey.grid),
        "other_times": torch.from_numpy(survey.other_times[survey.other_times <= until]),
        "sums": {key: of_column(survey.column_of(one)) for key, one in functions.items()},
        "is_survey": True,
    }


def block_sums(values: np.ndarray) -> torch.Tensor:
    """`[blocks, 5]`: the norm, then the combinations of the real and of the imaginary parts."""
    blocks = np.pad(values, (0, -len(values) % _BLOCK)).reshape(-1, _BLOCK)
    sums = (part @ _COEFFICIENTS for part in (blocks.real, blocks.imag))
    return torch.from_numpy(np.column_stack([np.linalg.norm(blocks, axis=1), *sums]))


def changed_envelopes(system: System, stored: dict[str, Any] | None, until: float) -> Iterator[str]:
    """A message for each function that has other values up to the time `until`."""
    if stored is None:
        return
    times, found = _times(stored, until), {}
    for key, function in _functions(system).items():
        if id(function) not in found:
            found[id(function)] = block_sums(sampler(function, key)(times)).numpy()
        old = stored["sums"][key].cpu().numpy()
        limits = _TOLERANCE * old[:, :1] + _FLOOR * old[:, 0].max()
        for block in np.flatnonzero((np.abs(found[id(function)] - old) > limits).any(1))[:1]:
            first, last = times[block * _BLOCK :][:_BLOCK][[0, -1]]
            yield (
                f"{key}: this function has other values than that of the checkpoint, first "
                f"between the times {first:.3g} and {last:.3g}"
            )


def missed_pulses(
    system: System, survey: EnvelopeSurvey, stored: dict[str, Any] | None, until: float
) -> Iterator[str]:
    """A message for each function in which a new `survey` finds a pulse between the old times."""
    if stored is None or not stored["is_survey"]:
        return
    old_times = _times(stored, until)
    times, values = survey.between(old_times[0], old_times[-1])
    if not (is_new := ~np.isin(times, old_times)).any():
        return
    times, values = times[is_new], values[is_new]
    after = np.searchsorted(old_times, times)
    columns = {survey.column_of(one): (key, one) for key, one in _functions(system).items()}
    for column, (key, function) in columns.items():
        old = sampler(function, key)(old_times)
        early, late, value = old[after - 1], old[after], values[:, column]
        # For real values, this is the distance from the interval between the two old ones.
        beyond = (np.abs(value - early) + np.abs(value - late) - np.abs(late - early)) / 2
        for time in times[beyond > SPIKE * survey.resolved_ranges[column]][:1]:
            yield f"{key}: the stored run has missed the pulse at time {time:.6g}"


def _functions(system: System) -> dict[str, Envelope]:
    return {
        f"system.{name}[{k}].envelope": term.envelope
        for name in ("hamiltonian", "jumps")
        for k, term in enumerate(getattr(system, name))
        if term.envelope is not None and not isinstance(term.envelope, Pulse)
    }


def _times(stored: dict[str, Any], until: float) -> np.ndarray:
    times = np.union1d(np.linspace(*stored["grid"]), stored["other_times"].cpu().numpy())
    return times[times <= until]
