"""Chooses what a sampled step fits, and which estimator gives the rates for it."""

import math
from dataclasses import dataclass
from typing import Literal

from lightning_oqs.config.settings import Config
from lightning_oqs.equation import Equation
from lightning_oqs.networks.base import Architecture
from lightning_oqs.planning import window
from lightning_oqs.planning.budget import work_at


@dataclass(frozen=True)
class TargetRules:
    """Tuned on `configs/cases`.

    Attributes:
        most_passing: Each bond that passes a token adds work and noise to its target, and beyond
            this mean number they outweigh the gain. A periodic L × L lattice has about 2L.
        variants: The changed conditionals that are evaluated in full, for each token of a sample,
            at least. That covers the spins of the largest prior, whose remainders are too large to
            be sampled. A step takes more if its rates are noisy. This is for the three changes of
            a spin ½, and grows as the root of the d² - 1 changes of a larger site.
        credited: w₀ of (D21) at `accuracy: 1`. It grows with `accuracy`, so its bias vanishes.
        symmetrising: The part of the network's asymmetry that a fit removes, per unit of hΩ.
            Without it the asymmetry would pile up. Too much of it damps the correlations that only
            some tokens can hold.
        finest_for_symmetrising: Beyond this `accuracy` that damping would be the largest error,
            so the part falls as 1 / `accuracy`.
    """

    most_passing: int = 32
    variants: float = 64.0
    credited: float = 8.0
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
        variants: As in `TargetRules`, for these sites.
        credited: The same, at this run's accuracy.
        symmetrising: The same, at this run's accuracy.
        may_damp: Whether the time rule may trade one order for the damping of fast oscillations.
    """

    are_conditional: bool
    estimator: Literal["local", "token", "pair"]
    variants: float
    credited: float
    symmetrising: float
    may_damp: bool


def choose_targets(
    config: Config, equation: Equation, architecture: Architecture
) -> tuple[Targets | None, str]:
    """Conditional targets, wherever their rates are known and not too noisy."""
    if config.solver.method != "regression":
        return None, f"Those of the solver `{config.solver.method}`."
    if config.on_table:
        return None, "exp(hL) p on the table, which has no error from the length h of a step."
    estimator, obstacle = _estimator(config, equation, architecture)
    symmetrising = RULES.symmetrising * min(RULES.finest_for_symmetrising / config.accuracy, 1.0)
    credited, may_damp = RULES.credited * work_at(config.accuracy), config.comes_to_rest
    changes = sum(count - 1 for count in equation.generator.counts) / equation.generator.size
    variants = RULES.variants * math.sqrt(changes / 3)
    targets = Targets(not obstacle, estimator, variants, credited, symmetrising, may_damp)
    if obstacle:
        return targets, f"The probability of each sample and of its images, since {obstacle}."
    reach = "long" if estimator == "pair" else "short"
    return targets, f"The conditional probabilities of each spin, from the {reach}-range estimator."


def _estimator(
    config: Config, equation: Equation, architecture: Architecture
) -> tuple[Literal["local", "token", "pair"], str]:
    """The estimator, and what prevents conditional targets, if any."""
    generator = equation.generator
    if not window.has_window(architecture.kind, architecture.layers) or architecture.strings > 1:
        return "local", "the rates of this network's conditionals are not known"
    if any(len(support) > 2 for support in generator.supports):
        return "pair" if generator.is_long_range else "local", "a term has three or more spins"
    if generator.is_long_range:
        return "pair", ""
    bonds = [support for support in generator.supports if len(support) == 2]
    passing = sum(j - i - 1 for i, j in bonds) / generator.size
    if passing > RULES.most_passing:
        return "local", f"{passing:.0f} bonds pass a token, which would make its rate noisy"
    return "token", ""
