"""The default step for large systems: regression to a point within the step, then to its end."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_oqs import ranks
from lightning_oqs.networks.distribution import Distribution
from lightning_oqs.networks.kernel.bridge import LANES
from lightning_oqs.physics.generator.blocks import TermFactors
from lightning_oqs.problem import Problem
from lightning_oqs.solvers.base import Batch, Networks, Report, Step
from lightning_oqs.solvers.l1_cost import trapezoid_cost
from lightning_oqs.solvers.regression.base import Misfit, RegressionSolver
from lightning_oqs.solvers.regression.targets import parts_for
from lightning_oqs.solvers.regression.time_rule import TimeRule


@dataclass(frozen=True)
class Tuning:
    """The work of a step at `accuracy: 1`, and the shape of its loss. Tuned on `configs/cases`."""

    samples: int = 768
    least_samples: int = 96
    # The predictor's errors enter a step only times its phase, so it gets this part of the samples.
    predictor_samples: float = 0.2
    # Symmetries and tokens give several examples for one sample. With fewer than `enough_examples`
    # the pool grows, by up to `most_extra_samples`.
    enough_examples: int = 64
    most_extra_samples: float = 5.0
    extra_per_passing_bond: float = 0.2
    # In its place where terms or operations make the sites differ, so that their noise cannot
    # average out.
    extra_if_irregular: float = 0.9
    # Where all sites are alike, they teach the same weights. Beyond this many, the samples
    # shrink as the inverse of the size, down to the given part.
    enough_like_sites: int = 14
    least_part_for_like_sites: float = 0.25
    # A structure factor adds up the errors of several correlations. In dynamics they are not
    # averaged over many rows.
    work_for_structure_factor: float = 2.0
    held_out: int = 96
    batch: int = 144
    updates: int = 150
    least_updates: int = 4
    # The parts of the updates that go to each fit. Without an earlier step to extrapolate from,
    # the predictor is Euler's, and is corrected once.
    shares: tuple[float, ...] = (0.35, 0.65)
    shares_without_history: tuple[float, ...] = (0.3, 0.25, 0.45)
    # A fit starts with this part of the move that the weights' last move suggests.
    momentum: float = 0.5
    # A fit that falls short of its target feeds fast oscillations, and that move makes it worse.
    # The way to a steady state is forgotten, so it does without, and its `TimeRule` damps them.
    lead_if_steady: float = 0.12
    # Beyond this phase of the jumps in a step they do so themselves.
    most_decay_for_lead: float = 0.15
    # The part of the network's asymmetry that a fit takes away, per unit of phase. Without this
    # it would pile up; too much of it damps the correlations that only some tokens can hold.
    symmetrising: float = 0.8
    # Beyond this `accuracy` that damping would be the largest error, so the part shrinks.
    finest_for_symmetrising: float = 4.0
    # A residual counts for at most this many times the mean change, within the bounds.
    outlier: float = 4.0
    least_bound: float = 0.1
    most_bound: float = 3.0


TUNING = Tuning()


class Pool(NamedTuple):
    """Samples, and for each of their parts the frozen network's log P and a target for y."""

    samples: Tensor
    reference: Tensor
    target: Tensor


class HeldOut(NamedTuple):
    """Samples of the frozen network that no fit sees. The pool's target is the step's."""

    pool: Pool
    slope: Tensor
    predicted: Tensor


