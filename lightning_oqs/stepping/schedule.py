"""Which stages a run has, and which of them is on."""

from collections.abc import Sequence

from lightning_oqs.stepping import stages
from lightning_oqs.stepping.control.convergence import History
from lightning_oqs.stepping.progress import Progress
from lightning_oqs.stepping.stages import Context, Stage

_STEADY_METHODS: dict[str, list[type[Stage]]] = {
    "evolution": [stages.Relaxation],
    "variational": [stages.Variational],
    "variational_evolution": [stages.Variational, stages.Relaxation],
    "interpolated": [stages.Interpolated, stages.Relaxation],
    "fixed_point": [stages.FixedPoint],
}


def stages_for(context: Context) -> list[Stage]:
    config = context.config
    steady = config.task == "steady_state"
    kinds = _STEADY_METHODS[config.steady.method] if steady else [stages.Dynamics]
    return [stages.Start(context), *(kind(context) for kind in kinds)]


class Schedule:
    """Passes through the stages in turn, and stays in the last, so that a run can be extended.

    In that one, `interruption` comes first whenever it is not over.
    """

    def __init__(
        self, stages: Sequence[Stage], progress: Progress, interruption: Stage | None = None
    ) -> None:
        self._stages, self._progress, self._interruption = stages, progress, interruption

    @property
    def stage(self) -> Stage:
        stage = self._stages[self._progress.stage]
        if stage is self._stages[-1] and self._interruption and not self._interruption.is_over():
            return self._interruption
        return stage

    @property
    def finished(self) -> bool:
        return self.stage is self._stages[-1] and self.stage.is_over()

    def count_row(self) -> None:
        progress = self._progress
        progress.rows += 1
        progress.rows_in_stage += 1
        if progress.stage + 1 < len(self._stages) and self.stage.is_over():
            progress.stage += 1
            progress.rows_in_stage, progress.history = 0, History()

    def count_steps(self, span: float) -> int:
        """Roughly how many steps a run takes whose evolution lasts `span`."""
        return sum(
            stage.count_steps(span) for stage in (*self._stages, self._interruption) if stage
        )
