"""Chooses the effort of a step: a factor on its work that follows the misfit of the last one."""

import math
from dataclasses import dataclass

from lightning_oqs.config.settings import Config
from lightning_oqs.equation import Equation
from lightning_oqs.physics.sites.pauli import is_hermitian, support_of


@dataclass(frozen=True)
class EffortRules:
    """Tuned on `configs/cases`.

    Attributes:
        least: The usual lower bound of the effort.
        most: The usual upper bound.
        most_at_long_range: There a sample costs several times as much, and more gained little.
        first_step: For the first step, and the first after operations, which have no misfit yet.
        for_new_connections: A factor on that, if a stored network has gained weights of zero.
            These learn more slowly than random ones, in the run and its companion alike.
        entangled_start: For the fit of an entangled initial state.
        usual_misfit: The misfit that asks for an effort of 1.
        usual_misfit_if_steady: A steady state forgets the errors on its way, and allows more.
        usual_angle: At the least effort a sampled fit lags behind a precessing spin, and the lags
            add up. So if a spin precesses by more than this many radians between two jumps, the
            lower bound grows in proportion.
    """

    least: float = 0.4
    most: float = 3.0
    most_at_long_range: float = 1.5
    first_step: float = 2.0
    for_new_connections: float = 4.0
    entangled_start: float = 15.0
    usual_misfit: float = 0.001
    usual_misfit_if_steady: float = 0.005
    usual_angle: float = 6.0


RULES = EffortRules()


@dataclass(frozen=True)
class Effort:
    """The effort of a step is √(last misfit / `usual_misfit`), between `least` and `most`.

    Attributes:
        first: The effort of the first time step.
        after_operations: That of the first step after a layer of operations.
        initial_fit: That of the fit to an entangled initial state.
    """

    usual_misfit: float
    least: float
    most: float
    first: float
    after_operations: float = RULES.first_step
    initial_fit: float = RULES.entangled_start

    def after(self, misfit: float) -> float:
        return min(max((misfit / self.usual_misfit) ** 0.5, self.least), self.most)


def choose_effort(
    config: Config, equation: Equation, exact_in_time: bool, has_grown: bool
) -> tuple[Effort, str]:
    """`has_grown` tells whether a stored network has gained connections."""
    generator, is_steady = equation.generator, config.task == "steady_state"
    usual = RULES.usual_misfit_if_steady if is_steady else RULES.usual_misfit
    first = RULES.first_step * (RULES.for_new_connections if has_grown else 1)
    jumps = [jump for drive in generator.drives for jump in drive.jumps]
    if is_steady and not any(len(support_of(j)) == 1 and not is_hermitian(j) for j in jumps):
        why = "without decay or pumping a quantity may be conserved, and its error never decays"
        return Effort(usual, RULES.most, RULES.most, first), f"{RULES.most:g}, since {why}."
    angle = generator.fastest_field(equation.peaks) * error_lifetime(config, equation)
    lags = not (exact_in_time or generator.in_rotating_frame) and angle > RULES.usual_angle
    is_costly = generator.is_long_range and not config.on_table
    most = RULES.most_at_long_range if is_costly else RULES.most
    least = min(RULES.least * (angle / RULES.usual_angle if lags else 1.0), most)
    reason = f"√(m/{usual:g}) for the misfit m of the last step, kept from {least:.2g} to {most:g}."
    if lags:
        reason += f" The least is raised, since a spin precesses by {angle:.0f} rad between jumps."
    return Effort(usual, least, most, first), reason


def error_lifetime(config: Config, equation: Equation) -> float:
    """How long an error lasts: the mean time between jumps on a spin, or the run if shorter."""
    time = config.time
    span = math.inf if time.end is None else time.end - time.start
    return min(span, 1 / (equation.generator.decay_rate(time.start) + 1e-300))
