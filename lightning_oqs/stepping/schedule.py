"""Which stages a run has, and in which of them it stands."""

from dataclasses import replace

from lightning_oqs.stepping.progress import Progress
from lightning_oqs.stepping.stages import Context, Evolution, Operations, Stage, Start
from lightning_oqs.stepping.steady_stages import (
    FixedPoint,
    Interpolated,
    PeriodicRelaxation,
    Relaxation,
    Variational,
)

_STEADY_METHODS: dict[str, list[type[Stage]]] = {
    "evolution": [Relaxation],
    "variational": [Variational],
    "variational_evolution": [Variational, Relaxation],
    "interpolated": [Interpolated, Relaxation],
    "fixed_point": [FixedPoint],
}


class Schedule:
    """Passes through the stages in turn, and stays in the last, so that a run can be extended.

    In that one, the operations come first whenever any are due.
    """

    def __init__(self, context: Context) -> None:
        search = context.plan.search
        kinds: list[type[Stage]] = _STEADY_METHODS[search.method] if search else [Evolution]
        if search and context.equation.model.survey.period:
            kinds = [PeriodicRelaxation]
        kinds = [Operations, Start, *kinds]
        self._operations, *self._stages = (kind(context) for kind in kinds)

    def stage(self, progress: Progress) -> Stage:
        is_due = progress.stage + 1 == len(self._stages) and not self._operations.is_over(progress)
        return self._operations if is_due else self._stages[progress.stage]

    def is_finished(self, progress: Progress) -> bool:
        return self.stage(progress) is self._stages[-1] and self._stages[-1].is_over(progress)

    def advanced(self, progress: Progress) -> Progress:
        """`progress` in the next stage, if its own is over."""
        if progress.stage + 1 < len(self._stages) and self.stage(progress).is_over(progress):
            return replace(progress, stage=progress.stage + 1, rows_in_stage=0)
        return progress

    def count_steps(self, span: float) -> int:
        """Roughly how many steps a run takes whose evolution lasts `span`."""
        return sum(stage.count_steps(span) for stage in (*self._stages, self._operations))
