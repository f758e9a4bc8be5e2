"""Gives each observable its error after a step, and notes what a warning must name."""

import math
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
import torch

from lightning_oqs.measuring.expectations import Estimates
from lightning_oqs.measuring.measurements import Reading
from lightning_oqs.physics.observables.deviations import deviations
from lightning_oqs.physics.observables.modes import G2, INTENSITY, Mode
from lightning_oqs.physics.observables.standard import spread_of_site_average
from lightning_oqs.physics.observables.truncation import MOST_AT_TOP
from lightning_oqs.schema import plain
from lightning_oqs.stepping.errors.audit import Audit
from lightning_oqs.stepping.errors.beyond_window import beyond_window
from lightning_oqs.stepping.errors.companion import TableCompanion
from lightning_oqs.stepping.errors.drifts import Drifts
from lightning_oqs.stepping.errors.gaps import Gaps
from lightning_oqs.stepping.errors.indicators import ErrorIndicators
from lightning_oqs.stepping.errors.network_companion import NetworkCompanion
from lightning_oqs.stepping.errors.warning_log import Cause, WarningLog
from lightning_oqs.stepping.integrator import Integrator
from lightning_oqs.stepping.progress import AcceptedStep

# A state at the very edge of the range scatters across it. This much of the half-width is no sign.
_BEYOND_RANGE = 0.01
_BEYOND_NOISE = 3  # Nor are this many standard errors of sampling.
# The misfit is named as the cause only if its error exceeds this multiple of the warning level.
# Below that, a higher `accuracy` may suffice.
_CURABLE_MISFIT = 4
# A gap to the companion passes through zero at some points of a scan. So the gaps are pooled within
# each of this many equal parts of a range.
_POOLED_PARTS = 4
_SIGNIFICANT = 2  # standard errors


