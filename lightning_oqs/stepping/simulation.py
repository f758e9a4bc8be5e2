"""A run without Lightning and files: the integrator, its error bars, and the rows of results."""

from dataclasses import asdict
from typing import Any

import numpy as np

from lightning_oqs.problem import Problem
from lightning_oqs.schema import plain
from lightning_oqs.solvers.base import Step, StepSolver
from lightning_oqs.stepping.errors.error_bars import ErrorBars
from lightning_oqs.stepping.integrator import Integrator
from lightning_oqs.stepping.progress import AcceptedStep, Progress, Row
from lightning_oqs.storage.inheritance import Provenance


class Simulation:
    """Begins and finishes the integrator's steps, and shows each accepted one to the error bars.

    Attributes:
        last_row: The last line of observables.csv.
        last_errors: The line of errors.csv of the step that has just ended.
        last_scan: The values and the errors of the last `Reading.scan`.
    """

    def __init__(
        self, problem: Problem, method: type[StepSolver], seed: int, provenance: Provenance
    ) -> None:
        self.problem, self.plan, self.provenance = problem, problem.plan, provenance
        self.integrator = Integrator(problem, method, seed, Progress(time=self.plan.time.start))
        self.measurements = self.integrator.measurements
        self.error_bars = ErrorBars(self.integrator, seed)
        self.last_row: Row = {}
        self.last_scan = np.zeros(
            (2, len(self.measurements.row_units) - 1, len(self.measurements.names))
        )

    def begin_step(self, step: Step) -> None:
        self.integrator.begin_step(step)
        self.error_bars.prepare()

    def finish_step(self) -> bool:
        """Make the rows of the step, or return False if the step must be made again."""
        return self.integrator.finish_step(self._record)

    def leave_device(self) -> None:
        """Drop all that a new fit, perhaps on another device, must build again."""
        self.integrator.leave_device()
        if companion := self.error_bars.companion:
            companion.restore(companion.saved)

    def state_dict(self) -> dict[str, Any]:
        """Its entries of a checkpoint. The weights and the optimiser are stored by Lightning."""
        return {
            **self.problem.stored()["oqs"],
            **self.integrator.state_dict(),
            **self.error_bars.state_dict(),
            **plain(asdict(self.provenance)),
            "plan": self.plan.to_dict(),
            "last_row": plain(self.last_row),
            "last_scan": self.last_scan.ravel().tolist(),
            "finished": self.integrator.finished,
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.integrator.load_state_dict(saved)
        self.error_bars.load_state_dict(saved)
        self.last_row = dict(saved["last_row"])
        self.last_scan = np.reshape(saved["last_scan"], self.last_scan.shape)

    def _record(self, accepted: AcceptedStep) -> None:
        names, (values, errors) = self.measurements.names, accepted.reading.observables
        time, audit = accepted.step.end, self.error_bars.audit
        before = np.append([self.last_row.get(name, 0.0) for name in names], self.last_scan[0])
        total = self.error_bars.update(accepted, before)
        if steady := self.integrator.steady_stage:
            steady.note_network_errors(self.error_bars.network_errors)
        self.last_errors: Row = {"time": time, **dict(zip(names, total[0].tolist(), strict=True))}
        self.last_scan = np.array(accepted.reading.scan)
        self.last_row = {
            "time": time,
            **dict(zip(names, values.tolist(), strict=True)),
            **{f"{name}_err": e for name, e in zip(names, errors.tolist(), strict=True)},
            "loss": accepted.report.loss,
            "network_error": self.error_bars.error_of_spins,
            "misfit": accepted.report.misfit,
            "drift": audit.indicators.largest_drift,
            "negativity": audit.indicators.negativity,
            "step": accepted.before.rows,
            "stage": accepted.before.stage,
        }
