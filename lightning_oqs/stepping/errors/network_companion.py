"""The companion of a sampled run: the same physics, solved more cheaply."""

import copy
import logging
import math
from dataclasses import dataclass
from typing import Any

import torch

from lightning_oqs import ranks
from lightning_oqs.config.settings import Config, NetworkSettings, SolverSettings, SteadySettings
from lightning_oqs.errors import RunError
from lightning_oqs.measuring.measurements import Estimates
from lightning_oqs.networks.lattice import HEAD_WIDTH
from lightning_oqs.problem import Problem
from lightning_oqs.solvers.base import Networks, Step, StepSolver
from lightning_oqs.solvers.regression.sampled import SampledSolver, accuracy_for, work_at
from lightning_oqs.stepping.control.convergence import History
from lightning_oqs.stepping.errors.companion import Companion
from lightning_oqs.stepping.progress import Progress
from lightning_oqs.stepping.stepper import Stepper

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class CompanionSettings:
    """How the companion differs from the run: so that each kind of error about doubles.

    Chosen with `benchmarks/calibration.py`. With a quarter of the samples, single sites of a
    disordered lattice were five times worse, and correlations in a chain only twice.
    """

    work: float = 0.5
    accuracy_of_steps: float = 0.25
    width: float = 0.75
    least_samples: int = 16
    rows_to_interpolate: int = 4


THRIFT = CompanionSettings()


class NetworkCompanion(Companion):
    """Has fewer samples and updates, a narrower network, another window and longer steps.

    So it is worse than the run in each way in which the run can be wrong. It keeps a step ahead,
    and is interpolated to the run's times. Its updates are a measurement, like a validation loop:
    the trainer, its limits and its callbacks do not see them.
    """

    # Its error is about twice the run's, so the gap is 1 to 2.2 times the run's error: the first
    # if the two errors point the same way, the second if they are independent.
    share, is_exact = 0.65, False

    def _start(self, is_copy: bool) -> None:
        saved = self._problem.stored() if is_copy else self.saved
        resumed = saved if saved and self._progress.rows and not is_copy else None
        self._has_own_start = saved is None or bool(resumed and resumed["has_own_start"])
        config = companion_config(self._problem, self._has_own_start)
        is_resumed = bool(self._progress.rows)
        own = Problem(config, self._seed + 1, saved, run=self._problem, is_resumed=is_resumed)
        state = own.state.to(self._problem.state.device)
        frozen, earlier = (copy.deepcopy(state).requires_grad_(False) for _ in range(2))
        self._own, self._networks = own, Networks(state, frozen, earlier)
        self._optimizer = SampledSolver.optimizer_for(state.parameters())
        self._solvers: dict[type[StepSolver], StepSolver] = {}
        progress = Progress(time=self._progress.time, instants=self._progress.instants)
        self._rows, self._is_lost = History(), False
        if resumed:
            frozen.load_state_dict(resumed["frozen"])
            self._optimizer.load_state_dict(copy.deepcopy(resumed["optimizer"]))
            progress, self._is_lost = Progress.from_dict(resumed["progress"]), resumed["is_lost"]
            self._rows = History(**copy.deepcopy(resumed["rows"]))
        step_accuracy = THRIFT.accuracy_of_steps * self._problem.config.accuracy
        self._stepper = Stepper(own, SampledSolver, progress, step_accuracy)

    def follow(self, step: Step) -> Estimates | None:
        progress = self._stepper.progress
        reached = step.end - self._problem.config.time.round_off(step.end)
        try:
            while not self._is_lost and (
                not progress.rows
                or progress.time < reached
                or progress.instants < self._progress.instants
            ):
                self._make_step(step.end)
        except RunError as error:
            log.warning("The companion run has broken down, so the errors are unknown: %s", error)
            self._is_lost = True
        self._save()
        return None if self._is_lost else self._rows.interpolate(step.end)

    def _make_step(self, wanted: float) -> None:
        stepper, (state, frozen, earlier) = self._stepper, self._networks
        progress, times = stepper.progress, stepper.controller.times
        progress.effort = self._progress.effort
        if not progress.retries:
            earlier.load_state_dict(frozen.state_dict())
            stepper.lift_impossible_outcomes()
            frozen.load_state_dict(state.state_dict())
        step = stepper.schedule.stage.next_step()
        # A curve can be interpolated only between edges, from enough rows, and if it is slow.
        is_short = len(self._rows.times) + 1 < THRIFT.rows_to_interpolate
        is_turning = self._own.generator.in_rotating_frame
        if step.end > wanted and (is_short or is_turning or times.is_edge(step.end)):
            times.add(wanted)
            step = stepper.schedule.stage.next_step()
        if stepper.conclude(self._fitted(step)) is None:
            state.load_state_dict(frozen.state_dict())
            self._optimizer.state.clear()
            return
        progress.history = History()  # The run decides when a steady state is reached.
        if times.is_edge(step.end) or times.is_edge(step.start):
            self._rows = History()
        self._rows.append(step.end, *stepper.reading.observables, THRIFT.rows_to_interpolate)

    def _fitted(self, step: Step) -> StepSolver:
        kind, progress = self._stepper.schedule.stage.solver, self._stepper.progress
        if kind not in self._solvers:
            self._solvers[kind] = kind(self._own, self._networks, self._optimizer)
        solver, weights = self._solvers[kind], list(self._own.state.parameters())
        key = self._seed, progress.rows, progress.retries, 1
        solver.begin(step, ranks.random_stream(self._own.state.device, *key))
        for update, batch in enumerate(solver.batches() if solver.updates else ()):
            self._optimizer.param_groups[0]["lr"] = solver.learning_rate(step, update)
            self._optimizer.zero_grad()
            with torch.enable_grad():
                solver.loss(batch).backward()
            ranks.average([weight.grad for weight in weights if weight.grad is not None])
            self._optimizer.step()
            ranks.copy_first(weights)
        return solver

    def _save(self) -> None:
        """A copy, so that a checkpoint from any later moment holds a whole step."""
        parts = {
            **self._own.stored(),
            "frozen": self._networks.frozen.state_dict(),
            "optimizer": self._optimizer.state_dict(),
            "rows": vars(self._rows),
        }
        self.saved = {
            **copy.deepcopy(parts),
            "kind": type(self).__name__,
            "time": self._stepper.progress.time,
            "progress": self._stepper.progress.to_dict(),
            "has_own_start": self._has_own_start,
            "is_lost": self._is_lost,
        }


