"""How far the network may have strayed, judged without knowing the answer."""

import math
from dataclasses import dataclass

import numpy as np

from lightning_oqs.physics.pauli import PAULI


@dataclass(frozen=True)
class Calibration:
    """Empirical constants. `benchmarks/calibration.py` checks them; see docs/trust.md."""

    # error = scale · residual^power: a least-squares fit, rounded towards caution.
    misfit_scale: float = 0.1
    misfit_power: float = 0.83
    # Old misfit fades at this multiple of the rate of the jumps.
    fading: float = 1.0
    # Between the largest error that should pass unwarned, 0.01, and the least that must not, 0.05.
    warning_level: float = 0.03
    # Below this `accuracy` the estimate was measured to be too low.
    rough_accuracy: float = 0.1
    # Fitted on small, nearly closed systems: the time for correlations to return, in spins over
    # the fastest frequency; what their return adds to the error; and how fast jumps prevent it.
    round_trip: float = 3.0
    revival_gain: float = 1.5
    revival_damping: float = 4.0


CALIBRATION = Calibration()


def misfit_weight(accuracy: float) -> float:
    """A factor on the misfit of runs at very low accuracy.

    With few updates the network stops short of its target in every step. Those misses all point
    the same way, so they add up faster than random ones.
    """
    return max(1.0, CALIBRATION.rough_accuracy / accuracy) ** 0.5


def revival_factor(time: float, size: int, frequency: float, decay_rate: float) -> float:
    """A factor on the effect of misfit, from 1 to 2.5.

    Correlations that the network has lost would have crossed the system and returned to the single
    spins, unless the jumps erased them on the way.
    """
    trip = CALIBRATION.round_trip * size / (frequency + 1e-300)
    returned = min(max(time / trip - 0.5, 0.0), 1.0)
    surviving = math.exp(-CALIBRATION.revival_damping * decay_rate * trip)
    return 1 + CALIBRATION.revival_gain * returned * surviving


def negativity(bond_words: np.ndarray) -> float:
    """The size of the most negative eigenvalue of the two-spin ρ with these 16 Pauli means."""
    rho = np.einsum("vw,vij,wkl->ikjl", bond_words.reshape(4, 4), PAULI, PAULI).reshape(4, 4) / 4
    return max(0.0, -float(np.linalg.eigvalsh(rho)[0]))


@dataclass
class Symptoms:
    """The running symptoms of error in the site-averaged spin.

    Attributes:
        residual: The misfit of all steps so far. Old misfit fades at the rate of the jumps.
        drift: For sx, sy and sz, their change less what their equations of motion demand.
        negativity: That of the bond-averaged two-spin density matrix.
        floor: The least error to claim, for a state that was not reached by evolution.
    """

    residual: float = 0.0
    drift: tuple[float, ...] = (0.0, 0.0, 0.0)
    negativity: float = 0.0
    floor: float = 0.0

    @property
    def largest_drift(self) -> float:
        return max(map(abs, self.drift))

    def add_step(
        self,
        misfit: float,
        drift: np.ndarray,
        bond_words: np.ndarray,
        decay: float = 0.0,
        relaxation: np.ndarray | float = 0.0,
    ) -> None:
        """Add a step, in which the jumps acted `decay` times on the average spin.

        `relaxation` is the same for sx, sy and sz: 0 for one that is conserved.
        """
        kept = math.exp(-CALIBRATION.fading * decay)
        self.residual = kept * self.residual + misfit
        self.floor *= kept
        kept_drift = np.exp(-CALIBRATION.fading * relaxation) * np.array(self.drift)
        self.drift = tuple((kept_drift + drift).tolist())
        self.negativity = negativity(bond_words)

    def error(self, revival: float = 1.0) -> float:
        """The likely size of the largest error in sx, sy and sz."""
        accumulated = revival * CALIBRATION.misfit_scale * self.residual**CALIBRATION.misfit_power
        combined = math.hypot(accumulated, self.largest_drift)
        return min(1.0, max(combined, self.negativity, self.floor))
