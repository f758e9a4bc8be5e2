"""Chooses the samples and the updates of each kind of fit."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from lightning_oqs.config.settings import Config
from lightning_oqs.networks.kernel.bridge import LANES


@dataclass(frozen=True)
class SampledRules:
    """A sampled step at `accuracy: 1` and an effort of 1, tuned on `configs/cases`.

    Attributes:
        samples: The usual pool of a step, and `least_samples` the smallest.
        predictor_share: The predictor's errors enter a step only multiplied by hΩ, so it gets just
            this part of the pool.
        held_out: The most samples that are kept out of the fits, to measure the misfit.
        validation_tokens: The corrector sets this / n validation samples aside, to measure the
            overfitting. They are at most as many as the predictor has.
        batch: The usual minibatch, and `updates` the usual number of them in a step.
        spins_for_batch: A sample of more spins holds so many targets that the minibatch shrinks
            as 1/√n, down to the part `least_batch` of the usual one.
    """

    samples: int = 768
    least_samples: int = 96
    predictor_share: float = 0.2
    held_out: int = 96
    validation_tokens: int = 4000
    batch: int = 144
    updates: int = 120
    spins_for_batch: int = 16
    least_batch: float = 0.5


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
    validation: int
    batch: int
    updates: int


@dataclass(frozen=True)
class Budget:
    """The work of the fits. `samples`, `updates` and `learning_rate` are the user's, or None.

    Attributes:
        work: A factor on the work of a sampled step, which its effort multiplies.
        batch: The minibatch of a sampled step at a work of 1.
        validation: The most samples for measuring the overfitting.
        table_updates: Those of a fit to a table, at `accuracy: 1` and an effort of 1.
        l1_samples: The samples of one update on an L1 cost.
    """

    accuracy: float
    samples: int | None
    updates: int | None
    learning_rate: float | None
    work: float
    batch: float
    validation: int
    table_updates: int
    least_table_updates: int
    table_batch: int
    operation_updates: int
    l1_samples: int

    def sampled_step(self, effort: float, factor: float = 1.0) -> SampledStep:
        """The pool grows with the work, and the updates and the minibatch as its square root.

        `factor` multiplies the pool alone.
        """
        work = self.work * effort
        pool = self.samples or max(
            SAMPLED.least_samples, _in_lanes(SAMPLED.samples * factor * work)
        )
        predictor = min(_in_lanes(SAMPLED.predictor_share * pool), pool // 2)
        held_out = min(SAMPLED.held_out, _in_lanes(predictor / 4), pool)
        updates = self.updates or max(_LEAST_UPDATES, round(SAMPLED.updates * work**0.5))
        # The updates of a step pass through the pool at least twice.
        batch = max(min(_in_lanes(self.batch * work**0.5), pool), 2 * pool // updates)
        validation = 0 if self.samples else min(self.validation, predictor)
        return SampledStep(predictor, pool - predictor, held_out, validation, batch, updates)

    def table_fit(self, effort: float) -> int:
        """The default number of updates in a fit to a table."""
        usual = max(self.table_updates * effort, self.least_table_updates)
        return max(_LEAST_UPDATES, round(usual * self.accuracy**0.5))


def choose_budget(config: Config) -> tuple[Budget, str]:
    keys, size, accuracy = config.solver, config.system.size, config.accuracy
    table_batch = min(OTHER.table_batch_tokens / size, OTHER.largest_table_batch) * accuracy**0.5
    operation_updates = max(_LEAST_UPDATES, round(OTHER.operation_updates * accuracy**0.5))
    l1_samples = OTHER.l1_samples_on_table if config.on_table else OTHER.l1_samples
    l1_samples = OTHER.paper_samples if keys.method == "paper" else l1_samples
    shrinking = (SAMPLED.spins_for_batch / size) ** 0.5
    budget = Budget(
        *(accuracy, keys.samples, keys.iterations, keys.learning_rate),
        work=work_at(accuracy),
        batch=SAMPLED.batch * min(max(shrinking, SAMPLED.least_batch), 1),
        validation=_in_lanes(SAMPLED.validation_tokens / size),
        table_updates=OTHER.table_updates_per_spin * min(max(size, 5), 10),
        least_table_updates=0 if config.comes_to_rest else OTHER.least_table_updates,
        table_batch=OTHER.batch_unit * max(2, round(table_batch / OTHER.batch_unit)),
        operation_updates=keys.iterations or operation_updates,
        l1_samples=keys.samples or max(LEAST_SAMPLES, round(l1_samples * accuracy)),
    )
    if keys.method != "regression":
        return budget, f"That of the solver `{keys.method}`."
    if config.on_table:
        return budget, f"{keys.iterations or budget.table_fit(1)} updates at an effort of 1."
    step = budget.sampled_step(1)
    why = "" if keys.samples else " The samples grow or shrink with the measured overfitting."
    pool = step.predictor + step.corrector
    return budget, f"{pool} samples and {step.updates} updates at an effort of 1.{why}"


def work_at(accuracy: float) -> float:
    """The work of one sampled step. Above 1, `accuracy` also buys more steps and weights."""
    return min(accuracy, math.sqrt(accuracy))


def _in_lanes(count: float) -> int:
    """The nearest number of samples that fills the kernel's vectors."""
    return LANES * max(1, round(count / LANES))
