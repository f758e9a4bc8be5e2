"""Chooses the samples and the updates of each kind of fit."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from lightning_oqs.config.settings import Config
from lightning_oqs.equation import Equation
from lightning_oqs.networks.kernel.bridge import LANES
from lightning_oqs.planning.targets import Targets


@dataclass(frozen=True)
class SampledRules:
    """A sampled step at `accuracy: 1` and an effort of 1, tuned on `configs/cases`.

    Attributes:
        samples: The usual pool of a step, and `least_samples` the smallest.
        predictor_share: The predictor's errors enter a step only multiplied by hΩ, so it gets just
            this part of the pool.
        held_out: The most samples that are kept out of the fits, to measure the misfit.
        enough_examples: Symmetries or tokens turn a sample into several targets. With fewer than
            this many the pool grows, by a factor of at most `most_extra`.
        extra_per_passing_bond: That factor also grows by this for each bond that passes a token.
        extra_if_uneven: Its value where terms or operations make the sites differ, so that their
            noise cannot average out.
        enough_like_sites: Sites that are alike train the same weights. Beyond this many the pool
            falls as 1/n, down to the part `least_for_like_sites`.
        for_structure_factor: A structure factor adds up the errors of many correlations, and in
            dynamics it is not averaged over time. So the work grows by this factor.
        batch: The usual minibatch, and `updates` the usual number of them in a step.
    """

    samples: int = 768
    least_samples: int = 96
    predictor_share: float = 0.2
    held_out: int = 96
    enough_examples: int = 64
    most_extra: float = 5.0
    extra_per_passing_bond: float = 0.2
    extra_if_uneven: float = 0.9
    enough_like_sites: int = 14
    least_for_like_sites: float = 0.25
    for_structure_factor: float = 2.0
    batch: int = 144
    updates: int = 150


@dataclass(frozen=True)
class OtherRules:
    """The other fits at `accuracy: 1`, tuned on `configs/cases` and `benchmarks/two_time.py`.

    Attributes:
        table_updates_per_spin: A fit to a table has this times min(max(n, 5), 10) updates.
        least_table_updates: With fewer, the optimiser's momentum overshoots. That matters only in
            dynamics, where a curve keeps the error.
        table_batch_tokens: Samples times spins in its minibatch, of at most `largest_table_batch`.
        batch_unit: The samples in one vector of the AVX2 kernel.
        operation_updates: Those of the fit to a channel.
        l1_samples: Those of an update on an L1 cost with our optimiser.
        l1_samples_on_table: The same on the table path, where a sample costs almost nothing.
        paper_samples: The same in the public code of Luo et al.
    """

    table_updates_per_spin: int = 12
    least_table_updates: int = 48
    table_batch_tokens: int = 1920
    largest_table_batch: int = 240
    batch_unit: int = 24
    operation_updates: int = 600
    l1_samples: int = 240
    l1_samples_on_table: int = 4000
    paper_samples: int = 12_000


SAMPLED, OTHER = SampledRules(), OtherRules()
_LEAST_UPDATES, LEAST_SAMPLES = 4, 16


class SampledStep(NamedTuple):
    """The samples of a sampled step over all ranks, its minibatch, and its updates."""

    predictor: int
    corrector: int
    held_out: int
    batch: int
    updates: int


@dataclass(frozen=True)
class Budget:
    """The work of the fits. `samples`, `updates` and `learning_rate` are the user's, or None.

    Attributes:
        work: A factor on the work of a sampled step, which its effort multiplies.
        pool: The samples of a sampled step whose work is 1, and `batch` its minibatch.
        table_updates: Those of a fit to a table, at `accuracy: 1` and an effort of 1.
        l1_samples: The samples of one update on an L1 cost.
    """

    accuracy: float
    samples: int | None
    updates: int | None
    learning_rate: float | None
    work: float
    pool: float
    batch: float
    table_updates: int
    least_table_updates: int
    table_batch: int
    operation_updates: int
    l1_samples: int

    def sampled_step(self, effort: float) -> SampledStep:
        """The pool grows with the work, and the updates and the minibatch as its square root."""
        work = self.work * effort
        pool = self.samples or max(SAMPLED.least_samples, _in_lanes(self.pool * work))
        predictor = min(_in_lanes(SAMPLED.predictor_share * pool), pool // 2)
        held_out = min(SAMPLED.held_out, _in_lanes(predictor / 4), pool)
        updates = self.updates or max(_LEAST_UPDATES, round(SAMPLED.updates * work**0.5))
        # The updates of a step pass through the pool at least twice.
        batch = max(min(_in_lanes(self.batch * work**0.5), pool), 2 * pool // updates)
        return SampledStep(predictor, pool - predictor, held_out, batch, updates)

    def table_fit(self, effort: float) -> int:
        """The default number of updates in a fit to a table."""
        usual = max(self.table_updates * effort, self.least_table_updates)
        return max(_LEAST_UPDATES, round(usual * self.accuracy**0.5))


def choose_budget(
    config: Config, equation: Equation, targets: Targets | None, is_uneven: bool
) -> tuple[Budget, str]:
    """`is_uneven` asks for the larger pool of a system whose sites differ."""
    keys, size, accuracy = config.solver, config.system.size, config.accuracy
    is_dynamics = config.task == "dynamics"
    is_summed = is_dynamics and any(one.structure_factor for one in config.observables)
    extra, part = _pool_factors(equation, targets, is_uneven) if targets else (1.0, 1.0)
    table_batch = min(OTHER.table_batch_tokens / size, OTHER.largest_table_batch) * accuracy**0.5
    operation_updates = max(_LEAST_UPDATES, round(OTHER.operation_updates * accuracy**0.5))
    l1_samples = OTHER.l1_samples_on_table if config.on_table else OTHER.l1_samples
    l1_samples = OTHER.paper_samples if keys.method == "paper" else l1_samples
    budget = Budget(
        *(accuracy, keys.samples, keys.iterations, keys.learning_rate),
        work=work_at(accuracy) * (SAMPLED.for_structure_factor if is_summed else 1.0),
        pool=SAMPLED.samples * extra * part,
        batch=SAMPLED.batch * part**0.5,
        table_updates=OTHER.table_updates_per_spin * min(max(size, 5), 10),
        least_table_updates=OTHER.least_table_updates if is_dynamics else 0,
        table_batch=OTHER.batch_unit * max(2, round(table_batch / OTHER.batch_unit)),
        operation_updates=keys.iterations or operation_updates,
        l1_samples=keys.samples or max(LEAST_SAMPLES, round(l1_samples * accuracy)),
    )
    if keys.method != "regression":
        return budget, f"That of the solver `{keys.method}`."
    if targets is None:
        return budget, f"{keys.iterations or budget.table_fit(1)} updates at an effort of 1."
    step = budget.sampled_step(1)
    reasons = {
        f" Few or noisy targets per sample have multiplied the samples by {extra:.2g}.": extra > 1,
        f" Translation symmetry has multiplied them by {part:.2g}.": part < 1,
        " A structure factor doubles the work.": is_summed,
    }
    why = "".join(text for text, applies in reasons.items() if applies and not keys.samples)
    pool = step.predictor + step.corrector
    return budget, f"{pool} samples and {step.updates} updates at an effort of 1.{why}"


def work_at(accuracy: float) -> float:
    """The work of one sampled step. Above 1, `accuracy` also buys more steps and weights."""
    return min(accuracy, math.sqrt(accuracy))


def _pool_factors(equation: Equation, targets: Targets, is_uneven: bool) -> tuple[float, float]:
    """The factors f₁ and f₂ on the pool, for E targets per sample and S symmetries in use:

    f₁ = min(most_extra, √max(1, enough_examples / E) + extra_per_passing_bond · passing),
    f₂ = min(1, max(enough_like_sites / n, least_for_like_sites, 1 / (f₁ S))).

    Without a translation symmetry f₂ = 1.
    """
    size, symmetries = equation.generator.size, equation.symmetries
    images = len(symmetries.elements(move_sites=not targets.are_conditional)[1])
    examples = 3 * size if targets.are_conditional else images
    per_bond = SAMPLED.extra_if_uneven if is_uneven else SAMPLED.extra_per_passing_bond
    extra = max(SAMPLED.enough_examples / examples, 1) ** 0.5 + per_bond * targets.passing
    extra = min(extra, SAMPLED.most_extra)
    # To avoid overfitting, the pool and its symmetric images keep at least the usual size.
    least = max(SAMPLED.least_for_like_sites, 1 / (extra * images))
    like_sites = size if symmetries.has_translation else 1
    return extra, min(max(SAMPLED.enough_like_sites / like_sites, least), 1)


def _in_lanes(count: float) -> int:
    """The nearest number of samples that fills the kernel's vectors."""
    return LANES * max(1, round(count / LANES))
