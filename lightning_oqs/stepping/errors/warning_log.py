"""What the warnings at the end of a run are made from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

# Why an error is beyond the warning level. `accuracy` stands for all that more effort reduces.
Cause = Literal[
    "companion",
    "start",
    "misfit",
    "stored",
    "window",
    "partly_window",
    "sampling",
    "spline",
    "accuracy",
]


@dataclass
class WarningLog:
    """A checkpoint holds this in plain types, so a change here needs a migration.

    Attributes:
        worst_errors: For each observable, its largest error so far.
        above_level: For each observable that has passed the warning level, its largest such error.
        causes: For each of those, the cause of that error.
        since: For each of those, the start of the first step in which it passed that level.
        unphysical: For each observable that has left its range, the first such time and value.
        points: In a scan, for each observable the points at which it has passed the warning level.
        truncation: For each boson whose highest Fock state has been too full, the first such time,
            that state's largest population, and the population of the state below it then.
    """

    worst_errors: dict[str, float] = field(default_factory=dict)
    above_level: dict[str, float] = field(default_factory=dict)
    causes: dict[str, Cause] = field(default_factory=dict)
    since: dict[str, float] = field(default_factory=dict)
    unphysical: dict[str, list[float]] = field(default_factory=dict)
    points: dict[str, list[int]] = field(default_factory=dict)
    truncation: dict[int, list[float]] = field(default_factory=dict)

    def note_errors(
        self, errors: Mapping[str, float], causes: Mapping[str, Cause], time: float
    ) -> None:
        """`causes` has the observables whose errors are beyond the warning level."""
        for name, error in errors.items():
            self.worst_errors[name] = max(self.worst_errors.get(name, 0.0), error)
        for name, cause in causes.items():
            self.since.setdefault(name, time)
            if errors[name] >= self.above_level.get(name, 0.0):
                self.above_level[name], self.causes[name] = errors[name], cause

    def note_points(self, name: str, points: list[int]) -> None:
        self.points[name] = sorted({*self.points.get(name, ()), *points})

    def note_truncation(self, site: int, time: float, top: float, below: float) -> None:
        first, *worst = self.truncation.get(site, [time, 0.0, 0.0])
        self.truncation[site] = [first, *max(worst, [float(top), float(below)])]

    def forget_errors(self) -> None:
        """Those on the way to a steady state do not matter."""
        self.above_level, self.causes, self.since, self.points = {}, {}, {}, {}
        self.truncation = {}
