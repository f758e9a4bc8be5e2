"""How far each requested observable has strayed from its own equation of motion.

A step of length h adds ΔA - h (v + v')/2 to the drift, where v and v' are ⟨L†A⟩ at its two ends.
For an exact state only two things remain of that sum: sampling noise, and the trapezoid rule's
error, which for even steps is h²/12 times the change of d²A/dt² since the start.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from lightning_oqs.measuring.expectations import Estimates
from lightning_oqs.stepping.errors.indicators import beyond_noise


@dataclass
class Drifts:
    """One number for each observable in each list. A checkpoint holds them.

    Attributes:
        sums: The drift. Like the next two, it decays as exp(-γt) for the mean jump rate γ.
        variances: The part of its sampling variance that does not cancel between steps.
        curvatures: The largest h |v' - v| so far, which is h² |d²A/dt²|.
        velocities: The last v, or nothing if none of them is known.
        velocity_errors: Their standard errors; infinite where v is unknown.
    """

    sums: list[float] = field(default_factory=list)
    variances: list[float] = field(default_factory=list)
    curvatures: list[float] = field(default_factory=list)
    velocities: list[float] = field(default_factory=list)
    velocity_errors: list[float] = field(default_factory=list)

    def add_step(
        self, moved: Estimates, velocities: Estimates, length: float, decay: float, is_smooth: bool
    ) -> None:
        """`moved` is ΔA, and `decay` is γh.

        A step that is not smooth is left out. The noise of A at its ends then does not cancel.
        """
        if not np.isfinite(velocities.errors).any():
            self.sums, self.velocities = [], []
            return
        sums = variances = curvatures = np.zeros_like(velocities.values)
        if self.velocities:
            kept, before = math.exp(-decay), np.array(self.velocities)
            noise = (np.square(self.velocity_errors) + velocities.errors**2) / 2
            is_checked = is_smooth & np.isfinite(noise)
            unexplained = moved.values - length * (before + velocities.values) / 2
            added = moved.errors**2
            added[is_checked] = length**2 * noise[is_checked]
            sums = kept * np.array(self.sums) + is_checked * unexplained
            variances = kept**2 * np.array(self.variances) + added
            curvatures = is_checked * length * np.abs(velocities.values - before)
            curvatures = np.maximum(kept * np.array(self.curvatures), curvatures)
        self.sums, self.variances = sums.tolist(), variances.tolist()
        self.curvatures = curvatures.tolist()
        self.velocities, self.velocity_errors = (part.tolist() for part in velocities)

    def least_errors(self, errors: np.ndarray) -> np.ndarray:
        """The drifts that neither the noise nor the trapezoid rule explains. `errors` are A's."""
        if not self.sums:
            return np.zeros_like(errors)
        noise = np.sqrt(self.variances + 2 * errors**2)
        of_rule = np.array(self.curvatures) / 6
        return np.maximum(beyond_noise(np.array(self.sums), noise) - of_rule, 0.0)
