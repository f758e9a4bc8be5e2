"""Gives each observable its error after a step, and notes what a warning must name."""

import math
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np

from lightning_oqs.measuring.measurements import Estimates
from lightning_oqs.physics.observables.observable import SPINS
from lightning_oqs.schema import plain
from lightning_oqs.solvers.base import Step
from lightning_oqs.stepping.errors.audit import Audit
from lightning_oqs.stepping.errors.beyond_window import beyond_window
from lightning_oqs.stepping.errors.companion import Companion, TableCompanion
from lightning_oqs.stepping.errors.drifts import Drifts
from lightning_oqs.stepping.errors.gaps import Gaps
from lightning_oqs.stepping.errors.indicators import ErrorIndicators
from lightning_oqs.stepping.errors.network_companion import NetworkCompanion
from lightning_oqs.stepping.errors.warning_log import Cause, WarningLog
from lightning_oqs.stepping.integrator import Integrator
from lightning_oqs.stepping.progress import AcceptedStep, Row

# A state at the very edge of the range scatters across it. This much of the half-width is no sign.
_BEYOND_RANGE = 0.01
# The misfit is named as the cause only if its error exceeds this multiple of the warning level.
# Below that, a higher `accuracy` may suffice.
_CURABLE_MISFIT = 4


class ErrorBars:
    """Watches the steps of the integrator `run`, and never acts on it. docs/trust.md has the rules.

    Attributes:
        network_errors: For each observable, the network's part of its error in the last row.
    """

    def __init__(self, run: Integrator, seed: int) -> None:
        self._run, self._problem, self._measurements = run, run.problem, run.measurements
        self._scales = run.measurements.scales[: len(run.measurements.names)]
        kind = TableCompanion if run.problem.plan.on_table else NetworkCompanion
        self.companion = kind(run, seed) if run.problem.plan.has_companion else None
        self.audit = Audit(run.problem.equation, run.measurements)
        self._gaps, self.log = Gaps(), WarningLog()
        self.network_errors: list[float] = []

    @property
    def error_of_spins(self) -> float:
        """The largest network error of sx, sy and sz."""
        return max(self.network_errors[: len(SPINS)])

    def prepare(self) -> None:
        """Call this before a step. A companion that copies the run cannot see its error so far."""
        is_copy = self.companion and self._run.stage.follows_time and self.companion.prepare()
        if is_copy and self.network_errors:
            self.audit.indicators.unmeasured = self.error_of_spins

    def update(self, accepted: AcceptedStep, last_row: Row) -> dict[str, float]:
        """The total error of each observable, of sampling and of the network."""
        step, own, names = accepted.step, accepted.reading.observables, self._measurements.names
        decay = self._problem.generator.decay_rate(step.inside[1]) * step.length
        self.audit.check(accepted, last_row, decay)
        if self.companion and not accepted.follows_time:
            self.companion.restore(None)
        sources = self._sources(step, own, self.companion if accepted.follows_time else None, decay)
        low, high = self._measurements.limits(step.end)
        units, beyond = self._measurements.units, np.maximum(own.values - high, low - own.values)
        radii = np.where(units > 0, np.maximum(units, np.abs(own.values)), (high - low) / 2)
        network = np.maximum(np.minimum(np.max([*sources.values()], axis=0), high - low), beyond)
        self.network_errors, total = network.tolist(), np.hypot(network, own.errors)
        errors = dict(zip(names, total.tolist(), strict=True))
        levels = self._measurements.warning_levels(own.values)
        above = np.flatnonzero(total > levels).tolist()
        causes = {names[k]: self._cause(k, sources, levels[k], own) for k in above}
        if self._problem.plan.search:
            self.log.forget_errors()
        self.log.note_errors(errors, causes, step.start)
        for k in np.flatnonzero(beyond > _BEYOND_RANGE * radii + 1e-6 * self._scales):
            self.log.unphysical.setdefault(names[k], [step.end, float(own.values[k])])
        return errors

    def state_dict(self) -> dict[str, Any]:
        own = {
            "indicators": asdict(self.audit.indicators),
            "drifts": asdict(self.audit.drifts),
            "gaps": asdict(self._gaps),
            "log": asdict(self.log),
            "network_errors": self.network_errors,
        }
        return {"error_bars": plain(own), "companion": self.companion and self.companion.saved}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        own = plain(saved["error_bars"])  # This is a copy, which the run may change.
        self.audit.indicators = ErrorIndicators(**own["indicators"])
        self.audit.drifts = Drifts(**own["drifts"])
        self._gaps, self.log = Gaps(**own["gaps"]), WarningLog(**own["log"])
        self.network_errors = own["network_errors"]
        if saved["last_row"] and not self.network_errors:  # Formats 1 and 2 had one for all.
            self.network_errors = (saved["last_row"]["network_error"] * self._scales).tolist()
        if self.companion:
            self.companion.restore(saved["companion"])

    def inherit(self, saved: dict[str, Any]) -> None:
        """Take over the summed misfits of a stored state, and its companion or else its error.

        That companion must stand at the state's time, and must not have broken down.
        """
        old, stored = saved["error_bars"]["indicators"], saved["companion"]
        at_rest, time = saved["config"]["task"] == "steady_state", saved["progress"]["time"]
        fits = stored and not stored.get("is_lost") and (at_rest or stored["time"] == time)
        goes_on = fits and self.companion and self.companion.restore(stored)
        new, row = self.audit.indicators, saved["last_row"]
        new.misfit_sum, new.start_misfit = old["misfit_sum"], old["start_misfit"]
        new.unmeasured = old["unmeasured"] if goes_on else row.get("network_error", 0.0)

    def _sources(
        self, step: Step, own: Estimates, companion: Companion | None, decay: float
    ) -> dict[Cause, np.ndarray]:
        """Estimates of the network's error, of which the largest counts.

        `_cause` tests them in this order, since more effort cannot remove the earlier ones.
        """
        indicators, sensitivities = self.audit.indicators, self._measurements.sensitivities
        sources: dict[Cause, np.ndarray] = {}
        gaps, unmeasured = np.zeros_like(self._scales), indicators.unmeasured * self._scales
        if companion is not None:
            if (other := companion.follow(step)) is None:
                sources["companion"] = 2 * companion.share * self._scales
            else:
                families, kept = self._measurements.families, math.exp(-decay)
                pooled = self._gaps.add(own, other, companion.is_exact, families, kept)
                gaps = companion.share * pooled
        sources["start"] = indicators.errors_of_start(sensitivities)
        sources["misfit"] = indicators.errors_of_misfit(sensitivities)
        if self._problem.equation.model.system.checkpoint is not None:
            sources["stored"] = unmeasured
        sources["accuracy"] = np.hypot(gaps, unmeasured)
        if companion is not None and companion.is_exact:
            # The gap is then the error, and the other estimates only tell its cause.
            return {cause: np.minimum(one, sources["accuracy"]) for cause, one in sources.items()}
        checks = indicators.least_errors(self._scales), self.audit.drifts.least_errors(own.errors)
        sources["accuracy"] = np.max([sources["accuracy"], *checks], axis=0)
        return sources

    def _cause(
        self, column: int, sources: dict[Cause, np.ndarray], level: float, own: Estimates
    ) -> Cause:
        """The first source that would bring a warning by itself, if there is one."""
        least = dict.fromkeys(sources, level) | {"misfit": _CURABLE_MISFIT * level}
        cause = next((c for c, errors in sources.items() if errors[column] > least[c]), None)
        if cause is None:
            return "sampling" if own.errors[column] > self.network_errors[column] else "accuracy"
        if cause != "accuracy":
            return cause
        in_part, wholly = self._beyond_window[:, column]
        if wholly and abs(own.values[column]) > level:
            return "window"
        return "partly_window" if in_part else "accuracy"

    @cached_property
    def _beyond_window(self) -> np.ndarray:
        positions = np.argsort(self._problem.equation.order)
        unseen = self._problem.plan.window.unseen[np.ix_(positions, positions)]
        return beyond_window(unseen, self._measurements.quantities)