def companion_config(problem: Problem, has_own_start: bool) -> Config:
    """The default solver and network, with whatever effort the user has fixed cut alike.

    A companion that starts from a stored network keeps its POVM, and never makes it smaller.
    """
    config, thrift = problem.config, THRIFT.work
    solver: dict[str, Any] = {"path": "sampled"}
    network: dict[str, Any] = {}

    def cut(number: int | None, power: float, least: int) -> int | None:
        return number and max(least, round(number * thrift**power))

    solver["measurement_samples"] = cut(config.solver.measurement_samples, 1, THRIFT.least_samples)
    if config.solver.method == "regression":
        solver["samples"] = cut(config.solver.samples, 1, THRIFT.least_samples)
        solver["iterations"] = cut(config.solver.iterations, 0.5, 1)
        solver["povm"] = problem.povm.name
        if config.network_kind == "lattice":
            heads = max(1, math.floor(THRIFT.width * problem.architecture.width / HEAD_WIDTH))
            network = config.network.model_dump() | {"width": HEAD_WIDTH * heads}
    # Under a fixed step, a run that is extended equals one that was long from the start. So there
    # the companion ignores the end, unless it would then ask an envelope about a later time,
    # or pass an operation.
    is_smooth = not (problem.generator.driven or problem.instants)
    end = None if config.time.step and is_smooth else config.time.end
    # Naming the end as its one output time frees it from the even grid of rows.
    time = {"step": None, "end": end, "outputs": [] if end is None else [end]}
    start = {} if has_own_start else {"initial": {"checkpoint": "the run's"}}
    changes = {
        "system": config.system.model_copy(update=start),
        "time": config.time.model_copy(update=time),
        "accuracy": accuracy_for(thrift * work_at(config.accuracy)),
        "network": NetworkSettings(**network),
        "solver": SolverSettings(**solver),
        "steady": SteadySettings(),
    }
    return config.model_copy(update=changes)
