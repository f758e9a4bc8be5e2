"""Chooses the limits on the length h of a time step. `StepSizeController` applies them.

Ω = maxᵢ (ωᵢ + Kᵢ + γᵢ) adds the field, the couplings and the jump rates at one spin, each times its
entry of `term_factors`. hΩ is the *phase* of a step. All limits are pure numbers, so a run does not
depend on the unit of time.
"""

import math
from dataclasses import dataclass
from typing import Protocol

from lightning_oqs.config.settings import Config
from lightning_oqs.equation import Equation
from lightning_oqs.physics.generator.blocks import TermFactors
from lightning_oqs.physics.sites.povm import LEAST_PROBABILITY, RARE, rarest_outcome


class Method(Protocol):
    """What a plan needs to know of the class of a `StepSolver`, which documents these."""

    povm: str | None
    step_limit: float
    exact_in_time: bool
    pace: TermFactors
    stable_angle: float


@dataclass(frozen=True)
class StepRules:
    """The limits of `StepLimits` at `accuracy: 1`, tuned on `configs/cases`.

    Attributes:
        first_phase_per_probability: A rare outcome changes fast. If the start has one of
            probability q, the first step has hΩ ≤ `first_phase` · this · q.
        most_stretch: No `accuracy` takes an explicit rule beyond this multiple of its usual phase,
            up to which it is stable.
        envelope_on_table: In place of `envelope`, since the table's rule is of higher order.
    """

    first_phase: float = 0.5
    first_phase_per_probability: float = 16.0
    first_angle: float = 0.25
    most_stretch: float = 1.25
    change: float = 0.25
    truncation: float = 0.01
    interpolation_error: float = 0.004
    envelope: float = 0.01
    envelope_on_table: float = 0.05
    magnus_error: float = 0.01


RULES = StepRules()


@dataclass(frozen=True)
class StepLimits:
    """Each limit is infinite where it does not apply.

    Attributes:
        exact_in_time: Whether the target of a step has no error from h.
        term_factors: How much fields, couplings and jumps count in Ω.
        phase: The largest hΩ.
        first_phase: The same for a step that has no earlier one to extrapolate from.
        start_phase: The same for the step from the initial state.
        first_angle: The largest angle θ by which a spin precesses in such a step, where the
            midpoint rule loses θ³/12 of it.
        wave_angle: The largest h times the frequency of a pair of spin waves.
        warning_phase: A fixed `time.step` with a larger hΩ brings a warning.
        change: The largest `Report.change`.
        truncation: The largest `Report.truncation`, beyond the noise of the fits.
        unstable_truncation: The least such error for which a step may be rejected as unstable.
        interpolation_error: The largest error of a straight line between two rows of sx, sy or sz.
        envelope: The phase that may be lost by taking an envelope as linear within a step.
        magnus_error: What the terms of second order that a rotating frame drops may add up to.
        error_lifetime: The time over which they add up.
    """

    exact_in_time: bool
    term_factors: TermFactors
    phase: float
    first_phase: float
    start_phase: float
    first_angle: float
    wave_angle: float
    warning_phase: float
    change: float
    truncation: float
    unstable_truncation: float
    interpolation_error: float
    envelope: float
    magnus_error: float
    error_lifetime: float


def choose_steps(
    config: Config, equation: Equation, method: Method, accuracy: float
) -> tuple[StepLimits, str]:
    """h ∝ accuracy^(-1/4), so the limit on a quantity ∝ hᵏ scales as accuracy^(-k/4)."""
    scale, exact, keeps_moving = accuracy**0.25, method.exact_in_time, not config.comes_to_rest
    stable_phase = RULES.most_stretch * method.step_limit
    start_phase = first_phase = min(RULES.first_phase, stable_phase)
    rarest = rarest_outcome(equation.start.values())
    if rarest < RARE and not exact:
        rarest = max(rarest, LEAST_PROBABILITY)
        start_phase = first_phase * RULES.first_phase_per_probability * rarest
    has_magnus_error = equation.generator.in_rotating_frame and not exact
    is_relaxing = has_magnus_error and config.task == "steady_state"
    # Under a fixed step, no other limit helps the table's rule to resolve an envelope.
    envelope = RULES.envelope_on_table if exact and not config.time.step else RULES.envelope
    limits = StepLimits(
        exact_in_time=exact,
        term_factors=method.pace,
        phase=method.step_limit if exact else min(method.step_limit / scale, stable_phase),
        first_phase=first_phase,
        start_phase=start_phase,
        first_angle=math.inf if exact else RULES.first_angle / scale,
        wave_angle=method.stable_angle,
        warning_phase=2 * stable_phase if keeps_moving and not exact else math.inf,
        change=RULES.change / scale,
        truncation=RULES.truncation / scale**3,
        unstable_truncation=RULES.truncation / max(scale, 1.0) ** 3,
        interpolation_error=RULES.interpolation_error / scale**2 if keeps_moving else math.inf,
        envelope=envelope / scale**3,
        magnus_error=RULES.magnus_error / accuracy**0.5 if has_magnus_error else math.inf,
        error_lifetime=equation.slowest_time if is_relaxing else _error_lifetime(config, equation),
    )
    if config.time.step:
        return limits, f"{config.time.step:g} long, as `time.step` asks."
    fastest = equation.generator.fastest_for(equation.peaks, method.pace)
    return limits, (
        f"Adaptive, and at most {limits.phase:.2g} / Ω long, for the fastest frequency "
        f"Ω = {fastest:.3g}. They shrink if the state changes fast or the time rule errs."
    )


def _error_lifetime(config: Config, equation: Equation) -> float:
    """The mean time between jumps on a spin, or the duration of the run if that is shorter."""
    time = config.time
    span = math.inf if time.end is None else time.end - time.start
    return min(span, 1 / (equation.generator.decay_rate(time.start) + 1e-300))
