"""The course of a run: its stages, its rows of results, and when and how it ends."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from lightning_oqs.estimators.trust import WARNING_LEVEL, Trust, echo_factor, misfit_weight
from lightning_oqs.physics.povm import RARE
from lightning_oqs.schema import plain
from lightning_oqs.training.clock import Clock, ClockState
from lightning_oqs.training.convergence import Series
from lightning_oqs.training.gauges import Gauges, Reading
from lightning_oqs.training.problem import Problem
from lightning_oqs.training.solvers.base import Report, Step

Row = dict[str, Any]

_STAGES = {
    "evolution": ["evolution"],
    "variational": ["variational"],
    "variational_evolution": ["variational", "evolution"],
    "interpolated": ["interpolated", "evolution"],
    "fixed_point": ["fixed_point"],
}
_UPDATES_PER_ROW = 10
_START_EFFORT = 15.0
# Sampling cannot find an outcome of probability zero, so the first step raises it to this.
FLOOR = 5e-4


@dataclass
class Progress:
    """All of a run's course that a checkpoint must hold, in plain types."""

    rows: int = 0
    stage: int = 0
    rows_in_stage: int = 0
    last_row: Row = field(default_factory=dict)
    velocities: list[list[float]] = field(default_factory=list)
    doubted_since: float | None = None
    worst_error: float = 0.0
    inherited_residual: float = 0.0
    overstepped_at: float | None = None
    clock: ClockState = field(default_factory=ClockState)
    trust: Trust = field(default_factory=Trust)
    series: Series = field(default_factory=Series)

    def to_dict(self) -> dict[str, Any]:
        return plain(asdict(self))

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "Progress":
        parts = {"clock": ClockState, "trust": Trust, "series": Series}
        return cls(**{key: parts[key](**v) if key in parts else v for key, v in data.items()})


