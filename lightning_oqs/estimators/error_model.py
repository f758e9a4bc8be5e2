"""The network's error in each observable, from its gap to a companion run and from symptoms."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lightning_oqs.physics.pauli import PAULI

# Twice this error, the reach of an error bar, is the least miss that must not pass unwarned.
WARNING_LEVEL = 0.025


def lasting_gaps(gaps: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """A running mean over about three rows. An error lasts, and the companion's noise does not."""
    return (gaps + earlier) / 2


def pooled_gaps(
    gaps: np.ndarray,
    lasting: np.ndarray,
    noise: np.ndarray,
    families: Sequence[str],
    earlier: np.ndarray,
) -> np.ndarray:
    """The likely size of each gap between two runs, without their sampling noise.

    One gap can pass through zero by chance. So it counts for no less than the root mean square of
    its family, and than what is left of its `earlier` size.
    """
    _, family = np.unique(families, return_inverse=True)
    shared = np.bincount(family, gaps**2 - noise**2) / np.bincount(family)
    own = lasting**2 - noise**2 / 3  # The running mean keeps a third of the noise's variance.
    return np.sqrt(np.max([own, shared[family], earlier**2], axis=0))


def negativity(bond_words: np.ndarray) -> float:
    """The size of the most negative eigenvalue of the two-spin ρ with these 16 Pauli means."""
    rho = np.einsum("vw,vij,wkl->ikjl", bond_words.reshape(4, 4), PAULI, PAULI).reshape(4, 4) / 4
    return max(0.0, -float(np.linalg.eigvalsh(rho)[0]))


@dataclass
class Symptoms:
    """Signs of error that need no companion, and so also show an error that both runs share.

    Attributes:
        drift: For sx, sy and sz, their change less what their equations of motion demand.
        negativity: That of the bond-averaged two-spin density matrix.
        floor: The error of a state that no companion has followed. It fades as the jumps act.
    """

    drift: tuple[float, ...] = (0.0, 0.0, 0.0)
    negativity: float = 0.0
    floor: float = 0.0

    @property
    def largest_drift(self) -> float:
        return max(map(abs, self.drift))

    def add_step(
        self,
        drift: np.ndarray,
        bond_words: np.ndarray,
        decay: float = 0.0,
        relaxation: np.ndarray | float = 0.0,
    ) -> None:
        """Add a step, in which the jumps acted `decay` times on the average spin.

        `relaxation` is the same for sx, sy and sz: 0 for one that is conserved.
        """
        self.floor *= float(np.exp(-decay))
        self.drift = tuple((np.exp(-relaxation) * np.array(self.drift) + drift).tolist())
        self.negativity = negativity(bond_words)

    def least_errors(self, scales: np.ndarray) -> np.ndarray:
        """For observables of these scales, the first of them sx, sy and sz."""
        drift = np.pad(np.abs(self.drift), (0, len(scales) - len(self.drift)))
        return np.maximum(drift, self.negativity * np.minimum(scales, 1))
