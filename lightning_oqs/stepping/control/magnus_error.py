"""The error of a step in a rotating frame, which keeps only the first Magnus term.

The step uses the mean of each oscillating term, and so misses effects of order J² / field.
"""

from functools import lru_cache

from lightning_oqs.physics.generator.blocks import Generator
from lightning_oqs.planning.steps import StepLimits
from lightning_oqs.solvers.base import Step

# The error per unit of time is this times `Generator.second_order`. Exact tables of chains, planes
# and all-to-all couplings gave 0.1 to 0.5, for steps that hold a period or more.
_FACTOR = 0.2


class MagnusError:
    """Estimates that error, and compares its sum over many steps with the plan's limit."""

    def __init__(self, generator: Generator, limits: StepLimits) -> None:
        self._generator, self._limits = generator, limits
        self._second_order = lru_cache(maxsize=64)(generator.second_order)

    def of(self, step: Step) -> float:
        """What the step adds to the error of a spin."""
        return _FACTOR * self._second_order(step.start, step.end) * step.length

    def is_too_large(self, step: Step) -> bool:
        """It never is in a step that would be short enough without the frame."""
        weights = self._generator.weights(step.inside[1])
        if self._generator.fastest_field(weights) * step.length <= 1:
            return False
        return self.of(step) * self._limits.error_lifetime / step.length > self._limits.magnus_error
