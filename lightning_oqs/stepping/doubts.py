"""What the warnings at the end of a run are made from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field


@dataclass
class Doubts:
    """A checkpoint holds this in plain types, so a change here needs a migration.

    Attributes:
        since: The start of the first step in which an error passed the warning level.
        worst_errors: For each observable, its largest error so far.
        doubted: For each observable that has passed that level, its largest error beyond it.
        unphysical: For each observable that has left its range, the first such time and value.
        overstepped_at: The first time at which the user's `time.step` was too long.
    """

    since: float | None = None
    worst_errors: dict[str, float] = field(default_factory=dict)
    doubted: dict[str, float] = field(default_factory=dict)
    unphysical: dict[str, list[float]] = field(default_factory=dict)
    overstepped_at: float | None = None

    def note_errors(
        self, errors: Mapping[str, float], levels: Sequence[float], time: float
    ) -> None:
        for (name, error), level in zip(errors.items(), levels, strict=True):
            self.worst_errors[name] = max(self.worst_errors.get(name, 0.0), error)
            if error > level:
                self.doubted[name] = max(self.doubted.get(name, 0.0), error)
        if self.since is None and self.doubted:
            self.since = time

    def note_unphysical(self, name: str, time: float, value: float) -> None:
        self.unphysical.setdefault(name, [time, value])

    def note_long_step(self, time: float) -> None:
        if self.overstepped_at is None:
            self.overstepped_at = time
