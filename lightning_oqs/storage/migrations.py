"""Brings the checkpoints of every released format up to today's."""

from collections.abc import Callable
from typing import Any

FORMAT_VERSION = 2


def migrate(checkpoint: dict[str, Any]) -> None:
    """Change `checkpoint` in place. One in today's format, or in a later one, stays as it is."""
    saved = checkpoint["oqs"]
    while saved["format_version"] < FORMAT_VERSION:
        _TO_THE_NEXT[saved["format_version"]](checkpoint)
        saved["format_version"] += 1


def _from_1_to_2(checkpoint: dict[str, Any]) -> None:
    saved, callbacks = checkpoint["oqs"], checkpoint.get("callbacks", {})
    weights = checkpoint["state_dict"]
    for copy in ("state", "frozen", "earlier"):
        weights[f"{copy}.orders"] = weights.pop(f"{copy}.strings")

    def held_by_a_callback(key: str) -> Any:
        """A user's subclass of a callback stored its state under its own name."""
        return next((state for state in callbacks.values() if key in state), None)

    # A checkpoint with weights only has no callbacks, and so no record of observables.csv.
    saved["journal"] = held_by_a_callback("checksum") or {"length": 0, "checksum": 0, "tail": ""}
    saved["resumable"] = saved.pop("between_steps") and saved["journal"]["length"] > 0
    old = saved["progress"]
    clock = old["clock"]
    saved["progress"] = {
        **{key: old[key] for key in ("rows", "stage", "rows_in_stage", "last_row", "velocities")},
        **{key: clock[key] for key in ("time", "effort", "retries")},
        "updates": (held_by_a_callback("iteration") or {"iteration": 0})["iteration"],
        "step_under_way": False,
        "inherited_residual": old["inherited_residual"],
        "step_size": {"wish": clock["wish"], "previous": clock["previous"]},
        "symptoms": old["trust"],
        "doubts": {
            "since": old["doubted_since"],
            "worst_error": old["worst_error"],
            "overstepped_at": old["overstepped_at"],
        },
        "history": old["series"],
    }
    for name in ("RecordRun", "LogLoss"):
        callbacks.pop(name, None)


_TO_THE_NEXT: dict[int, Callable[[dict[str, Any]], None]] = {1: _from_1_to_2}
