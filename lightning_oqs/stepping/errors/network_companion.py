"""The companion of a sampled run: a second integrator, which follows the cheaper plan."""

import copy
import logging

from lightning_oqs.errors import RunError
from lightning_oqs.measuring.expectations import Estimates
from lightning_oqs.planning.stored import StoredState
from lightning_oqs.solvers.base import Step
from lightning_oqs.solvers.regression.sampled import SampledSolver
from lightning_oqs.stepping.control.convergence import History
from lightning_oqs.stepping.errors.companion import Companion
from lightning_oqs.stepping.integrator import Integrator
from lightning_oqs.stepping.progress import AcceptedStep, Progress

log = logging.getLogger(__name__)

_ROWS_TO_INTERPOLATE = 4


class NetworkCompanion(Companion):
    """Keeps a step ahead of the run, and is interpolated to the run's times.

    Its updates are a measurement, like a validation loop: the trainer, its limits and its callbacks
    do not see them. `cheaper_plan` says how it differs from the run.
    """

    # Its error is about twice the run's, so the gap is 1 to 2.2 times the run's error: the first
    # if the two errors point the same way, the second if they are independent.
    share, is_exact = 0.65, False

    def _start(self, is_copy: bool) -> None:
        saved, run = self._problem.stored() if is_copy else self.saved, self._run.progress
        resumed = saved if run.rows and not is_copy else None
        self._has_own_start = saved is None or bool(resumed and resumed["has_own_start"])
        stored = StoredState(saved, is_resumed=bool(run.rows)) if saved else None
        problem = self._problem.cheaper(SampledSolver, self._seed + 1, stored, self._has_own_start)
        start = Progress(time=run.time, layers=run.layers)
        self._own = own = Integrator(problem, SampledSolver, self._seed, start, stream=(1,))
        self._rows, self._is_lost = History(), False
        if resumed:
            own.load_state_dict(resumed)
            own.networks.frozen.load_state_dict(resumed["frozen"])
            own.optimizer.load_state_dict(copy.deepcopy(resumed["optimizer"]))
            self._rows = History(**copy.deepcopy(resumed["rows"]))
            self._is_lost = resumed["is_lost"]

    def follow(self, step: Step) -> Estimates | None:
        own, reached = self._own, step.end - self._problem.plan.time.round_off(step.end)
        layers = self._run.progress.layers + (step.instant is not None)
        try:
            while not self._is_lost and (
                not own.progress.rows or own.progress.time < reached or own.progress.layers < layers
            ):
                self._make_step(step.end)
        except RunError as error:
            log.warning("The companion run has broken down, so the errors are unknown: %s", error)
            self._is_lost = True
        self._save()
        return None if self._is_lost else self._rows.interpolate(step.end)

    def _make_step(self, wanted: float) -> None:
        own, times = self._own, self._own.controller.times
        step = own.propose()
        # A curve can be interpolated only between edges, from enough rows, and if it is slow.
        is_short = len(self._rows.times) + 1 < _ROWS_TO_INTERPOLATE
        is_fast = own.problem.plan.is_rotating
        if step.end > wanted and (is_short or is_fast or times.is_edge(step.end)):
            times.add(wanted)
            step = own.propose()
        own.freeze()
        # Its work is to stay a fixed part of the run's, so it takes the run's effort and factors.
        own.begin_step(self._run.controller.with_work(step) if step.length else step)
        own.make_updates()
        own.finish_step(self._record)

    def _record(self, accepted: AcceptedStep) -> None:
        step, times = accepted.step, self._own.controller.times
        if times.is_edge(step.end) or times.is_edge(step.start):
            self._rows = History()
        self._rows.append(step.end, *accepted.reading.columns, _ROWS_TO_INTERPOLATE)

    def _save(self) -> None:
        """A copy, so that a checkpoint from any later moment holds a whole step."""
        own = self._own
        parts = {
            **own.problem.stored(),
            **own.state_dict(),
            "frozen": own.networks.frozen.state_dict(),
            "optimizer": own.optimizer.state_dict(),
            "rows": vars(self._rows),
            "kind": type(self).__name__,
            "time": own.progress.time,
            "has_own_start": self._has_own_start,
            "is_lost": self._is_lost,
        }
        self.saved = copy.deepcopy(parts)