class SampledSolver(RegressionSolver):
    """Integrates y = (P / P_frozen)^α at each sample, for each part P of p. See `TimeRule`.

    Neighbours enter only the targets; the updates need nothing but log p of the samples.
    """

    peak_rate = 6e-3
    calms = True
    # The bonds at a spin are never all at their extremes, and the rule is less stable for a decay
    # than for a turn.
    term_factors = TermFactors(fields=1.0, couplings=2 / 3, jumps=1.4)
    stable_angle = 1.4  # A step may be stretched by a tenth; see `TimeRule`.

    def __init__(
        self, problem: Problem, networks: Networks, optimizer: torch.optim.Optimizer
    ) -> None:
        super().__init__(problem, networks, optimizer)
        self.parts = parts = parts_for(problem, self.state).to(self.state.device)
        self.estimator = parts.estimator
        examples = len(parts.transform) if parts.moves_sites else 3 * self.state.size
        extra = max(TUNING.enough_examples / examples, 1) ** 0.5
        is_uneven = any(instant.is_uneven(self.state.size) for instant in problem.instants)
        is_thorough = (problem.is_irregular or is_uneven) and not problem.is_companion
        per_bond = TUNING.extra_if_irregular if is_thorough else TUNING.extra_per_passing_bond
        extra = min(extra + per_bond * parts.passing, TUNING.most_extra_samples)
        like_sites = self.state.size if problem.symmetries.has_translation else 1
        # A pool that is smaller than its images make up for is learnt by heart.
        least = max(TUNING.least_part_for_like_sites, 1 / (extra * len(parts.transform)))
        part = min(max(TUNING.enough_like_sites / like_sites, least), 1)
        self._usual_samples = TUNING.samples * extra * part
        self._usual_batch = TUNING.batch * part**0.5

    def begin(self, step: Step, random: torch.Generator) -> None:
        super().begin(step, random)
        for distribution in (self.state, self.frozen, self.earlier):
            distribution.network.may_round = True

    def fits(self, step: Step) -> list[int]:
        shares = TUNING.shares if step.previous else TUNING.shares_without_history
        return [max(1, round(share * self._budget(step))) for share in shares]

    def decaying_rate(self, done: float) -> float:
        """A finer run has more updates to get there, and less noise to spare."""
        finer = 1 if self.config.solver.learning_rate else max(self.config.accuracy, 1)
        return super().decaying_rate(done) / math.pow(finer, 0.25)

    def learning_rate(self, step: Step, update: int) -> float:
        """A fit that has failed is made again more gently."""
        return math.ldexp(super().learning_rate(step, update), -step.retries)

    def batches(self) -> Iterator[Batch]:
        step, (first, *others) = self.step, self.fits(self.step)
        damps = self._damps()
        self._momentum = 0.0 if damps else TUNING.momentum
        rule = TimeRule(step.previous / step.length, TUNING.lead_if_steady if damps else 0.0)
        few, many, held_out = self._counts()
        middle = step.start + rule.middle * step.length
        phase = step.length * self.problem.generator.fastest_frequency(middle, self.term_factors)
        gentler = min(TUNING.finest_for_symmetrising / self.config.accuracy, 1.0)
        self._symmetrising = min(TUNING.symmetrising * gentler * phase, 1.0)

        self._load(step.inside[0], rule.spans(1.0, 0.0))
        spare, spare_slope = self._begun(self.sample(self.frozen, held_out), to_add=True)
        self._load(step.inside[0], rule.spans(rule.middle, 0.0))
        pool, slope = self._begun(self.sample(self.frozen, few))
        if rule.ratio:
            self._carry_on(self.earlier, rule.middle / rule.ratio)
        yield from self._fit(pool, rule.predict(rule.middle, slope, pool.target), first)

        if not rule.ratio:
            self._load(middle, rule.spans(rule.middle, 0.0))
            mean_slope = (slope + self._slope(pool)) / 2
            yield from self._fit(
                pool, rule.predict(rule.middle, mean_slope, pool.target), others[0]
            )
        self._load(middle, rule.spans(1.0, rule.middle))
        ended = spare._replace(target=rule.correct(self._slope(spare, to_add=True), spare.target))
        self._held_out = HeldOut(ended, spare_slope, rule.predict(1.0, spare_slope, spare.target))
        pool = self._looking_back(self.sample(self.state, many))
        target = rule.correct(self._slope(pool), pool.target)
        self._carry_on(self.frozen, (1 - rule.middle) / rule.middle)
        yield from self._fit(pool, target, others[-1])

    def misfit(self, batch: Batch) -> Misfit:
        return self.parts.misfit(self.state, batch, TUNING.most_bound, self._bound)

    @torch.no_grad()
    def report(self) -> Report:
        (samples, reference, target), slope, predicted = self._held_out
        total, power = partial(self.parts.total, samples=samples), self.parts.power
        self._load(self.step.inside[1], [(0.0, 1.0, 1.0)])
        logs = self._logs(self.state, samples)
        p = total(logs - reference).exp()
        change = p * self.estimator(self.state, samples)
        loss = trapezoid_cost(p, change, torch.ones_like(p), total(slope) / power).mean()
        gaps = torch.stack([total(y - target) for y in (self._y(logs, reference), 1, predicted)])
        # One rare outcome is no sign that the step has diverged.
        distances = (gaps.abs() / power / self.state.size**0.5).clamp(max=TUNING.most_bound).mean(1)
        return Report(*ranks.mean(torch.stack([loss, *distances])).tolist())

    def _damps(self) -> bool:
        if self.config.task != "steady_state":
            return False
        jumps = self.term_factors._replace(fields=0, couplings=0)
        decay = self.problem.generator.fastest_frequency(self.step.start, jumps)
        return self.step.length * decay < TUNING.most_decay_for_lead

    def _load(self, time: float, spans: list[tuple[float, float, float]]) -> None:
        """Use L at `time`. In a turning frame, use its mean over these parts of the step."""
        generator, start, length = self.problem.generator, self.step.start, self.step.length
        if generator.in_rotating_frame:
            timed = [(start + a * length, start + b * length, factor) for a, b, factor in spans]
            self.estimator.use(generator.integral(timed))
        else:
            self.estimator.load(time, length)

    def _looking_back(self, samples: Tensor) -> Pool:
        """A pool whose target is y of the step before, if there was one."""
        reference = self._logs(self.frozen, samples)
        earlier = self._logs(self.earlier, samples) if self.step.previous else reference
        return Pool(samples, reference, self._y(earlier, reference))

    def _begun(self, samples: Tensor, to_add: bool = False) -> tuple[Pool, Tensor]:
        rates = self.parts.rates(self.frozen, samples, to_add)
        return self._looking_back(samples), self.parts.power * rates

    def _slope(self, pool: Pool, to_add: bool = False) -> Tensor:
        """Of y, at the network in training."""
        y = self._y(self._logs(self.state, pool.samples), pool.reference)
        return self.parts.power * y * self.parts.rates(self.state, pool.samples, to_add)

    @torch.no_grad()
    def _carry_on(self, before: Distribution, part: float) -> None:
        """Move the weights further, by `part` of their way from `before`."""
        for weight, old in zip(self.state.parameters(), before.parameters(), strict=True):
            weight.lerp_(old, -self._momentum * part)

    def _fit(self, pool: Pool, target: Tensor, updates: int) -> Iterator[Batch]:
        self._bound = self._residual_bound(pool.reference, target)
        pool, count, size = pool._replace(target=target), len(target), self._batch()
        symmetries = len(self.parts.transform)

        def at_random(index: Tensor) -> Batch:
            which = torch.randint(
                symmetries, index.shape, device=index.device, generator=self.random
            )
            return self._images(pool, index, which)

        if not 1 < symmetries < updates * size / count:
            return self.minibatches(count, size, updates, at_random)
        # Each image will be needed more than once.
        order = torch.randperm(symmetries * count, device=target.device, generator=self.random)
        images = self._images(pool, order % count, order // count)
        return self.minibatches(
            len(order), size, updates, lambda index: {key: images[key][index] for key in images}
        )

    def _work(self, step: Step) -> float:
        config = self.config
        is_summed = config.task == "dynamics" and any(
            o.structure_factor for o in config.observables
        )
        extra = TUNING.work_for_structure_factor if is_summed else 1.0
        return work_at(config.accuracy) * step.effort * extra

    def _counts(self) -> tuple[int, int, int]:
        """The samples of the predictor, of the corrector, and for the report, over all ranks."""
        whole = self.config.solver.samples
        if not whole:
            whole = max(TUNING.least_samples, _filled(self._usual_samples * self._work(self.step)))
        few = min(_filled(TUNING.predictor_samples * whole), whole // 2)
        return few, whole - few, min(TUNING.held_out, _filled(few / 4), whole)

    def _budget(self, step: Step) -> int:
        """Work grows half by more updates, and half by larger ones."""
        default = max(TUNING.least_updates, round(TUNING.updates * self._work(step) ** 0.5))
        return self.config.solver.iterations or default

    def _batch(self) -> int:
        """This rank's samples in one update: enough to go round the pool twice in a step."""
        whole = sum(self._counts()[:2])
        usual = min(_filled(self._usual_batch * self._work(self.step) ** 0.5), whole)
        return ranks.share(max(usual, 2 * whole // self._budget(self.step)))

    def _residual_bound(self, reference: Tensor, target: Tensor) -> Tensor:
        """The most that a residual counts for, at each token or in all.

        A rare outcome can have a huge rate. Fitting it would push that outcome's probability
        towards zero, and its neighbours' rates would then be larger still.
        """
        changes = ((target - 1) / self.parts.power).abs().clamp(max=TUNING.most_bound)
        mean = (changes * self.parts.weights(reference)).sum(2, keepdim=True).mean(0)
        return (TUNING.outlier * ranks.mean(mean)).clamp(TUNING.least_bound, TUNING.most_bound)

    def _images(self, pool: Pool, index: Tensor, which: Tensor) -> Batch:
        """A sample and its transform change alike, so one costly target serves both."""
        samples, reference, target = (column[index] for column in pool)
        if len(self.parts.transform) > 1:
            samples, flips = self.parts.transform(samples, which)
            original, target = (self.parts.flipped(x, flips) for x in (reference, target))
            reference = self._logs(self.frozen, samples)
            # This form moves as much probability out of one outcome as into its image.
            gap = reference - original
            pull = gap.expm1() * (-gap.abs()).exp()
            target = target - self._symmetrising * self.parts.power * pull
        return {"samples": samples, "reference": reference, "target": target}

    def _y(self, logs: Tensor, reference: Tensor) -> Tensor:
        return (self.parts.power * (logs - reference)).exp()

    @torch.no_grad()
    def _logs(self, state: Distribution, samples: Tensor) -> Tensor:
        return torch.cat([self.parts.logs(state, part) for part in samples.split(state.chunk)])


def work_at(accuracy: float) -> float:
    """Of one step. Above 1, `accuracy` also buys more steps and a larger network."""
    return min(accuracy, math.sqrt(accuracy))


def accuracy_for(work: float) -> float:
    """The inverse of `work_at`."""
    return max(work, work**2)


def _filled(count: float) -> int:
    """The nearest number of samples that fills the kernel's vectors."""
    return LANES * max(1, round(count / LANES))
