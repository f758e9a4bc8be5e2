"""How far the network may have strayed, judged without knowing the answer."""

import math
from dataclasses import dataclass

import numpy as np

from lightning_oqs.physics.pauli import PAULI

# From `benchmarks/calibration.py`; docs/trust.md says how they were chosen.
MISFIT_SCALE = 0.1
MISFIT_POWER = 0.83
MEMORY = 1.0
WARNING_LEVEL = 0.03
_ROUGH = 0.1


def misfit_weight(accuracy: float) -> float:
    """A hurried fit lags behind its target, and lags add up more surely than other misfit."""
    return max(1.0, _ROUGH / accuracy) ** 0.5


def echo_factor(time: float, size: int, frequency: float, decay_rate: float) -> float:
    """A factor on the effect of misfit, from 1 to 2.5.

    Correlations that the network has lost would have crossed the system and returned to the single
    spins, unless the jumps erased them on the way.
    """
    trip = 3 * size / (frequency + 1e-300)
    return 1 + 1.5 * min(max(time / trip - 0.5, 0.0), 1.0) * math.exp(-4 * decay_rate * trip)


@dataclass
class Trust:
    """Three running symptoms of error in the site-averaged spin.

    Attributes:
        residual: The misfit of all steps so far. Old misfit fades at the rate of the jumps.
        drift: For sx, sy and sz, their change less what their equations of motion demand.
        negativity: The most negative eigenvalue of the bond-averaged two-spin density matrix.
        floor: The least error to claim, for a state that was not reached by evolution.
    """

    residual: float = 0.0
    drift: tuple[float, ...] = (0.0, 0.0, 0.0)
    negativity: float = 0.0
    floor: float = 0.0

    def advance(
        self,
        misfit: float,
        drift: np.ndarray,
        pairs: np.ndarray,
        decay: float = 0.0,
        relaxation: np.ndarray | float = 0.0,
    ) -> None:
        """Add a step, in which the jumps acted `decay` times on the average spin.

        `relaxation` is the same for sx, sy and sz: 0 for one that is conserved.
        """
        fading = math.exp(-MEMORY * decay)
        self.residual = fading * self.residual + misfit
        self.floor *= fading
        self.drift = tuple((np.exp(-MEMORY * relaxation) * np.array(self.drift) + drift).tolist())
        rho = np.einsum("vw,vij,wkl->ikjl", pairs.reshape(4, 4), PAULI, PAULI).reshape(4, 4) / 4
        self.negativity = max(0.0, -float(np.linalg.eigvalsh(rho)[0]))

    def error(self, echo: float = 1.0) -> float:
        """The likely size of the largest error in sx, sy and sz."""
        accumulated = echo * MISFIT_SCALE * self.residual**MISFIT_POWER
        combined = math.hypot(accumulated, max(map(abs, self.drift)))
        return min(1.0, max(combined, self.negativity, self.floor))
