"""Joins the parts of step control: it concludes each attempt, and makes its row of results."""

import math
from functools import cache

import torch

from lightning_oqs.measuring.measurements import Measurements, Reading
from lightning_oqs.physics.analysis.relaxation import slowest_time
from lightning_oqs.physics.observables.observable import SPINS
from lightning_oqs.problem import Problem
from lightning_oqs.solvers.base import Report, Step, StepSolver
from lightning_oqs.solvers.regression.sampled import SampledSolver
from lightning_oqs.stepping.control.divergence import check_retries, is_worth_refitting
from lightning_oqs.stepping.control.magnus_error import MagnusError
from lightning_oqs.stepping.control.step_size import StepSizeController
from lightning_oqs.stepping.effort import EffortRule
from lightning_oqs.stepping.errors.audit import Audit
from lightning_oqs.stepping.errors.companion import Companion
from lightning_oqs.stepping.errors.error_bars import ErrorBars
from lightning_oqs.stepping.progress import Progress, Row
from lightning_oqs.stepping.schedule import Schedule, stages_for
from lightning_oqs.stepping.stages import Context, Operations

# Sampling cannot find an outcome of probability zero, so the first step raises it to this.
_LEAST_PROBABILITY = 5e-4


class Stepper:
    """`schedule.stage` names the next step and its solver; `conclude` takes them when done.

    Attributes:
        companion: Set this to have the errors measured, and call its `prepare` before each step.
        reading: What was measured after the last step.
        errors: The line of errors.csv for the last step.
    """

    def __init__(
        self,
        problem: Problem,
        method: type[StepSolver],
        progress: Progress,
        step_accuracy: float | None = None,
    ) -> None:
        """`step_accuracy` takes the place of the config's in the length of the steps."""
        config, generator = problem.config, problem.generator
        self._problem, self.progress = problem, progress
        if generator.frame:
            generator.frame.time = progress.time
        if progress.follows_fields != generator.in_rotating_frame:
            # A later `time.end` can bring the frame in. The last step then says nothing of this.
            progress.follows_fields, progress.step_size.previous = generator.in_rotating_frame, 0.0
        self.companion: Companion | None = None
        self.measurements = Measurements(problem)
        self._error_bars = ErrorBars(problem, self.measurements, progress)
        of_steps = config.model_copy(update={"accuracy": step_accuracy or config.accuracy})
        slowest = cache(lambda: slowest_time(generator, problem.povm))
        memory = _memory(problem)
        self._averaging = None
        if generator.in_rotating_frame and not method.exact_in_time:
            lasting = slowest() if config.task == "steady_state" else memory
            self._averaging = MagnusError(generator, lasting, of_steps.accuracy)
        self.controller = StepSizeController(
            of_steps, generator, problem.survey, method, progress.step_size, self._averaging
        )
        is_fitted = not (method.exact_in_time or generator.in_rotating_frame)
        angle = generator.fastest_field(problem.survey.peaks) * memory if is_fitted else 0.0
        context = Context(
            config=config,
            progress=progress,
            method=method,
            controller=self.controller,
            effort=EffortRule(generator, config.task == "steady_state", angle, not config.on_table),
            audit=Audit(generator, self.measurements, progress),
            rarest_outcome=max(
                problem.povm.rarest_outcome(f.rho for f in problem.factors), _LEAST_PROBABILITY
            ),
            decay_rate=generator.decay_rate(config.time.start),
            slowest_time=slowest,
            scales=self.measurements.scales,
        )
        self.schedule = Schedule(
            stages_for(context), progress, Operations(context, problem.instants)
        )

    def lift_impossible_outcomes(self) -> bool:
        """Before the first step from a product state, let every outcome occur. True if needed."""
        problem = self._problem
        if self.progress.rows != 1 or not problem.start or problem.starts_entangled:
            return False
        marginals = problem.marginals()
        if marginals.min() >= _LEAST_PROBABILITY:
            return False
        lifted = marginals.clamp(min=_LEAST_PROBABILITY)
        with torch.no_grad():
            problem.state.network.start_in(lifted / lifted.sum(1, keepdim=True))
        return True

    def conclude(self, solver: StepSolver) -> Row | None:
        """The row of the solver's step, or None if that must be made again."""
        progress, stage = self.progress, self.schedule.stage
        step, report = solver.step, solver.report()
        progress.updates += solver.updates
        if self._must_repeat(solver, report):
            progress.retries += 1
            return None
        if frame := self._problem.generator.frame:
            frame.advance(step.end)
        if step.instant and step.instant.rotations:
            self._problem.generator.rotate(step.instant.rotations)
        # Any of a companion's rows may be the one nearest to an output of the run.
        is_output = self._problem.is_companion or self.controller.times.is_output(step.end)
        self.reading = reading = self.measurements.read(
            step.end, solver.random, solver.table, is_output
        )
        stage.accept(step, report, reading)
        if self._averaging and step.length:
            progress.symptoms.floor += self._averaging.error(step)
        if self.companion is not None and not stage.follows_time:
            self.companion.restore(None)
        companion = self.companion if stage.follows_time else None
        errors = self._error_bars.update(step, reading.observables, companion)
        self.errors: Row = {"time": step.end, **errors}
        progress.last_row = self._row(step, report, reading)
        progress.velocities = reading.velocities.tolist()
        progress.time, progress.retries, progress.step_under_way = step.end, 0, False
        self.schedule.count_row()
        return progress.last_row

    def _must_repeat(self, solver: StepSolver, report: Report) -> bool:
        """If so, the controller has learnt how long the next attempt may be."""
        step, controller, is_fixed = solver.step, self.controller, self._problem.config.time.step
        has_diverged = self.schedule.stage.rejects(report)
        has_outrun = controller.has_outrun_its_rule(step, report)
        if self._problem.is_companion:
            # Its fits are poor on purpose, and it may take risks unless the rule errs far more.
            has_outrun &= report.truncation > 2 * report.misfit
        if is_fixed and (has_diverged or has_outrun or controller.is_unstable(step)):
            self.progress.doubts.note_long_step(step.start)
        if has_diverged:
            check_retries(self.progress.retries + 1, step, report)
            if step.instant is None:
                controller.reject(step)
            return True
        if has_outrun and not is_fixed:
            controller.keep_below(step)
            return True
        return isinstance(solver, SampledSolver) and is_worth_refitting(step, report)

    def _row(self, step: Step, report: Report, reading: Reading) -> Row:
        names, (values, errors) = self.measurements.names, reading.observables
        return {
            "time": step.end,
            **dict(zip(names, values.tolist(), strict=True)),
            **{f"{name}_err": e for name, e in zip(names, errors.tolist(), strict=True)},
            "loss": report.loss,
            "network_error": max(self.progress.network_errors[: len(SPINS)]),
            "misfit": report.misfit,
            "drift": self.progress.symptoms.largest_drift,
            "negativity": self.progress.symptoms.negativity,
            "step": self.progress.rows,
            "stage": self.progress.stage,
        }


def _memory(problem: Problem) -> float:
    """How long an error lasts: until the jumps or the end come."""
    time, generator = problem.config.time, problem.generator
    span = math.inf if time.end is None else time.end - time.start
    lifetime = 1 / (generator.decay_rate(time.start) + 1e-300)
    return min(span, lifetime)
