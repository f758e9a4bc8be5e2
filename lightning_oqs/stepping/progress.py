"""How far a run has come. With the weights and the optimiser, it can go on from here."""

from dataclasses import asdict, dataclass, field
from typing import Any

from lightning_oqs.schema import plain
from lightning_oqs.stepping.control.convergence import History
from lightning_oqs.stepping.control.step_size import StepSizeState
from lightning_oqs.stepping.effort import EFFORTS
from lightning_oqs.stepping.errors.drifts import Drifts
from lightning_oqs.stepping.errors.symptoms import Symptoms
from lightning_oqs.stepping.errors.warning_log import WarningLog

# A line of observables.csv, by column.
Row = dict[str, Any]


@dataclass
class Progress:
    """A checkpoint holds this in plain types, so a change here needs a migration.

    Attributes:
        rows: The accepted steps, counting the start.
        updates: The optimiser's updates in all attempts that ran to their end.
        stage: The number of the current stage in the schedule.
        instants: How many of the times with operations are done.
        retries: The failed attempts at the next step.
        step_under_way: Whether the network has been frozen for the next step already.
        follows_fields: Whether the last step was made in a turning frame.
        velocities: Those of the last reading.
        gaps: For each observable, its pooled gap to the companion.
        lasting_gaps: For each observable, the running mean of its own gap.
        network_errors: For each observable, the network's part of its error in the last row.
    """

    time: float = 0.0
    rows: int = 0
    updates: int = 0
    stage: int = 0
    rows_in_stage: int = 0
    instants: int = 0
    retries: int = 0
    step_under_way: bool = False
    follows_fields: bool = False
    effort: float = EFFORTS.first_step
    last_row: Row = field(default_factory=dict)
    velocities: list[list[float]] = field(default_factory=list)
    gaps: list[float] = field(default_factory=list)
    lasting_gaps: list[float] = field(default_factory=list)
    network_errors: list[float] = field(default_factory=list)
    step_size: StepSizeState = field(default_factory=StepSizeState)
    symptoms: Symptoms = field(default_factory=Symptoms)
    drifts: Drifts = field(default_factory=Drifts)
    doubts: WarningLog = field(default_factory=WarningLog)
    history: History = field(default_factory=History)

    def to_dict(self) -> dict[str, Any]:
        return plain(asdict(self))

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "Progress":
        data = plain(data)  # a copy, which the run may change
        parts = {
            "step_size": StepSizeState(**data["step_size"]),
            "symptoms": Symptoms(**data["symptoms"]),
            "drifts": Drifts(**data["drifts"]),
            "doubts": WarningLog(**data["doubts"]),
            "history": History(**data["history"]),
        }
        return cls(**data | parts)