class ErrorBars:
    """Watches the steps of the integrator `run`, and never acts on it. docs/trust.md has the rules.

    Its arrays are `Reading.columns` as `[rows, observables]`. A single system has one row.

    Attributes:
        network_errors: For each of those columns, the network's part of its error in the last step.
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
        """The largest network error of the standard columns, at any point of a scan."""
        errors = np.reshape(self.network_errors, (-1, len(self._scales)))
        return float(errors[: self._measurements.value_rows, : self._measurements.standard].max())

    def prepare(self) -> None:
        """Call this before a step. A companion that copies the run cannot see its error so far."""
        is_copy = self.companion and self._run.stage.follows_time and self.companion.prepare()
        if is_copy and self.network_errors:
            self.audit.indicators.unmeasured = self.error_of_spins

    def update(self, accepted: AcceptedStep, before: np.ndarray) -> np.ndarray:
        """The total errors, of sampling and of the network. `before` is as in `Audit.check`."""
        step, names = accepted.step, self._measurements.names
        own = Estimates(*(part.reshape(-1, len(names)) for part in accepted.reading.columns))
        decay = self._problem.generator.decay_rate(step.inside[1]) * step.length
        self.audit.check(accepted, before, decay)
        if self.companion and not accepted.follows_time:
            self.companion.restore(None)
        self._gaps.shrink(self._g2_factors(before.reshape(own.values.shape), own.values).ravel())
        sources = self._sources(accepted, own, decay)
        sources["spline"] = np.pad(accepted.reading.spline_errors, ((1, 0), (0, 0)))
        low, high = self._measurements.limits(step.end)
        network, rows = np.max([*sources.values()], axis=0), slice(self._measurements.value_rows)
        units, values = self._measurements.units, own.values[rows]
        beyond = np.maximum(values - high, low - values)
        radii = np.where(units > 0, np.maximum(units, np.abs(values)), (high - low) / 2)
        network[rows] = np.maximum(np.minimum(network[rows], high - low), beyond)
        self.network_errors, total = network.ravel().tolist(), np.hypot(network, own.errors)
        if self._problem.plan.search:
            self.log.forget_errors()
        if not self._measurements.grid or self._run.controller.times.is_output(step.end):
            self._note(total[rows], sources, own, step.start)
        self._note_truncation(accepted.reading.top_levels, step.end)
        slack = np.maximum(_BEYOND_RANGE * radii, _BEYOND_NOISE * own.errors[rows])
        slack[:, [*self._modes]] = np.inf  # In dim light, a small error of the state moves g² far.
        for row, k in np.argwhere(beyond > slack + 1e-6 * self._scales):
            self.log.unphysical.setdefault(names[k], [step.end, float(values[row, k])])
        return total

    def _note(
        self, errors: np.ndarray, sources: dict[Cause, np.ndarray], own: Estimates, time: float
    ) -> None:
        """Log the largest error of each observable. A scan is reported only at the output times."""
        names, causes = self._measurements.names, {}
        levels = self._measurements.warning_levels(own.values[: len(errors)])
        is_above = errors > levels
        for k in np.flatnonzero(is_above.any(0)).tolist():
            at = int((errors * is_above)[:, k].argmax()), k
            causes[names[k]] = self._cause(at, sources, levels[at], own)
            self.log.note_points(names[k], np.flatnonzero(is_above[1:, k]).tolist())
        self.log.note_errors(dict(zip(names, errors.max(0).tolist(), strict=True)), causes, time)

    def _note_truncation(self, levels: Estimates, time: float) -> None:
        """Log each boson whose highest Fock state is occupied too much, beyond sampling noise."""
        least = levels.values[..., 0] - _SIGNIFICANT * levels.errors[..., 0]
        for point, k in np.argwhere(least > MOST_AT_TOP):
            site = self._measurements.truncated[k]
            self.log.note_truncation(site, time, *levels.values[point, k])

    def state_dict(self) -> dict[str, Any]:
        own = {
            "indicators": asdict(self.audit.indicators),
            "drifts": asdict(self.audit.drifts),
            "scan_drifts": asdict(self.audit.scan_drifts),
            "gaps": asdict(self._gaps),
            "log": asdict(self.log),
            "network_errors": self.network_errors,
        }
        return {"error_bars": plain(own), "companion": self.companion and self.companion.saved}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        own = plain(saved["error_bars"])  # This is a copy, which the run may change.
        self.audit.indicators = ErrorIndicators(**own["indicators"])
        self.audit.drifts = Drifts(**own["drifts"])
        self.audit.scan_drifts = Drifts(**own["scan_drifts"])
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
        self, accepted: AcceptedStep, own: Estimates, decay: float
    ) -> dict[Cause, np.ndarray]:
        """Estimates of the network's error, of which the largest counts.

        `_cause` tests them in this order, since more effort cannot remove the earlier ones.
        """
        indicators, units = self.audit.indicators, self._measurements.row_units[:, None]
        scales, sensitivities = units * self._scales, self._measurements.sensitivities
        sources: dict[Cause, np.ndarray] = {}
        gaps, unmeasured = np.zeros_like(scales), units * self._unmeasured(accepted.reading)
        companion = self.companion if accepted.follows_time else None
        if companion is not None:
            if (other := companion.follow(accepted.step)) is None:
                sources["companion"] = 2 * companion.share * scales
            else:
                flat, kept = Estimates(*map(np.ravel, own)), math.exp(-decay)
                groups, own_units = self._gap_groups
                pooled = self._gaps.add(flat, other, companion.is_exact, groups, kept, own_units)
                gaps = companion.share * pooled.reshape(scales.shape)
        sources["start"] = units * indicators.errors_of_start(sensitivities)
        sources["misfit"] = units * indicators.errors_of_misfit(sensitivities, self._difficulty())
        if self._problem.equation.model.system.checkpoint is not None:
            sources["stored"] = unmeasured
        sources["accuracy"] = np.hypot(gaps, unmeasured)
        if companion is not None and companion.is_exact:
            # The gap is then the error, and the other estimates only tell its cause.
            return {cause: np.minimum(one, sources["accuracy"]) for cause, one in sources.items()}
        sources["accuracy"] = np.maximum(sources["accuracy"], self.audit.least_errors(own.errors))
        return sources

    @cached_property
    def _modes(self) -> dict[int, Mode]:
        """Each mode, by the number of the column of its g²."""
        columns = {k: q.column for k, q in enumerate(self._measurements.quantities) if q.column}
        return {
            k: column.function
            for k, column in columns.items()
            if isinstance(column.function, Mode) and column.number == G2
        }

    def _g2_factors(self, before: np.ndarray, now: np.ndarray) -> np.ndarray:
        """The factor on each old gap: min(I_before² / I_now², 1) in a g², and otherwise 1."""
        factors, rows = np.ones_like(now), self._measurements.value_rows
        for k, mode in self._modes.items():
            old, new = (mode.amplification(x[:rows, k - G2 + INTENSITY]) for x in (before, now))
            factors[:rows, k] = np.minimum(new / old, 1)
            # The derivatives of a scan follow its points, which are all rows but the first.
            factors[rows:, k] = np.resize(factors[1:rows, k], len(now) - rows)
        return factors

    def _unmeasured(self, reading: Reading) -> np.ndarray:
        """What the error ε that no companion has followed does to each observable.

        That of the Magnus expansion rotates the state by an angle of about ε. This changes ⟨A⟩ by
        ε ΔA to first order, and ΔA of a larger site can be far below the scale of A.
        """
        error, measured = self.audit.indicators.unmeasured, self._measurements
        system = self._problem.equation.model.system
        is_rotation = self._problem.plan.is_rotating and system.checkpoint is None
        if not is_rotation or measured.grid or self._problem.generator.space.has_only_qubits:
            return error * self._scales
        own = deviations(measured.quantities, measured.bonds.of_sites(reading.bonds.values))
        return error * np.minimum(own + error * self._scales, self._scales)

    def _difficulty(self) -> float | np.ndarray:
        """`[rows, 1]`: the relative misfit at each point, along the axis where it is largest."""
        grid, difficulty = self._measurements.grid, self._run.controller.state.difficulty
        if not (grid and difficulty):
            return 1.0
        draws = np.r_[0 * grid.draws[:1], np.tile(grid.draws, (1 + len(difficulty), 1))]
        parts = self._problem.family.parts_of(torch.tensor(draws)).numpy()
        return np.take_along_axis(np.transpose(difficulty), parts, 0).max(1, keepdims=True)

    @cached_property
    def _gap_groups(self) -> tuple[list[str], np.ndarray]:
        """Columns with errors of a similar size: one observable's, at nearby points of a scan.

        The site averages of larger sites are one group, as sx, sy and sz are. Each has the spread
        of its operator as its unit, and the units are returned too.
        """
        measured, space = self._measurements, self._problem.generator.space
        spreads = np.array([spread_of_site_average(q, space) for q in measured.quantities])
        names = np.where(spreads > 0, "site averages", measured.families)
        places = [""]
        if grid := self._measurements.grid:
            parts = ((grid.draws + 1) * _POOLED_PARTS / 2).astype(int).clip(max=_POOLED_PARTS - 1)
            places += [f"{kind} {part}" for kind in range(1 + parts.shape[1]) for part in parts]
        units = np.tile(np.where(spreads > 0, spreads, 1.0), len(places))
        return [f"{name} {place}" for place in places for name in names], units

    def _cause(
        self, at: tuple[int, int], sources: dict[Cause, np.ndarray], level: float, own: Estimates
    ) -> Cause:
        """The first source that would bring a warning by itself, if there is one."""
        least = dict.fromkeys(sources, level) | {"misfit": _CURABLE_MISFIT * level}
        cause = next((c for c, errors in sources.items() if errors[at] > least[c]), None)
        if cause is None:
            network = np.reshape(self.network_errors, own.errors.shape)
            return "sampling" if own.errors[at] > network[at] else "accuracy"
        if cause != "accuracy":
            return cause
        in_part, wholly = self._beyond_window[:, at[1]]
        if wholly and abs(own.values[at]) > level:
            return "window"
        return "partly_window" if in_part else "accuracy"

    @cached_property
    def _beyond_window(self) -> np.ndarray:
        positions = np.argsort(self._problem.equation.order)
        unseen = self._problem.plan.window.unseen[np.ix_(positions, positions)]
        return beyond_window(unseen, self._measurements.quantities)
