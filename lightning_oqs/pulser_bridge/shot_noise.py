"""The noise of a Pulser noise model that changes from shot to shot, as random parameters."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from lightning_oqs.errors import InputError
from lightning_oqs.pulser_bridge.tables import SAMPLES_PER_MICROSECOND

if TYPE_CHECKING:
    from pulser import NoiseModel

_KELVIN_PER_MICROKELVIN = 1e-6
_MOST_FREQUENCIES = 32
_USUAL_BEAM = (0.0, 1.0, 0.0)  # Pulser's direction for a channel that names none


class ShotNoise:
    """Gives the factors and the offsets of the fields as formulas. "" stands for 1.

    Each channel fluctuates on its own, so the names of its parameters end in its number.

    Attributes:
        parameters: Those of all formulas so far, as in `System.parameters`.
    """

    def __init__(self, noise: "NoiseModel") -> None:
        self._noise = noise
        self.parameters: dict[str, dict[str, Any]] = {}
        if len(noise.detuning_hf_omegas) - 1 > _MOST_FREQUENCIES:
            raise InputError(
                f"noise_model.detuning_hf_omegas: each of its {len(noise.detuning_hf_omegas) - 1} "
                f"bands takes two terms and a random phase; merge them into {_MOST_FREQUENCIES} or "
                "fewer, and give the power above the sequence's frequencies as a `dephasing_rate`"
            )

    def presence(self) -> str:
        """0 for a term on an atom that is missing, and otherwise 1."""
        if not (chance := self._noise.state_prep_error):
            return ""
        if chance == 1:
            raise InputError("noise_model.state_prep_error: 1 leaves no atom; give less")
        return self._named("present", bernoulli=1 - chance, each="site")

    def amplitude(self, channel: int) -> str:
        return self._factor(f"amplitude_{channel}", self._noise.amp_sigma)

    def detuning_map(self, channel: int) -> str:
        return self._factor(f"map_{channel}", self._noise.dmm_sigma)

    def beam(self, positions: np.ndarray, direction: tuple[float, ...] | None) -> np.ndarray:
        """exp(-r²/w²) for each atom's distance r from the axis of a global beam."""
        if self._noise.laser_waist is None:
            return np.ones(len(positions))
        axis = np.array(direction or _USUAL_BEAM)
        points = np.pad(positions, ((0, 0), (0, 3 - positions.shape[1])))
        squares = np.square(np.cross(points, axis)).sum(1) / (axis @ axis)
        return np.exp(-squares / self._noise.laser_waist**2)

    def detunings(self, channel: int, duration: int) -> Iterator[tuple[np.ndarray, str]]:
        """Waveforms and their factors, whose products add to the detuning during each pulse."""
        from pulser.constants import KB, KEFF, MASS

        noise, constant = self._noise, np.ones(duration)
        if "doppler" in noise.noise_types:
            sigma = KEFF * math.sqrt(KB * noise.temperature * _KELVIN_PER_MICROKELVIN / MASS)
            yield constant, self._named("doppler", normal=[0, sigma], each=True)
        if noise.detuning_sigma:
            yield constant, self._named(f"detuning_{channel}", normal=[0, noise.detuning_sigma])
        omegas, times = noise.detuning_hf_omegas, np.arange(duration) / SAMPLES_PER_MICROSECOND
        for k in range(1, len(omegas)):
            size = math.sqrt(2 * (omegas[k] - omegas[k - 1]) * noise.detuning_hf_psd[k])
            phase = self._named(f"phase_{channel}_{k}", uniform=[-math.pi, math.pi])
            yield size * np.cos(omegas[k] * times), f"cos({phase})"
            yield -size * np.sin(omegas[k] * times), f"sin({phase})"

    def _factor(self, name: str, sigma: float) -> str:
        """A normal factor with the mean 1, which Pulser cuts off at 0."""
        return f"({self._named(name, normal=[1, sigma])} + abs({name}))/2" if sigma else ""

    def _named(self, name: str, **keys: Any) -> str:
        self.parameters[name] = keys
        return name
