"""The default step for large systems: a fit to a point within the step, and then one to its end.

The equation numbers and the symbols are those of docs/derivation.md.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_oqs import ranks
from lightning_oqs.networks.distribution import Distribution
from lightning_oqs.physics.generator.blocks import TermFactors
from lightning_oqs.planning.effort import Diagnosis, densities_for
from lightning_oqs.problem import Problem
from lightning_oqs.rates.local_estimator import SharedLocalEstimator
from lightning_oqs.solvers.base import Batch, Networks, Report, Step
from lightning_oqs.solvers.l1_cost import trapezoid_cost
from lightning_oqs.solvers.regression.augmentation import SymmetryAugmentation
from lightning_oqs.solvers.regression.base import LARGEST_RESIDUAL, Loss, RegressionSolver, rows_of
from lightning_oqs.solvers.regression.diagnosis import overfitting, relative_misfits
from lightning_oqs.solvers.regression.targets import targets_for
from lightning_oqs.solvers.regression.time_rule import TimeRule


@dataclass(frozen=True)
class FitRules:
    """The constants of the fits that are the same for every system, tuned on `configs/cases`.

    Attributes:
        shares: The parts of a step's updates that go to the predictor and the corrector.
        shares_of_first_step: The same for the three fits of (D37).
        extrapolation: A fit starts from weights that are extrapolated linearly in time, by this
            part of the way. That adds to the growth of fast oscillations, so a search for a
            steady state does without.
        shift: δ of (D36), where the plan allows a step to damp oscillations.
        most_decay_for_shift: If the jumps' part of hΩ is larger, they damp enough themselves.
        outlier: The factor in the bound (D41) on a residual, and `least_bound` its least value.
    """

    shares: tuple[float, ...] = (0.35, 0.65)
    shares_of_first_step: tuple[float, ...] = (0.3, 0.25, 0.45)
    extrapolation: float = 0.5
    shift: float = 0.12
    most_decay_for_shift: float = 0.15
    outlier: float = 4.0
    least_bound: float = 0.1


RULES = FitRules()
_FITTED_PER_VALIDATION = 3  # So many fitted samples are compared with each validation sample.


class Pool(NamedTuple):
    """Samples, with ln P₀ of the frozen network and the value y(-κ) of the step before.

    In a family, each sample belongs to a member of its own, which its row of `draws` gives.
    """

    samples: Tensor
    draws: Tensor
    reference: Tensor
    earlier: Tensor


class HeldOut(NamedTuple):
    """Samples of the frozen network that no fit sees, with y′(0), Y(1; 0) and Y(1; σ)."""

    pool: Pool
    slope: Tensor
    predicted: Tensor
    corrected: Tensor


class Validation(NamedTuple):
    """The samples of (D50), with their targets. The corrector fits all but the first `size`."""

    pool: Pool
    target: Tensor
    size: int


class SampledSolver(RegressionSolver):
    """Integrates y = (P/P₀)^α of (D32) at each sample with `TimeRule`, and fits the network to it.

    Only the targets need the neighbours of a sample. An update needs nothing but ln P.
    """

    peak_rate = 6e-3
    scales_lr = repeats_failed_fits = True
    # The bonds at a spin are never all at their extreme eigenvalues at once, and the rule is less
    # stable for a decay than for an oscillation.
    pace = TermFactors(fields=1.0, couplings=2 / 3, jumps=1.4)
    stable_angle = 1.4  # The rule is stable up to 1.5, and a step may be stretched by a tenth.

    def __init__(
        self, problem: Problem, networks: Networks, optimizer: torch.optim.Optimizer
    ) -> None:
        # The noise of the samples is far above the error of 16-bit products.
        super().__init__(problem, Networks(*(one.rounded() for one in networks)), optimizer)
        assert self.plan.targets is not None
        self._planned, device = self.plan.targets, self.state.device
        self.targets = targets_for(problem).to(device)
        self.estimator, self._alpha = self.targets.estimator, self.targets.alpha
        move_sites = not self._planned.are_conditional
        self._augment = SymmetryAugmentation(problem.equation, move_sites).to(device)

    def fits(self, step: Step) -> list[int]:
        shares = RULES.shares if step.previous else RULES.shares_of_first_step
        updates = self.plan.budget.sampled_step(step.effort).updates
        return [max(1, round(share * updates)) for share in shares]

    def decaying_rate(self, done: float) -> float:
        """A higher `accuracy` has more updates, so each can be smaller and add less noise."""
        finer = 1 if self.plan.budget.learning_rate else max(self.plan.budget.accuracy, 1)
        return super().decaying_rate(done) / math.pow(finer, 0.25)

    def learning_rate(self, step: Step, update: int) -> float:
        """Each failed attempt at the step halves the learning rate."""
        return math.ldexp(super().learning_rate(step, update), -step.retries)

    def batches(self) -> Iterator[Batch]:
        step, updates = self.step, self.fits(self.step)
        self._counts = counts = self.plan.budget.sampled_step(step.effort, step.factors.pool)
        if isinstance(self.estimator, SharedLocalEstimator):
            self.estimator.variants = self._planned.variants * step.factors.variants
        rule = TimeRule(step.previous / step.length, RULES.shift if self._damps() else 0.0)
        sigma, extrapolation = rule.middle, 0.0 if self._planned.may_damp else RULES.extrapolation
        middle = step.start + sigma * step.length
        phase = step.length * self.generator.fastest_frequency(middle, self.pace)
        self._eta = min(self._planned.symmetrising * phase, 1.0)

        # The predictor (D34).
        self._load(step.inside[0], rule.spans(1.0, 0.0))
        held_out = self._pool(self.frozen, counts.held_out)
        first_slope = self._alpha * self._rates(self.frozen, held_out, to_add=True)
        self._load(step.inside[0], rule.spans(sigma, 0.0))
        pool = self._pool(self.frozen, counts.predictor)
        slope = self._alpha * self._rates(self.frozen, pool)
        if rule.ratio:
            self._extrapolate_weights(self.earlier, extrapolation * (sigma / rule.ratio))
        yield from self._fit(pool, rule.predict(sigma, slope, pool.earlier), updates[0])
        if not rule.ratio:  # This is the second fit of (D37).
            self._load(middle, rule.spans(sigma, 0.0))
            mean_slope = (slope + self._slope(pool)) / 2
            yield from self._fit(pool, rule.predict(sigma, mean_slope, pool.earlier), updates[1])

        # The corrector (D35).
        self._load(middle, rule.spans(1.0, sigma))
        corrected = rule.correct(self._slope(held_out, to_add=True), held_out.earlier)
        predicted = rule.predict(1.0, first_slope, held_out.earlier)
        self._held_out = HeldOut(held_out, first_slope, predicted, corrected)
        pool = self._pool(self.state, counts.corrector + counts.validation)
        target = rule.correct(self._slope(pool), pool.earlier)
        self._extrapolate_weights(self.frozen, extrapolation * ((1 - sigma) / sigma))
        size = ranks.share(counts.validation)
        batches = self._fit(Pool(*(values[size:] for values in pool)), target[size:], updates[-1])
        compared = slice((1 + _FITTED_PER_VALIDATION) * size)
        self._validation = Validation(Pool(*(x[compared] for x in pool)), target[compared], size)
        self._residuals_before = self._residuals() if size else None
        yield from batches

    def summed_loss(self, batch: Batch) -> Loss:
        return self.targets.loss(self.state.given(batch["draws"]), batch, self._bound)

    @torch.no_grad()
    def report(self) -> Report:
        """The distances (D44) and the loss (D45), on the held-out samples."""
        (samples, draws, reference, _), slope, predicted, target = self._held_out
        total = partial(self.targets.total, samples=samples)
        self._load(self.step.inside[1], [(0.0, 1.0, 1.0)])
        logs = self._logs(self.state, samples, draws)
        p = total(logs - reference).exp()
        rates = self.estimator(self.state.given(draws), samples)
        loss = trapezoid_cost(p, p * rates, torch.ones_like(p), total(slope) / self._alpha).mean()
        gaps = torch.stack([total(y - target) for y in (self._y(logs, reference), 1, predicted)])
        # One rare outcome is no sign that the step has diverged, so each sample is clipped.
        distances = (gaps.abs() / self._alpha / self.state.size**0.5).clamp(max=LARGEST_RESIDUAL)
        if self.plan.measurement.has_checks:
            self.diagnosis = self._diagnose(samples, draws, rates, distances[0])
        return Report(*ranks.mean(torch.stack([loss, *distances.mean(1)])).tolist())

    def _diagnose(
        self, samples: Tensor, draws: Tensor, rates: Tensor, misfits: Tensor
    ) -> Diagnosis:
        """In another order the samples get other random choices, and so show their noise."""
        again = self.estimator(self.state.given(draws.flip(0)), samples.flip(0)).flip(0)
        gaps = ((rates - again).abs() / (2 * self.state.size) ** 0.5).clamp(max=LARGEST_RESIDUAL)
        noise, before = float(ranks.mean(gaps.mean())), self._residuals_before
        difficulty = relative_misfits(self.problem.family, draws, misfits)
        if before is None:
            return Diagnosis(None, noise, difficulty)
        gap = overfitting(before, self._residuals(), self._validation.size)
        return Diagnosis(gap, noise, difficulty)

    def _residuals(self) -> Tensor:
        """`[samples]`: the sum of the clipped |residuals| (D39), for the samples of (D50)."""
        (samples, draws, reference, _), target, _ = self._validation
        logs = self._logs(self.state, samples, draws)
        gaps = (self._y(logs, reference) - target).abs() / self._alpha
        gaps = gaps.clamp(max=LARGEST_RESIDUAL) * self.targets.weights(reference)
        return gaps.minimum(self._bound).sum((1, 2))

    def _damps(self) -> bool:
        jumps = self.pace._replace(fields=0, couplings=0)
        decay = self.step.length * self.generator.fastest_frequency(self.step.start, jumps)
        return self._planned.may_damp and decay < RULES.most_decay_for_shift

    def _load(self, time: float, spans: list[tuple[float, float, float]]) -> None:
        """Use L at `time`, or in a rotating frame the mean (D38) over these parts of the step."""
        start, length = self.step.start, self.step.length
        if self.generator.in_rotating_frame:
            timed = [(start + a * length, start + b * length, factor) for a, b, factor in spans]
            self.estimator.use(
                *(self.generator.integral(timed, k) for k in self.generator.summands)
            )
        else:
            self.estimator.load(time, length)

    def _pool(self, source: Distribution, count: int) -> Pool:
        densities = densities_for(self.step.difficulty)
        draws = self.problem.family.draw(
            ranks.share(count), self.random, densities=densities, device=source.device
        )
        samples = self.sample(source.given(draws), count)
        reference = self._logs(self.frozen, samples, draws)
        earlier = self._logs(self.earlier, samples, draws) if self.step.previous else reference
        return Pool(samples, draws, reference, self._y(earlier, reference))

    def _rates(self, state: Distribution, pool: Pool, to_add: bool = False) -> Tensor:
        return self.targets.rates(state.given(pool.draws), pool.samples, to_add)

    def _slope(self, pool: Pool, to_add: bool = False) -> Tensor:
        """y′ of (D32), for the network in training."""
        y = self._y(self._logs(self.state, pool.samples, pool.draws), pool.reference)
        return self._alpha * y * self._rates(self.state, pool, to_add)

    @torch.no_grad()
    def _extrapolate_weights(self, before: Distribution, part: float) -> None:
        """θ ← θ + `part` · (θ - θ of `before`)."""
        for weight, old in zip(self.state.parameters(), before.parameters(), strict=True):
            weight.lerp_(old, -part)

    def _fit(self, pool: Pool, target: Tensor, updates: int) -> Iterator[Batch]:
        """The minibatches of one fit, in which each sample appears as a random symmetric image."""
        self._bound, device = self._residual_bound(pool.reference, target), target.device
        count, size, symmetries = len(target), ranks.share(self._counts.batch), len(self._augment)

        def at_random(index: Tensor) -> Batch:
            which = torch.randint(symmetries, index.shape, device=device, generator=self.random)
            return self._images(pool, target, index, which)

        if not 1 < symmetries < updates * size / count:
            return self.minibatches(count, size, updates, at_random)
        # Each image is needed more than once, so all are made in advance.
        order = torch.randperm(symmetries * count, device=device, generator=self.random)
        images = self._images(pool, target, order % count, order // count)
        return self.minibatches(len(order), size, updates, partial(rows_of, images))

    def _residual_bound(self, reference: Tensor, target: Tensor) -> Tensor:
        """The bound (D41), for each token or for whole samples.

        A rare outcome can have a huge rate. Fitting it would push that outcome's probability
        towards zero, and its neighbours' rates would then be larger still.
        """
        changes = ((target - 1) / self._alpha).abs().clamp(max=LARGEST_RESIDUAL)
        mean = (changes * self.targets.weights(reference)).sum(2, keepdim=True).mean(0)
        return (RULES.outlier * ranks.mean(mean)).clamp(RULES.least_bound, LARGEST_RESIDUAL)

    def _images(self, pool: Pool, targets: Tensor, index: Tensor, which: Tensor) -> Batch:
        """The samples at `index` under the symmetries `which`, with the targets (D42)."""
        samples, draws, reference, target = (values[index] for values in (*pool[:3], targets))
        if len(self._augment) > 1:
            samples, draws, flips = self._augment(samples, draws, which)
            original, target = (self._augment.relabelled(x, flips) for x in (reference, target))
            reference = self._logs(self.frozen, samples, draws)
            delta = reference - original
            target = target - self._eta * self._alpha * (delta.expm1() * (-delta.abs()).exp())
        return {"samples": samples, "draws": draws, "reference": reference, "target": target}

    def _y(self, logs: Tensor, reference: Tensor) -> Tensor:
        return (self._alpha * (logs - reference)).exp()

    @torch.no_grad()
    def _logs(self, state: Distribution, samples: Tensor, draws: Tensor) -> Tensor:
        parts = state.given(draws).split(samples, state.chunk)
        return torch.cat([self.targets.logs(*part) for part in parts])
