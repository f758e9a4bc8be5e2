"""Keeps the error of averaging over fast turns small, and says how large it is."""

from dataclasses import dataclass
from functools import lru_cache

from lightning_oqs.physics.generator.blocks import Generator
from lightning_oqs.solvers.base import Step


@dataclass(frozen=True)
class Allowance:
    """A step holds the mean of each oscillating term, and misses effects of order J² / field."""

    # The error per unit of time, over `Generator.second_order`. Exact tables of chains, planes and
    # all-to-all couplings gave 0.1 to 0.5 for steps that hold a turn or more.
    share: float = 0.2
    error: float = 0.01  # at `accuracy: 1`


ALLOWANCE = Allowance()


class MagnusError:
    """`memory` is how long an error lasts."""

    def __init__(self, generator: Generator, memory: float, accuracy: float) -> None:
        self._generator, self._memory = generator, memory
        self._allowed = ALLOWANCE.error / accuracy**0.5
        self._second_order = lru_cache(maxsize=64)(generator.second_order)

    def error(self, step: Step) -> float:
        """What the step adds to the error of a spin."""
        return ALLOWANCE.share * self._second_order(step.start, step.end) * step.length

    def is_too_long(self, step: Step) -> bool:
        """Never a step that would be short enough without the frame."""
        weights = self._generator.weights(step.inside[1])
        if self._generator.fastest_field(weights) * step.length <= 1:
            return False
        return self.error(step) * self._memory / step.length > self._allowed
