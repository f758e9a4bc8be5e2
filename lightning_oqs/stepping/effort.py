"""Chooses how much work the next step gets."""

from dataclasses import dataclass

from lightning_oqs.physics.generator.blocks import Generator
from lightning_oqs.physics.sites.pauli import is_hermitian, support_of


@dataclass(frozen=True)
class Efforts:
    """Factors on a solver's default work, tuned on `configs/cases`."""

    least: float = 0.4
    most: float = 3.0
    # There a sample costs several times as much, and more of them gained little.
    most_at_long_range: float = 1.5
    first_step: float = 2.0
    entangled_start: float = 15.0
    # The misfit that asks for an effort of 1. The way to a steady state is usually forgotten, and
    # may be travelled with less care.
    usual_misfit: float = 0.001
    usual_misfit_when_steady: float = 0.005
    # With the least effort a sampled fit lags behind a spin that turns in its field, and the lags
    # add up. So beyond this angle without a jump, the least effort grows with the angle.
    usual_angle: float = 6.0


EFFORTS = Efforts()


class EffortRule:
    """The effort grows as the square root of the last step's misfit."""

    def __init__(
        self, generator: Generator, steady: bool, angle: float = 0.0, sampled: bool = False
    ) -> None:
        """`angle` is how far a spin turns in its own field before the jumps or the end come."""
        self._usual = EFFORTS.usual_misfit_when_steady if steady else EFFORTS.usual_misfit
        # Without decay or pumping a quantity may be conserved, and then every error in it stays.
        jumps = [jump for drive in generator.drives for jump in drive.jumps]
        decays = any(len(support_of(jump)) == 1 and not is_hermitian(jump) for jump in jumps)
        if steady and not decays:
            self._least = self._most = EFFORTS.most
        else:
            self._least = EFFORTS.least * max(1.0, angle / EFFORTS.usual_angle)
            is_costly = generator.is_long_range and sampled
            self._most = EFFORTS.most_at_long_range if is_costly else EFFORTS.most

    def after(self, misfit: float) -> float:
        return min(max((misfit / self._usual) ** 0.5, self._least), self._most)
