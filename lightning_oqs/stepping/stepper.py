"""Joins the parts of step control: it concludes each attempt, and makes its row of results."""

import torch

from lightning_oqs.estimators.measurements import Measurements, Reading
from lightning_oqs.problem import Problem
from lightning_oqs.solvers.base import Report, Step, StepSolver
from lightning_oqs.stepping.audit import Audit
from lightning_oqs.stepping.divergence import check_retries
from lightning_oqs.stepping.effort import EffortRule
from lightning_oqs.stepping.progress import Progress, Row
from lightning_oqs.stepping.schedule import Schedule, stages_for
from lightning_oqs.stepping.stages import Context
from lightning_oqs.stepping.step_size import StepSizeController

# Sampling cannot find an outcome of probability zero, so the first step raises it to this.
_LEAST_PROBABILITY = 5e-4


class Stepper:
    """`schedule.stage` names the next step and its solver; `conclude` takes them when done."""

    def __init__(self, problem: Problem, method: type[StepSolver], progress: Progress) -> None:
        config, generator = problem.config, problem.generator
        self._problem, self.progress = problem, progress
        self.measurements = Measurements(problem)
        self._controller = StepSizeController(config, generator, method, progress.step_size)
        rarest = problem.povm.rarest_outcome(config.system.factors())
        context = Context(
            config=config,
            progress=progress,
            method=method,
            controller=self._controller,
            effort=EffortRule(generator, steady=config.task == "steady_state"),
            audit=Audit(generator, self.measurements.velocity_sizes, config.accuracy, progress),
            rarest_outcome=max(rarest, _LEAST_PROBABILITY),
            decay_rate=generator.decay_rate(0.0),
            scales=self.measurements.scales,
        )
        self.schedule = Schedule(stages_for(context), progress)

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
        """The row of the solver's step, or None if that must be made again, shorter."""
        progress, stage = self.progress, self.schedule.stage
        step, report = solver.step, solver.report()
        progress.updates += solver.updates
        rejected = stage.rejects(report)
        if self._problem.config.time.step and (rejected or self._controller.is_unstable(step)):
            progress.doubts.note_long_step(step.start)
        if rejected:
            progress.retries += 1
            check_retries(progress.retries, step, report)
            self._controller.reject(step)
            return None
        reading = self.measurements.read(step.end, solver.random, solver.table)
        error = stage.accept(step, report, reading)
        progress.doubts.note_error(error, step.start)
        progress.last_row = self._row(step, report, reading, error)
        progress.velocities = reading.velocities.tolist()
        progress.time, progress.retries, progress.step_under_way = step.end, 0, False
        self.schedule.count_row()
        return progress.last_row

    def _row(self, step: Step, report: Report, reading: Reading, error: float) -> Row:
        names, (values, errors) = self.measurements.names, reading.observables
        return {
            "time": step.end,
            **dict(zip(names, values.tolist(), strict=True)),
            **{f"{name}_err": e for name, e in zip(names, errors.tolist(), strict=True)},
            "loss": report.loss,
            "network_error": error,
            "misfit": report.misfit,
            "drift": self.progress.symptoms.largest_drift,
            "negativity": self.progress.symptoms.negativity,
            "step": self.progress.rows,
            "stage": self.progress.stage,
        }
