"""The one loop of attempts at steps, which the LightningModule and the companion both drive."""

import copy
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch

from lightning_oqs import ranks
from lightning_oqs.measuring.measurements import Measurements
from lightning_oqs.physics.sites.povm import LEAST_PROBABILITY
from lightning_oqs.problem import Problem
from lightning_oqs.schema import plain
from lightning_oqs.solvers.base import Networks, Report, Step, StepSolver
from lightning_oqs.stepping.control.convergence import History
from lightning_oqs.stepping.control.cycle import Cycle
from lightning_oqs.stepping.control.divergence import check_retries, is_worth_refitting
from lightning_oqs.stepping.control.step_size import StepSizeController
from lightning_oqs.stepping.progress import AcceptedStep, Progress
from lightning_oqs.stepping.schedule import Schedule
from lightning_oqs.stepping.stages import Context, Stage
from lightning_oqs.stepping.steady_stages import SteadyStage


class Integrator:
    """Carries out a plan. An attempt at a step is this sequence of calls:

        step = integrator.propose()
        integrator.freeze()
        integrator.begin_step(step)
        ...  # An update on each of `solver.batches()`: by Lightning, or by `make_updates`.
        is_accepted = integrator.finish_step(record)

    Args:
        problem: The equation, the plan and the network.
        method: The solver of the time steps.
        seed: Fixes the random numbers of each attempt, together with `stream`.
        progress: Where to start.
        stream: Further integers for the key of those numbers.

    Attributes:
        networks: The state in training, and its frozen copies.
        stage: The stage of the next step.
        solver: The solver of the step that was proposed last.
        finished: Whether the run has reached its end. Only an accepted step changes this.
        optimizer_at_start: The optimiser's state from before the attempt under way, or None.
    """

    progress: Progress
    stage: Stage
    finished: bool

    def __init__(
        self,
        problem: Problem,
        method: type[StepSolver],
        seed: int,
        progress: Progress,
        stream: tuple[int, ...] = (),
    ) -> None:
        self.problem, self._method, self._seed, self._stream = problem, method, seed, stream
        # Without gradients the copies stay out of DDP, yet follow the module into checkpoints.
        frozen = copy.deepcopy(problem.state).requires_grad_(False)
        self.networks = Networks(problem.state, frozen, copy.deepcopy(frozen))
        self.optimizer = method.optimizer_for(problem.state.parameters())
        self.optimizer_at_start: dict[str, Any] | None = None
        self.measurements = Measurements(problem)
        self.controller = StepSizeController(problem.plan, problem.equation)
        context = Context(problem.plan, problem.equation, self.controller, self.measurements)
        self.schedule = Schedule(context)
        self._solvers: dict[type[StepSolver], StepSolver] = {}
        self._stand_at(progress)

    @property
    def steady_stage(self) -> SteadyStage | None:
        return self.stage if isinstance(self.stage, SteadyStage) else None

    def propose(self) -> Step:
        """The next step. A finished run has none, and gets one of no length."""
        kind = self.stage.solver or self._method
        if kind not in self._solvers:
            self._solvers[kind] = kind(self.problem, self.networks, self.optimizer)
        self.solver, time = self._solvers[kind], self.progress.time
        return Step(time, time) if self.finished else self.stage.next_step(self.progress)

    def freeze(self) -> None:
        """Copy the network as p(t). A second attempt at the step keeps that copy."""
        if not self.progress.step_under_way:
            state, frozen, earlier = self.networks
            earlier.load_state_dict(frozen.state_dict())
            frozen.load_state_dict(state.state_dict())
            self.progress = replace(self.progress, step_under_way=True)

    def begin_step(self, step: Step) -> None:
        self.optimizer_at_start = copy.deepcopy(self.optimizer.state_dict())
        self._lift_impossible_outcomes()
        key = self._seed, self.progress.rows, self.progress.retries, *self._stream
        self.solver.begin(step, ranks.random_stream(self.problem.state.device, *key))

    def set_learning_rate(self, step: Step, update: int) -> None:
        for group in self.optimizer.param_groups:
            group["lr"] = self.solver.learning_rate(step, update)

    def make_updates(self) -> None:
        """All updates of the step, as Lightning and DDP make them for a run."""
        solver, weights = self.solver, list(self.problem.state.parameters())
        for update, batch in enumerate(solver.batches() if solver.updates else ()):
            self.set_learning_rate(solver.step, update)
            self.optimizer.zero_grad()
            with torch.enable_grad():
                solver.loss(batch).backward()
            ranks.average([weight.grad for weight in weights if weight.grad is not None])
            self.optimizer.step(**solver.step_options)
            ranks.copy_first(weights)

    def finish_step(self, record: Callable[[AcceptedStep], None]) -> bool:
        """Accept the attempt and measure the state, or else roll it back and return False.

        An accepted step is handed to `record`, and counts as made only once that has returned.
        """
        step, report, before = self.solver.step, self.solver.report(), self.progress
        updates = before.updates + self.solver.updates
        if self._must_repeat(step, report):
            self.optimizer_at_start = None
            self.networks.state.load_state_dict(self.networks.frozen.state_dict())
            self.optimizer.state.clear()
            self.progress = replace(before, updates=updates, retries=before.retries + 1)
            return False
        accepted = self._measure(step, report)
        self.stage.accept(accepted)
        record(accepted)
        after = Progress(
            time=step.end,
            rows=before.rows + 1,
            updates=updates,
            stage=before.stage,
            rows_in_stage=before.rows_in_stage + 1,
            layers=before.layers + (step.instant is not None),
            velocities=accepted.reading.velocities.tolist(),
            control_velocities=accepted.reading.control.velocities.tolist(),
        )
        self.optimizer_at_start = None
        self._stand_at(self.schedule.advanced(after))
        return True

    def abandon_step(self) -> None:
        """Undo the updates of an attempt that has been cut short, if there is one."""
        if self.optimizer_at_start is not None:
            self.optimizer.load_state_dict(self.optimizer_at_start)
            self.optimizer_at_start = None
            self.networks.state.load_state_dict(self.networks.frozen.state_dict())

    def leave_device(self) -> None:
        """Drop the solvers, which hold tensors on the present device."""
        self._solvers = {}

    def state_dict(self) -> dict[str, Any]:
        """All that it needs to go on, besides the weights and the optimiser, in plain types."""
        steady = self.steady_stage
        history, cycle = (steady.history, steady.cycle) if steady else (History(), Cycle())
        own = {"progress": asdict(self.progress), "step_control": asdict(self.controller.state)}
        return plain(own | {"convergence": vars(history), "cycle": vars(cycle)})

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        progress = Progress(**saved["progress"])
        self.controller.restore(saved["step_control"])
        if isinstance(stage := self.schedule.stage(progress), SteadyStage):
            stage.history = History(**plain(saved["convergence"]))  # `plain` makes a copy.
            stage.cycle = Cycle(**plain(saved["cycle"]))
        self._stand_at(progress)

    def _stand_at(self, progress: Progress) -> None:
        if frame := self.problem.generator.frame:
            frame.time = progress.time
        self.progress = progress
        self.stage = self.schedule.stage(progress)
        self.finished = self.schedule.is_finished(progress)

    def _lift_impossible_outcomes(self) -> None:
        """Sampling cannot find an outcome of probability zero, so the first step raises that."""
        equation, (state, frozen, _) = self.problem.equation, self.networks
        if self.progress.rows != 1 or not equation.start or equation.starts_entangled:
            return
        marginals, exists = equation.marginals(), state.network.outcome_space.exists.cpu()
        if marginals[exists].min() < LEAST_PROBABILITY:
            lifted = marginals.clamp(min=LEAST_PROBABILITY) * exists
            with torch.no_grad():
                state.network.start_in(lifted / lifted.sum(1, keepdim=True))
            if not self.problem.plan.on_table:  # The table's target is exact from any state.
                frozen.load_state_dict(state.state_dict())

    def _must_repeat(self, step: Step, report: Report) -> bool:
        if has_diverged := self.stage.rejects(report):
            check_retries(self.progress.retries + 1, step, report)
        if self.controller.rejects(step, report, has_diverged):
            return True
        return self.solver.repeats_failed_fits and is_worth_refitting(step, report)

    def _measure(self, step: Step, report: Report) -> AcceptedStep:
        generator, solver, before = self.problem.generator, self.solver, self.progress
        if generator.frame:
            generator.frame.advance(step.end)
        if step.instant and step.instant.rotations:
            generator.rotate(step.instant.rotations)
        is_output = self.controller.times.is_output(step.end)
        state, table = solver.state, solver.table  # The sampled solver's state is a rounded view.
        reading = self.measurements.read(step.end, state, solver.random, table, is_output)
        early, late = map(generator.weights, step.inside)

        def at_ends(earlier: list[list[float]], now: np.ndarray) -> np.ndarray:
            return np.array([early @ np.array(earlier or now), late @ now])

        velocities = at_ends(before.velocities, reading.velocities)
        for_control = at_ends(before.control_velocities, reading.control.velocities)
        error = float(np.ptp(for_control, axis=0).max()) * step.length / 8
        errors = 0.0 if generator.in_rotating_frame else error, self.controller.magnus_error(step)
        measured = report, reading, velocities, *errors, solver.diagnosis
        return AcceptedStep(before, self.stage.follows_time, step, *measured)
