"""How far a run has come, and the record of one accepted step. Only `Integrator` makes these."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lightning_oqs.measuring.measurements import Reading
from lightning_oqs.planning.effort import Diagnosis
from lightning_oqs.solvers.base import Report, Step

# A line of observables.csv or errors.csv, by column.
Row = dict[str, Any]


@dataclass(frozen=True)
class Progress:
    """A checkpoint holds this in plain types, so a change here needs a migration.

    Attributes:
        rows: The accepted steps, counting the start.
        updates: The optimiser's updates in all attempts that ran to their end.
        stage: The number of the current stage in the schedule.
        layers: How many layers of operations are done.
        retries: The failed attempts at the next step.
        step_under_way: Whether the network has been frozen for the next step already.
        velocities: `Reading.velocities` of the last row.
        control_velocities: The same from its `ControlReading`.
    """

    time: float = 0.0
    rows: int = 0
    updates: int = 0
    stage: int = 0
    rows_in_stage: int = 0
    layers: int = 0
    retries: int = 0
    step_under_way: bool = False
    velocities: list[list[float]] = field(default_factory=list)
    control_velocities: list[list[float]] = field(default_factory=list)


@dataclass(frozen=True)
class AcceptedStep:
    """All that step control and the error bars learn from a step.

    Attributes:
        before: The progress at its start.
        follows_time: As in its `Stage`.
        reading: What was measured at its end.
        velocities: `[2, columns]`, d/dt of the standard columns at its start and at its end.
        interpolation_error: h |v′ - v| / 8, the largest error of a linear interpolation of those.
            It is 0 in a rotating frame, where the rows do not resolve the curves.
        magnus_error: What the step adds to the error of a spin in a rotating frame.
        diagnosis: As in `StepSolver`.
    """

    before: Progress
    follows_time: bool
    step: Step
    report: Report
    reading: Reading
    velocities: np.ndarray
    interpolation_error: float
    magnus_error: float
    diagnosis: Diagnosis | None = None
