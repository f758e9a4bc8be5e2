"""The stored state that a run starts from, and the reasons to distrust it."""

import json
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from lightning_oqs.config.settings import Config, TimeSettings
from lightning_oqs.errors import InputError
from lightning_oqs.physics.analysis.uniqueness import least_local_damping
from lightning_oqs.storage.folder import RunFolder, open_checkpoint


class StoredStart:
    """What `initial: {checkpoint: source}` names: a file, or the last step in a run's folder."""

    def __init__(self, source: str) -> None:
        self._source = source
        try:
            self._path, self.checkpoint, _ = open_checkpoint(source)
        except InputError as error:
            raise InputError(f"system.initial: {error}") from None

    @property
    def checksum(self) -> int:
        """A CRC-32 of the time and the weights."""
        checksum = zlib.crc32(repr(self.checkpoint["oqs"]["progress"]["time"]).encode())
        for key, weight in sorted(self.checkpoint["state_dict"].items()):
            if key.startswith("state.") and weight.is_floating_point():
                checksum = zlib.crc32(weight.double().numpy().tobytes(), checksum)
        return checksum

    def warnings_for(self, config: Config) -> list[str]:
        """For the run of `config`. Each message names the run in which it arose."""
        saved, summary = self.checkpoint["oqs"], self._summary()
        messages = [] if summary or self._is_final() else [self._on_unfinished_run()]
        if _depends_on_start(config):
            older = saved["inherited_warnings"]
            messages += older
            messages += (
                f"This run builds on {self._source}, which has a warning: {text}"
                for text in (summary or saved)["warnings"]
                if text not in older
            )
        return messages

    def _summary(self) -> dict[str, Any] | None:
        """The result.json of the stored run, if it describes this very step."""
        row = self.checkpoint["oqs"]["last_row"]
        try:
            summary = json.loads(RunFolder(self._path.resolve().parent.parent).result.read_text())
            is_same = (summary["steps"], summary["time"]) == (row["step"], row["time"])
            return summary if is_same else None
        except (OSError, ValueError, KeyError, TypeError):  # The file may have been moved alone.
            return None

    def _is_final(self) -> bool:
        """A folder stands for the end of its run. A file may also hold a time of `time.keep`."""
        saved = self.checkpoint["oqs"]
        kept = is_kept(TimeSettings(**saved["config"]["time"]), saved["progress"]["time"])
        return saved["finished"] or (kept and not Path(self._source).is_dir())

    def _on_unfinished_run(self) -> str:
        saved = self.checkpoint["oqs"]
        time, end = saved["progress"]["time"], saved["config"]["time"]["end"]
        if end is None:
            return (
                f"This run builds on {self._source}, a search for a steady state that has no "
                "final result. Resume that search to its end, and start this run again."
            )
        return (
            f"This run builds on {self._source}, which holds the state at time {time:.6g} of a run "
            f"to time {end:g}. Finish that run and start this one again from its folder, or name "
            "a checkpoint of its `time.keep`."
        )


@dataclass(frozen=True)
class Provenance:
    """What the results owe to a stored start, and to the earlier parts of a resumed run.

    Attributes:
        inherited_warnings: The reasons to distrust the stored state that the run started from.
        start_checksum: The checksum of that state, if there is one.
        least_accuracy: The lowest `accuracy` in all parts of the run.
        had_companion: Whether all parts had a companion.
    """

    inherited_warnings: list[str]
    start_checksum: int | None
    least_accuracy: float
    had_companion: bool

    @classmethod
    def of_new_run(cls, config: Config, start: StoredStart | None, of_plan: Iterable[str]) -> Self:
        """`of_plan` are the plan's warnings about the stored network."""
        warnings = list(dict.fromkeys([*of_plan, *start.warnings_for(config)])) if start else []
        return cls(warnings, start.checksum if start else None, config.accuracy, config.companion)

    @classmethod
    def of_resumed_run(cls, config: Config, saved: dict[str, Any]) -> Self:
        checksum = saved["start_checksum"]
        warnings = [*saved["inherited_warnings"], *_warnings_on_replaced_start(config, checksum)]
        accuracy = min(config.accuracy, saved["least_accuracy"])
        had_companion = config.companion and saved["had_companion"]
        return cls(list(dict.fromkeys(warnings)), checksum, accuracy, had_companion)


def is_kept(settings: TimeSettings, time: float) -> bool:
    return any(abs(kept - time) <= 10 * settings.round_off(kept) for kept in settings.keep)


def _warnings_on_replaced_start(config: Config, checksum: int | None) -> list[str]:
    """For a resumed run, whose stored start had that `checksum`. The start need not exist still."""
    source = config.system.checkpoint
    if source is None or checksum is None or not _depends_on_start(config):
        return []
    try:
        if StoredStart(source).checksum == checksum:
            return []
    except InputError:
        return []
    return [
        f"The state in {source} has changed since this run started from it, and all values belong "
        "to the earlier state. To start from the present one, run again in a new folder."
    ]


def _depends_on_start(config: Config) -> bool:
    """Whether the result depends on the initial state. A unique steady state does not."""
    return config.task == "dynamics" or not least_local_damping(config.system)
