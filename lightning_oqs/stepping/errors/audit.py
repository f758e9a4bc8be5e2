"""Turns what was measured after a step into symptoms of error."""

from dataclasses import dataclass

import numpy as np

from lightning_oqs.measuring.measurements import Estimates, Measurements, Reading
from lightning_oqs.physics.generator.blocks import Generator
from lightning_oqs.physics.observables.observable import SPINS
from lightning_oqs.solvers.base import Report, Step
from lightning_oqs.stepping.errors.symptoms import Symptoms, beyond_noise, negativity
from lightning_oqs.stepping.progress import Progress


@dataclass(frozen=True)
class Trapezoid:
    """Beyond these, the trapezoid rule's own error would be mistaken for the network's drift."""

    longest_chord: float = 0.006  # 1.5 times what step control allows
    longest_phase: float = 1.5
    # A component that changes by less than this in a step is checked however long the step is.
    slow_change: float = 0.1


TRAPEZOID = Trapezoid()


class Audit:
    """Updates the `symptoms` and `drifts` of a run's progress.

    It must see a step before that step is entered as the last.
    """

    def __init__(
        self, generator: Generator, measurements: Measurements, progress: Progress
    ) -> None:
        self._generator, self._measurements, self._progress = generator, measurements, progress

    def start(self, step: Step, report: Report, reading: Reading) -> None:
        """Compare the fit of an entangled initial state with the exact state."""
        if report.misfit:
            values, errors = reading.observables
            misses = beyond_noise(values - self._measurements.exact_start(), errors)
            self._progress.symptoms.start_misfit = report.misfit
            self._progress.symptoms.start_misses = misses.tolist()
        self.check_state(step, reading)

    def time_step(self, step: Step, report: Report, reading: Reading) -> None:
        """Compare the change of the observables with what their equations of motion demand."""
        end = step.inside[1]
        before, after = self._velocities(step, reading)
        moved = reading.spins - [self._progress.last_row[name] for name in SPINS]
        drift = moved - step.length * (after + before) / 2
        sizes = self._measurements.velocity_sizes
        damping, mixing = step.length * np.abs(self._generator.weights(end)) @ sizes
        phase = step.length * self._generator.fastest_frequency(end)
        if self._generator.in_rotating_frame:
            drift *= 0  # The two ends of a step say nothing of the many turns between them.
        elif self.chord(step, reading) > TRAPEZOID.longest_chord or phase > TRAPEZOID.longest_phase:
            drift *= damping + mixing < TRAPEZOID.slow_change
        # What the jumps do not damp relaxes through what they do, as in the Zeno effect.
        jumps = self._generator.decay_rate(end) * step.length
        relaxation = np.minimum(damping + mixing**2 / (jumps + 1e-300), jumps)
        self._progress.symptoms.add_step(drift, jumps, relaxation)
        self._progress.symptoms.add_misfit(report.misfit, report.change)
        self.check_state(step, reading, phase <= TRAPEZOID.longest_phase and self._is_smooth(step))

    def search_step(self, step: Step, report: Report, reading: Reading, slowest: float) -> None:
        """A search forgets its earlier steps. All that counts is that a steady state is at rest.

        What still moves may go on for the `slowest` time. All of the cost may lie in that mode.
        """
        velocity = self._generator.weights(step.end) @ reading.velocities
        symptoms = self._progress.symptoms = Symptoms()
        symptoms.add_step(velocity * slowest)
        self.check_state(step, reading)
        cost = report.misfit / step.length if step.length else report.loss
        symptoms.floor = min(cost * slowest, 1.0)

    def chord(self, step: Step, reading: Reading) -> float:
        """How far sx, sy or sz strays from a straight line in the step, if it is a parabola."""
        if self._generator.in_rotating_frame:
            return 0.0
        before, after = self._velocities(step, reading)
        return float(np.abs(after - before).max()) * step.length / 8

    def check_state(self, step: Step, reading: Reading, is_smooth: bool = False) -> None:
        """The positivity of the bonds, and the drift of the user's observables."""
        progress, (values, errors) = self._progress, reading.observables
        mean_state = Estimates(reading.bond_words.values, 0 * reading.bond_words.errors)
        progress.symptoms.negativity = max(negativity(mean_state), negativity(reading.bonds))
        before = [progress.last_row.get(name, 0.0) for name in self._measurements.names]
        moved = Estimates(values - before, np.sqrt(2) * errors)
        decay = self._generator.decay_rate(step.inside[1]) * step.length
        progress.drifts.add_step(moved, reading.column_velocities, step.length, decay, is_smooth)

    def _is_smooth(self, step: Step) -> bool:
        """Whether the readings at its ends used the same L as the step. An envelope may jump."""
        at_ends = [self._generator.weights(time) for time in (step.start, step.end)]
        inside = [self._generator.weights(time) for time in step.inside]
        return np.allclose(at_ends, inside, atol=1e-6 * np.abs(inside).max(initial=0.0))

    def _velocities(self, step: Step, reading: Reading) -> tuple[np.ndarray, np.ndarray]:
        """d(sx, sy, sz)/dt at the two ends of the step."""
        early, late = map(self._generator.weights, step.inside)
        stored = np.reshape(self._progress.velocities, (-1, len(SPINS)))
        return early @ stored, late @ reading.velocities
