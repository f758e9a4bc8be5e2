"""Signs of error that need no companion, and so also show an error that both runs share."""

import math
from dataclasses import dataclass, field

import numpy as np

from lightning_oqs.measuring.expectations import Estimates
from lightning_oqs.physics.observables.standard import ReducedStates
from lightning_oqs.physics.sites.basis import letters

# Noise of size σ_w in the means of the strings moves an eigenvalue of a D × D matrix ρ by at most
# the Frobenius norm √(Σ σ_w² / D). This many times that is rarely reached, even by the worst of
# many bonds.
_EIGENVALUE_NOISE = 1.25


@dataclass(frozen=True)
class MisfitRule:
    """The least error of a spin or a pair is slope · (M - harmless), with M = Σ min(m²/c, c).

    A step has the misfit m and the change c. A misfit that is a small part of the change is mostly
    noise, which does not add up. One near c means that the network has not followed at all.

    Chosen with `benchmarks/calibration.py`. Runs that were right reached M = 0.24, and a quench
    missed by 0.05 at M = 0.45. The error is capped at 0.5, so that two error bars cover a deviation
    of 1.
    """

    harmless: float = 0.3
    slope: float = 0.6
    largest: float = 0.5


MISFIT = MisfitRule()


def negativity(states: ReducedStates, words: Estimates) -> float:
    """|λ| of the most negative eigenvalue of any of the two-site `states`, from their means.

    What their sampling errors could explain is taken off.
    """
    means, errors = map(states.split, words)
    worst = 0.0
    for shape in {one.shape for one in means}:
        own, noise = (np.array([x for x in part if x.shape == shape]) for part in (means, errors))
        first, second = (letters(math.isqrt(count)) for count in shape)
        size = math.isqrt(own[0].size)
        rho = np.einsum("bvw,vij,wkl->bikjl", own, first, second, optimize=True) / size
        lowest = np.linalg.eigvalsh(rho.reshape(-1, size, size))[:, 0]
        allowed = _EIGENVALUE_NOISE * np.linalg.norm(noise, axis=(1, 2)) / size**0.5
        worst = max(worst, float((-lowest - allowed).max()))
    return worst


def beyond_noise(differences: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """max(|d| - σ √(2 ln 100N), 0), which noise makes positive in about one run in a hundred.

    There are N differences d, with the standard errors σ.
    """
    deviations = math.sqrt(2 * math.log(100 * len(differences)))
    return np.maximum(np.abs(differences) - deviations * errors, 0.0)


@dataclass
class ErrorIndicators:
    """A checkpoint holds this in plain types, so a change here needs a migration.

    The negativity is that of the present state. Each drift decays at the rate of its own component,
    which is 0 if that is conserved. The others decay as exp(-γt), for the mean jump rate γ.

    Attributes:
        drift: For the standard columns, their change less what their equations of motion demand.
        negativity: That of the worst bond, or of the mean state of all bonds if that is larger.
        unmeasured: The error that no companion has followed: that of a stored state, of a
            variational search, or of the Magnus expansion in a rotating frame.
        misfit_sum: The sum M of `MisfitRule`.
        start_misfit: That of the fit to an entangled initial state.
        start_misses: For each observable, how far that fit was from its exact value.
    """

    drift: tuple[float, ...] = ()
    negativity: float = 0.0
    unmeasured: float = 0.0
    misfit_sum: float = 0.0
    start_misfit: float = 0.0
    start_misses: list[float] = field(default_factory=list)

    @property
    def largest_drift(self) -> float:
        return max(map(abs, self.drift), default=0.0)

    def add_step(self, drift: np.ndarray, decay: float, relaxation: np.ndarray) -> None:
        """`decay` is γh. `relaxation` is the same for each standard column, or 0 if conserved."""
        kept = math.exp(-decay)
        self.unmeasured *= kept
        self.misfit_sum *= kept
        self.start_misfit *= kept
        self.start_misses = [kept * miss for miss in self.start_misses]
        self.drift = tuple((np.exp(-relaxation) * np.array(self.drift or 0.0) + drift).tolist())

    def add_misfit(self, misfit: float, change: float) -> None:
        self.misfit_sum += misfit**2 / change if misfit < change else change

    def least_errors(self, scales: np.ndarray) -> np.ndarray:
        """From the drift and the negativity. The standard columns come first."""
        drift = np.pad(np.abs(self.drift), (0, len(scales) - len(self.drift)))
        return np.maximum(drift, self.negativity * np.minimum(scales, 1))

    def errors_of_misfit(
        self, sensitivities: np.ndarray, difficulty: float | np.ndarray = 1.0
    ) -> np.ndarray:
        """`difficulty` is the misfit at a point of a scan over that of the whole."""
        error = MISFIT.slope * (self.misfit_sum * difficulty - MISFIT.harmless)
        return np.clip(error, 0.0, MISFIT.largest) * sensitivities

    def errors_of_start(self, sensitivities: np.ndarray) -> np.ndarray:
        return np.maximum(self.start_misfit * sensitivities, self.start_misses or 0.0)
