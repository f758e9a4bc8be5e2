"""Checks that a checkpoint and a config describe the same run."""

from collections.abc import Iterator
from typing import Any

from lightning_oqs.config.settings import Config
from lightning_oqs.errors import InputError
from lightning_oqs.physics.model.survey import EnvelopeSurvey
from lightning_oqs.schema import brief
from lightning_oqs.storage.fingerprints import changed_envelopes, missed_pulses

_FIXED_SETTINGS = (
    ("time", "start"),
    ("solver", "method"),
    ("steady", "method"),
    ("steady", "iterations"),
)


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
    faults = faults or list(changed_envelopes(config.system, saved["fingerprints"], time))
    if faults:
        fix = (
            "To change these, start a new run in another folder. With `initial: {checkpoint: "
            "PATH}` it starts from the stored state."
        )
        raise InputError("\n".join([*faults[:10], fix]))
    if config.time.end is not None and config.time.end < time - config.time.round_off(time):
        raise InputError(
            f"time.end: {config.time.end:g} is before the checkpoint's time, {time:g}; raise it"
        )
    for kept in set(config.time.keep) - set(old["time"]["keep"]):
        if kept <= time:
            raise InputError(f"time.keep: the run is past {kept:g} and did not keep it; remove it")


def check_no_missed_pulse(config: Config, survey: EnvelopeSurvey, saved: dict[str, Any]) -> None:
    """Other output times or another end can reveal a pulse that the stored run has passed over."""
    time = saved["progress"]["time"]
    for fault in missed_pulses(config.system, survey, saved["fingerprints"], time):
        raise InputError(f"{fault}; run again in a new folder")


def with_stored_settings(config: Config, saved: dict[str, Any]) -> tuple[Config, list[str]]:
    """The config with the settings that the stored steps were made with, and the differences."""
    old = saved["config"]
    # The first formats lack the key `companion`.
    settings = {key: old[key] for key in ("accuracy", "companion") if key in old}
    if config.tolerance is not None and not settings.get("companion", True):
        raise InputError(
            "tolerance: the stored run had no companion, so its errors are only lower bounds; "
            "run again in a new folder"
        )
    settings["solver"] = config.solver.model_copy(update=old["solver"])
    settings["time"] = config.time.model_copy(update={"step": old["time"]["step"]})
    stored = config.model_copy(update=settings)
    before, now = (one.model_dump(include=set(settings)) for one in (stored, config))
    return stored, [text for key in settings for text in _differences(key, before[key], now[key])]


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
