"""How the work of a step follows from what the steps before it have measured.

Three numbers are measured on samples that a fit has not seen. The *misfit* m sets the *effort*, a
factor on both the samples and the updates. The *overfitting*, by which the residuals of such
samples exceed those of the fitted ones, sets a further factor on the samples alone. The *noise* of
the rates sets a factor on the changes that are evaluated in full. In a scan, each part of a
range gets samples in proportion to its own misfit.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lightning_oqs.equation import Equation
from lightning_oqs.physics.analysis.uniqueness import least_damping_by


@dataclass(frozen=True)
class EffortRules:
    """Tuned on `configs/cases`.

    Attributes:
        least: The lower bound of the effort, and `most` the upper.
        most_if_steady: The upper bound for a steady state, which averages the noise of many steps.
        most_if_random: The upper bound for the dynamics of a family with random parameters.
        first_step: For the first step, and the first after operations, which have no misfit yet.
        for_new_connections: A factor on that, if a stored network has gained weights of zero.
            These learn more slowly than random ones, in the run and its companion alike.
        entangled_start: For the fit of an entangled initial state.
        usual_sum: The sum of the misfits of all steps whose errors last, at an effort of 1.
        usual_part_of_change: A search for a steady state aims at no smaller misfit than this part
            of the change. Its errors decay just as its distance from that state does.
        least_steps: A run is taken to have at least this many steps.
        least_lasting: However fast errors decay, those of this many steps are taken to add up.
        usual_overfitting: The overfitting that a step aims at, times its effort.
        pool: The bounds of the factor on the samples. For n spins the factor is also at least
            min(1, `spins_for_usual_pool` / n).
        usual_noise: The noise of the rates that a step aims at, as a part of its misfit.
        variants: The bounds of the factor on the changes that are evaluated in full.
        smoothing: The weight of the latest step in both factors. One step's measurement is noisy.
        density: The bounds of the factor on the samples in one part of the range of a scan.
        largest_ratio: A measurement counts as at most this many times its aim.
    """

    least: float = 0.4
    most: float = 2.2
    most_if_steady: float = 1.5
    most_if_random: float = 4.0
    first_step: float = 2.0
    for_new_connections: float = 4.0
    entangled_start: float = 15.0
    usual_sum: float = 0.02
    usual_part_of_change: float = 0.2
    least_steps: int = 20
    least_lasting: int = 4
    usual_overfitting: float = 0.24
    pool: tuple[float, float] = (0.3, 2.5)
    spins_for_usual_pool: int = 32
    usual_noise: float = 0.6
    variants: tuple[float, float] = (1.0, 4.0)
    smoothing: float = 0.25
    density: tuple[float, float] = (0.5, 3.0)
    largest_ratio: float = 4.0


RULES = EffortRules()


class Factors(NamedTuple):
    """Those on the samples of a sampled step, and on the changes that it evaluates in full."""

    pool: float = 1.0
    variants: float = 1.0


class Diagnosis(NamedTuple):
    """What a sampled step measures besides its `Report`.

    Attributes:
        overfitting: (D50) of docs/derivation.md, or None if there were no validation samples.
        noise: That of the local rate, in the unit of the misfit.
        difficulty: For each scanned parameter, the relative misfit in each part of its range.
    """

    overfitting: float | None
    noise: float
    difficulty: Sequence[Sequence[float]] = ()


@dataclass(frozen=True)
class Effort:
    """The rules for the work of a run's steps.

    Attributes:
        damping: Γ, the least rate at which a spin's own jumps damp it. Errors last for about 1/Γ.
        least_pool: The lower bound of the factor on the samples.
        is_steady: Whether the run seeks a steady state, which stands for an infinite time.
        most: The upper bound of the effort of a time step after the first.
        first: The effort of the first time step.
        after_operations: That of the first step after a layer of operations.
        initial_fit: That of the fit to an entangled initial state.
    """

    damping: float
    least_pool: float
    is_steady: bool
    most: float
    first: float
    after_operations: float = RULES.first_step
    initial_fit: float = RULES.entangled_start

    def after(self, misfit: float, length: float, duration: float, change: float = 0.0) -> float:
        """√(m / aim), where aim = `usual_sum` / K, and the errors of K steps of this length add up.

        K = min(max(1/(Γh), `least_lasting`), max(t/h, `least_steps`)), for the `duration` t of the
        run so far. The planned end does not enter, so a run that is extended equals one that was
        long from the start. If errors decay on the way to a steady state, the aim is at least
        `usual_part_of_change` · `change`.
        """
        lasting = max(1 / (self.damping * length + 1e-300), RULES.least_lasting)
        so_far = math.inf if self.is_steady else max(duration / length, RULES.least_steps)
        aim = RULES.usual_sum / min(lasting, so_far)
        if self.is_steady and self.damping:
            aim = max(aim, RULES.usual_part_of_change * change)
        return min(max(math.sqrt(misfit / aim), RULES.least), self.most)

    def factors_after(
        self, factors: Factors, effort: float, misfit: float, found: Diagnosis
    ) -> Factors:
        """Both the overfitting and the noise fall about as the inverse of their factor."""
        pool, variants = factors
        if found.overfitting is not None:
            ratio = found.overfitting * effort / RULES.usual_overfitting
            pool = _towards(pool, ratio, (self.least_pool, RULES.pool[1]))
        ratio = found.noise / (RULES.usual_noise * misfit + 1e-30)
        return Factors(pool, _towards(variants, ratio, RULES.variants))


def choose_effort(equation: Equation, is_steady: bool, has_grown: bool) -> tuple[Effort, str]:
    """`has_grown` tells whether a stored network has gained connections."""
    damping = least_damping_by(equation.model.drives, equation.peaks, equation.generator.space)
    first = RULES.first_step * (RULES.for_new_connections if has_grown else 1)
    lasts = f"a time of {1 / damping:.2g}" if damping else "the whole run"
    least_pool = min(max(RULES.spins_for_usual_pool / equation.generator.size, RULES.pool[0]), 1)
    most = RULES.most_if_random if equation.model.family.is_random else RULES.most
    most = RULES.most_if_steady if is_steady else most
    return Effort(damping, least_pool, is_steady, most, first), (
        f"From {RULES.least:g} to {most:g}, by the misfit of the last step, for errors that "
        f"last {lasts}."
    )


def difficulty_after(before: list[list[float]], found: Diagnosis) -> list[list[float]]:
    """The running mean of the relative misfits in a scan."""
    usual = np.array(before) if before else 1.0
    return (usual + RULES.smoothing * (np.array(found.difficulty) - usual)).tolist()


def densities_for(difficulty: Sequence[Sequence[float]]) -> list[list[float]]:
    """The factors on the samples in each part of each range."""
    return np.clip(difficulty, *RULES.density).tolist()


def _towards(factor: float, ratio: float, bounds: tuple[float, float]) -> float:
    """A part of the way from `factor` to `factor` · `ratio`."""
    factor *= 1 + RULES.smoothing * (min(max(ratio, 0), RULES.largest_ratio) - 1)
    return min(max(factor, bounds[0]), bounds[1])
