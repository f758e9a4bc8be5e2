"""The rows of one period of a periodic steady state, and their mean."""

from dataclasses import dataclass, field

import numpy as np

from lightning_oqs.measuring.expectations import Estimates


@dataclass
class Cycle:
    """`[rows][quantities]` at `times`, which include both ends. A checkpoint holds them.

    Attributes:
        errors: Those of sampling.
        network_errors: Those of the network, for the quantities that have error bars.
    """

    times: list[float] = field(default_factory=list)
    values: list[list[float]] = field(default_factory=list)
    errors: list[list[float]] = field(default_factory=list)
    network_errors: list[list[float]] = field(default_factory=list)

    def append(self, time: float, values: np.ndarray, errors: np.ndarray) -> None:
        self.times.append(time)
        self.values.append(values.tolist())
        self.errors.append(errors.tolist())

    def average(self) -> Estimates:
        """By the trapezoid rule, whose error would be four times as large with half the rows."""
        times, values = np.array(self.times), np.array(self.values)
        weights, half = _weights(times), np.union1d(np.arange(0, len(times), 2), [len(times) - 1])
        mean = weights @ values
        quadrature = (_weights(times[half]) @ values[half] - mean) / 3
        return Estimates(mean, np.sqrt(weights**2 @ np.square(self.errors) + quadrature**2))

    def network_error(self) -> np.ndarray:
        """Its mean over the period, which bounds the error of the mean."""
        return _weights(np.array(self.times)) @ np.array(self.network_errors)


def _weights(times: np.ndarray) -> np.ndarray:
    return np.convolve(np.diff(times), [0.5, 0.5]) / (times[-1] - times[0])
