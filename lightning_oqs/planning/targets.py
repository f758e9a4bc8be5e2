"""Chooses what a sampled step fits, and which estimator gives the rates for it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from lightning_oqs.config.settings import Config
from lightning_oqs.equation import Equation
from lightning_oqs.networks.base import Architecture
from lightning_oqs.networks.neighbours import tokens_between
from lightning_oqs.physics.generator.blocks import TermFactors
from lightning_oqs.planning import window


@dataclass(frozen=True)
class TargetRules:
    """Tuned on `configs/cases`.

    Attributes:
        most_passing: Each bond that passes a token adds noise to its target, and beyond this mean
            number the noise outweighs the gain. An open square lattice has about 4, and a periodic
            one 8.
        passing_at_long_range: Long-range couplings are about as noisy as a plane, because their
            many weak pairs add in quadrature.
        symmetrising: The part of the network's asymmetry that a fit removes, per unit of hΩ.
            Without it the asymmetry would pile up. Too much of it damps the correlations that only
            some tokens can hold.
        finest_for_symmetrising: Beyond this `accuracy` that damping would be the largest error,
            so the part falls as 1 / `accuracy`.
    """

    most_passing: int = 10
    passing_at_long_range: float = 4
    symmetrising: float = 0.8
    finest_for_symmetrising: float = 4.0


RULES = TargetRules()


@dataclass(frozen=True)
class Targets:
    """What a sampled step fits the network to. docs/derivation.md has the equations.

    Attributes:
        are_conditional: Whether each outcome of each token has a target. If not, a sample has one
            target, for its joint probability.
        estimator: `local` gives only Lp/p; `token` gives the rate of each conditional for
            short-range couplings, and `pair` gives either for long-range ones.
        passing: The mean number of bonds that add noise to the target of a token.
        symmetrising: As in `TargetRules`, at this run's accuracy.
        may_damp: Whether the time rule may trade one order for the damping of fast oscillations.
    """

    are_conditional: bool
    estimator: Literal["local", "token", "pair"]
    passing: float
    symmetrising: float
    may_damp: bool


def choose_targets(
    config: Config, equation: Equation, architecture: Architecture, sees: np.ndarray
) -> tuple[Targets | None, str]:
    """Conditional targets, wherever their rates are known and not too noisy."""
    if config.solver.method != "regression":
        return None, f"Those of the solver `{config.solver.method}`."
    if config.on_table:
        return None, "exp(hL) p on the table, which has no error from the length h of a step."
    estimator, passing, obstacle = _estimator(config, equation, architecture, sees)
    symmetrising = RULES.symmetrising * min(RULES.finest_for_symmetrising / config.accuracy, 1.0)
    targets = Targets(not obstacle, estimator, passing, symmetrising, config.task == "steady_state")
    if obstacle:
        return (
            targets,
            f"The probability of each sample and of its images, since {obstacle}.",
        )
    reach = "long" if estimator == "pair" else "short"
    return targets, f"The conditional probabilities of each spin, from the {reach}-range estimator."


def _estimator(
    config: Config, equation: Equation, architecture: Architecture, sees: np.ndarray
) -> tuple[Literal["local", "token", "pair"], float, str]:
    """The estimator, the bonds that pass a token, and what prevents conditional targets, if any."""
    generator = equation.generator
    if not window.has_window(architecture.kind, architecture.layers) or architecture.strings > 1:
        return "local", 0.0, "the rates of this network's conditionals are not known"
    if any(len(support) > 2 for support in generator.supports):
        return "pair" if generator.is_long_range else "local", 0.0, "a term has three or more spins"
    if generator.is_long_range:
        return "pair", RULES.passing_at_long_range, ""
    windows = [set(np.flatnonzero(row).tolist()) for row in sees]
    passing = sum(len(tokens_between(bond, windows)) for bond in generator.supports) / len(sees)
    # A wider window adds distant bonds, which add little noise. In a plane they grow as its radius.
    widening = max(max(map(len, windows)) / window.RULES.most_spins, 1) ** 0.5
    if passing > RULES.most_passing * widening:
        return "local", 0.0, f"{passing:.0f} bonds pass a token, which would make its rate noisy"
    is_steady_plane = config.task == "steady_state" and passing > 1
    if is_steady_plane and equation.symmetries.has_translation and _is_weakly_coupled(equation):
        return "local", 0.0, "weak couplings let translations reduce the noise at less cost"
    return "token", passing, ""


def _is_weakly_coupled(equation: Equation) -> bool:
    """Whether the jumps at every spin are faster than its mean coupling.

    The steady state is then easy to hold, and only noise limits the fit. In dynamics the shortfalls
    of fits to joint targets would add up.
    """
    generator, kinds = equation.generator, (TermFactors(0, 1, 0), TermFactors(0, 0, 1))
    couplings, jumps = (generator.frequencies(equation.peaks, kind) for kind in kinds)
    ends = [k for support in generator.supports if len(support) > 1 for k in support]
    return bool((couplings <= jumps * np.bincount(ends, minlength=generator.size)).all())
