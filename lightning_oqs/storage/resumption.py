"""Checks that a checkpoint and a config describe the same run."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lightning_oqs.config.settings import Config
from lightning_oqs.errors import InputError
from lightning_oqs.physics.envelopes import sampler
from lightning_oqs.schema import brief

_ENVELOPE_PROBES = 17  # Part of the checkpoint format.
_FIXED_SETTINGS = (
    ("time", "start"),
    ("solver", "method"),
    ("steady", "method"),
    ("steady", "iterations"),
)


def envelope_samples(config: Config, until: float) -> list[list[list[float]]]:
    """Real and imaginary parts by which to recognise functions, which a checkpoint cannot hold."""
    terms = [*config.system.hamiltonian, *config.system.jumps]
    times = np.linspace(config.time.start, until, _ENVELOPE_PROBES)
    samples = (sampler(t.envelope, "system")(times) for t in terms if t.envelope is not None)
    return [np.c_[values.real, values.imag].tolist() for values in samples]


def check_same_run(config: Config, saved: dict[str, Any]) -> None:
    """Refuse to continue `saved` under a config with other physics, naming the differences."""
    old, new = saved["config"], config.model_dump()
    faults = [
        fault
        for key in ("system", "task", "observables")
        for fault in _differences(key, old[key], new[key])
    ]
    for section, key in _FIXED_SETTINGS:
        faults += _differences(f"{section}.{key}", old[section][key], new[section][key])
    time = saved["progress"]["time"]
    if not faults and not np.allclose(envelope_samples(config, time), saved["envelopes"]):
        faults.append("system: an envelope has other values than in the checkpoint")
    if faults:
        fix = "To change these, start a new run with `initial: {checkpoint: PATH}`."
        raise InputError("\n".join([*faults[:10], fix]))
    if config.time.end is not None and config.time.end < time - config.time.round_off(time):
        raise InputError(
            f"time.end: {config.time.end:g} is before the checkpoint's time, {time:g}; raise it"
        )
    for kept in set(config.time.keep) - set(old["time"]["keep"]):
        if kept <= time:
            raise InputError(f"time.keep: the run is past {kept:g} and did not keep it; remove it")


def check_resumable(resumable: bool) -> None:
    """Format 1 could store the middle of a step, or the weights without the rows so far."""
    if not resumable:
        raise InputError("ckpt_path: this file does not hold a whole step; use `last`")


def _differences(key: str, old: Any, new: Any) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict) and old.keys() == new.keys():
        for name in old:
            yield from _differences(f"{key}.{name}", old[name], new[name])
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for k, pair in enumerate(zip(old, new, strict=True)):
            yield from _differences(f"{key}[{k}]", *pair)
    elif old != new:
        yield f"{key}: the checkpoint has {brief(old)}, but the config has {brief(new)}"