class Course:
    """Says which step comes next, and keeps the books on those that are done."""

    def __init__(self, problem: Problem, progress: Progress) -> None:
        self.problem, self.config, self.progress = problem, problem.config, progress
        self.clock = Clock(problem, progress.clock)
        self.gauges = Gauges(problem)
        self._steady = self.config.task == "steady_state"
        self._stages = ["start", *_STAGES[self.config.steady.method]]
        self._stage_rows = math.ceil(self.config.steady.iterations / _UPDATES_PER_ROW)

    @property
    def stage(self) -> str:
        return self._stages[self.progress.stage]

    @property
    def needs_floor(self) -> bool:
        """Whether the step to come is the first from a product state with a rare outcome."""
        start = self.problem.start
        is_first = self.progress.rows == 1 and start and all(len(sites) == 1 for sites in start)
        return bool(is_first and self.problem.marginals().min() < FLOOR)

    @property
    def finished(self) -> bool:
        if self.stage == "start":
            return False
        if self.stage != "evolution":
            return self.progress.rows_in_stage >= self._stage_rows
        if self.config.time.end is not None:
            return self.progress.clock.time >= self.config.time.end * (1 - 1e-12)
        return self._converged() or self.progress.rows_in_stage >= self.config.steady.max_steps

    def next_step(self) -> Step:
        progress, time = self.progress, self.progress.clock.time
        if self.stage == "start":
            return Step("start", time, time, effort=_START_EFFORT)
        rarest = (
            self.problem.povm.rarest_outcome(self.config.system.factors())
            if progress.rows == 1
            else RARE
        )
        step = self.clock.propose(max(rarest, FLOOR) if rarest < RARE else 0.25)
        if self.stage == "evolution":
            return step
        done, total = progress.rows_in_stage, self._stage_rows
        end = step.end if self.stage == "interpolated" else time
        return Step(self.stage, time, end, progress=(done / total, (done + 1) / total))

    def steps_to_cover(self, span: float) -> int:
        """Roughly how many steps a run takes whose evolution lasts `span`."""
        variational = [stage for stage in self._stages[1:] if stage != "evolution"]
        evolution = self.clock.steps_to_cover(span) if "evolution" in self._stages else 0
        return len(variational) * self._stage_rows + evolution

    def accepts(self, step: Step, report: Report) -> bool:
        """Judge an attempt. One that diverged is to be made again, shorter."""
        diverged = step.stage == "evolution" and self.clock.diverged(report)
        suspect = diverged or self.clock.too_long(step)
        if suspect and self.config.time.step and self.progress.overstepped_at is None:
            self.progress.overstepped_at = step.start
        if diverged or not math.isfinite(report.loss):
            self.clock.retry(step, report)
            return False
        return True

    def record(self, step: Step, report: Report, reading: Reading) -> Row:
        """Enter an accepted step, and return its row of results."""
        progress, names = self.progress, self.gauges.names
        self._judge(step, report, reading)
        trust = progress.trust
        error = trust.error(self._echo(step))
        row: Row = {"time": step.end, **dict(zip(names, reading.values.tolist(), strict=False))}
        row |= {f"{name}_err": e for name, e in zip(names, reading.errors.tolist(), strict=False)}
        row |= {"loss": report.loss, "network_error": error, "misfit": report.misfit}
        row |= {"drift": max(map(abs, trust.drift)), "negativity": trust.negativity}
        row |= {"step": progress.rows, "stage": progress.stage}
        progress.worst_error = max(progress.worst_error, error)
        if error > WARNING_LEVEL and progress.doubted_since is None:
            progress.doubted_since = step.start
        progress.last_row, progress.velocities = row, reading.velocities.tolist()
        progress.rows += 1
        progress.rows_in_stage += 1
        if self._steady:
            position = step.end if step.stage == "evolution" else progress.rows_in_stage
            progress.series.append(position, reading.values, reading.errors)
        if self.stage != self._stages[-1] and (self.stage == "start" or self.finished):
            progress.stage, progress.rows_in_stage, progress.series = (
                progress.stage + 1,
                0,
                Series(),
            )
        return row

    def summary(self) -> dict[str, Any]:
        """The contents of result.json."""
        row, names = self.progress.last_row, self.gauges.names
        values, errors = [row[name] for name in names], [row[f"{name}_err"] for name in names]
        if self._steady:
            values, errors = (a.tolist() for a in self.progress.series.average(self._relaxation()))
        network_errors = (row["network_error"] * self.gauges.scales).tolist()
        observables = {
            name: {
                "value": value,
                "error": math.hypot(error, own),
                "statistical_error": error,
                "network_error": own,
            }
            for name, value, error, own in zip(names, values, errors, network_errors, strict=False)
        }
        summary = {
            "observables": observables,
            "warnings": self._warnings(),
            "task": self.config.task,
        }
        summary |= {"time": row["time"], "steps": row["step"], "loss": row["loss"]}
        return summary | ({"converged": self._converged()} if self._steady else {})

    def _judge(self, step: Step, report: Report, reading: Reading) -> None:
        progress, generator = self.progress, self.problem.generator
        early, late = (generator.weights(time) for time in step.inside)
        velocity, decay = (
            late @ reading.velocities,
            self.problem.generator.decay_rate(step.inside[1]),
        )
        pairs, chord = reading.values[-16:], 0.0
        if step.stage == "evolution":
            before = early @ np.reshape(progress.velocities, (-1, 3))
            moved = reading.values[:3] - [progress.last_row[name] for name in self.gauges.names[:3]]
            chord = float(np.abs(velocity - before).max()) * step.length / 8
            drift = moved - step.length * (velocity + before) / 2
            damping, mixing = step.length * np.abs(late) @ self.gauges.velocity_sizes
            # The trapezoid rule cannot audit a step that is long beside the curve's own bends.
            if chord > 0.006 or self.clock.phase(step) > 1.5:
                drift *= damping + mixing < 0.1
            # What the jumps do not damp relaxes through what they do, as in the Zeno effect.
            jumps = decay * step.length
            relaxation = np.minimum(damping + mixing**2 / (jumps + 1e-300), jumps)
            misfit = report.misfit * misfit_weight(self.config.accuracy)
            progress.trust.advance(misfit, drift, pairs, jumps, relaxation)
        else:
            # These stages start afresh from their own residual: a steady state has no velocity.
            progress.trust = Trust(progress.inherited_residual if step.stage == "start" else 0.0)
            drift = np.zeros(3) if step.stage == "start" else velocity / decay
            misfit = report.misfit / (decay * step.length if step.length else 1)
            progress.trust.advance(misfit, drift, pairs)
            if step.stage in ("variational", "fixed_point"):
                # A slow mode can be far from relaxed at a small cost, so all of the cost counts.
                progress.trust.floor = report.loss / decay
        if step.length:
            self.clock.accept(step, report, chord)
        progress.clock.retries = 0

    def _echo(self, step: Step) -> float:
        if self._steady:
            return 1.0
        generator, time = self.problem.generator, step.inside[1]
        frequency = float(generator.frequencies(generator.weights(time)).max())
        return echo_factor(step.end, generator.size, frequency, generator.decay_rate(time))

    def _relaxation(self) -> float:
        """The least span of a window of the series, in its own unit, over 1.5."""
        return 1 / self.problem.generator.decay_rate(0.0) if self.stage == "evolution" else 1.0

    def _converged(self) -> bool:
        if self.stage != "evolution":
            return max(map(abs, self.progress.trust.drift)) <= 5 * self.config.steady.tolerance
        tolerance = self.config.steady.tolerance * self.gauges.scales
        return bool(self.progress.series.times) and self.progress.series.converged(
            self._relaxation(), tolerance
        )

    def _warnings(self) -> list[str]:
        progress, warnings = self.progress, []
        error = progress.last_row["network_error"]
        remedy = f"Run again with `accuracy: {4 * self.config.accuracy:g}` and compare"
        if self._steady and not self._converged():
            fix = "resume with a larger `steady.max_steps`"
            if self.stage != "evolution":
                fix = "raise `steady.iterations`, or use `steady.method: evolution`"
            warnings.append(
                f"The steady state has not converged: the observables still move; {fix}."
            )
        if self._steady and error > WARNING_LEVEL:
            warnings.append(
                "The network holds the steady state poorly: sx, sy and sz may be off by about "
                f"{error:.2g}. {remedy}."
            )
        if not self._steady and progress.doubted_since is not None:
            warnings.append(
                f"From time {progress.doubted_since:.3g} the network cannot follow the state: "
                f"sx, sy and sz may be off by about {progress.worst_error:.2g}. {remedy}, "
                "or end earlier."
            )
        if progress.overstepped_at is not None:
            warnings.append(
                f"From time {progress.overstepped_at:.3g} `time.step` is too long for the "
                "couplings; any step that diverged was shortened. Remove the key to let it adapt."
            )
        return warnings
