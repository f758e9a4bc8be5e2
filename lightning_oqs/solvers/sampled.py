"""The default step for large systems: regression on a predictor, then on a corrector."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_oqs import ranks
from lightning_oqs.estimators.costs import trapezoid_cost
from lightning_oqs.networks.distribution import Distribution
from lightning_oqs.networks.kernel.bridge import LANES
from lightning_oqs.problem import Problem
from lightning_oqs.solvers.augmentation import SymmetryAugmentation
from lightning_oqs.solvers.base import Batch, Networks, Report, Step
from lightning_oqs.solvers.regression import Misfit, RegressionSolver


@dataclass(frozen=True)
class Tuning:
    """The work of a step at `accuracy: 1`, and the shape of its loss. Tuned on `configs/cases`."""

    samples: int = 960
    least_samples: int = 48
    # Symmetries, and a target for each token, give several examples for one sample. With fewer
    # than `enough_examples` the pool grows, by up to `most_extra_samples`.
    enough_examples: int = 64
    most_useful_groups: int = 16
    most_extra_samples: float = 4.0
    held_out: int = 192
    batch: int = 480
    updates: int = 60
    least_updates: int = 4
    # The parts of the updates that go to each fit. Without an earlier step to extrapolate from,
    # the predictor is Euler's, and is corrected twice.
    shares: tuple[float, ...] = (0.35, 0.65)
    shares_without_history: tuple[float, ...] = (0.3, 0.3, 0.4)
    # How far a transformed sample's reference moves to that of the original. At 0 an asymmetry of
    # the network would never relax; at 1 the fit is noisier.
    symmetrising: float = 0.3
    # The weight of the one noisy target that the tokens at a ring's closing bond share.
    closing_bond_weight: float = 0.3
    # A residual counts for at most this many times its group's mean change, within the bounds.
    outlier: float = 4.0
    least_bound: float = 0.1
    most_bound: float = 3.0


TUNING = Tuning()


class Pool(NamedTuple):
    """Samples of the frozen network. All else is `[samples, groups]`.

    Attributes:
        reference: The frozen network's log P.
        rates: The change of log P that L at the start would make in the whole step.
        predicted: The target of the fit before this one.
        target: y at the end of the step.
    """

    samples: Tensor
    reference: Tensor
    rates: Tensor
    predicted: Tensor
    target: Tensor

    def rows(self, which: slice) -> "Pool":
        return Pool(*(column[which] for column in self))


class SampledSolver(RegressionSolver):
    """Integrates y = (P / P_frozen)^α at each sample, where P is a group of tokens' part of p.

    For a single token α = 1: the rule is linear in the conditional, as the equation is. For a
    group of m tokens α = 1/√m, so that y stays near 1 however many spins change together.
    Neighbours enter only the targets; the updates need nothing but log p of the samples.
    """

    peak_rate = 1e-2
    split_tokens = True

    def __init__(
        self, problem: Problem, networks: Networks, optimizer: torch.optim.Optimizer
    ) -> None:
        super().__init__(problem, networks, optimizer)
        device, sizes = self.state.device, np.bincount(self.estimator.groups)
        self._powers = torch.tensor(sizes**-0.5, dtype=torch.float32, device=device)
        # A sample and its transform under a symmetry change alike, so one costly target serves
        # both. With several groups only flips are used, as moving sites would mix the groups up.
        self._transform = SymmetryAugmentation(problem.symmetries, len(sizes) == 1).to(device)
        # On a long ring, the tokens around the bond that closes it form the one large group.
        self._closing_bond = (self._powers < 1).float()
        self._shift: SymmetryAugmentation | None = None
        if len(sizes) > 1 and sizes.max() > 1 and problem.symmetries.has_translation:
            self._shift = SymmetryAugmentation(problem.symmetries, move_sites=True).to(device)
        examples = len(self._transform) * min(len(sizes), TUNING.most_useful_groups)
        extra = min(max(TUNING.enough_examples**0.5 / examples**0.5, 1), TUNING.most_extra_samples)
        default = max(TUNING.least_samples, round(TUNING.samples * extra * self.config.accuracy))
        self._samples = self.config.solver.samples or default

    def fits(self, step: Step) -> list[int]:
        shares = TUNING.shares if step.previous else TUNING.shares_without_history
        return [max(1, round(share * self._budget(step))) for share in shares]

    def batches(self) -> Iterator[Batch]:
        step, held_out = self.step, ranks.share(min(TUNING.held_out, self._samples))
        samples = self.sample(self.frozen, self._samples + held_out * ranks.count())
        reference = self._log_parts(self.frozen, samples)
        self.estimator.load(step.inside[0], step.length)
        rates = self.estimator(self.frozen, samples)
        slope, ratio = self._powers * rates, step.previous / step.length
        bend = torch.zeros_like(slope)
        if ratio:
            earlier = self._y(self._log_parts(self.earlier, samples), reference)
            bend = (earlier - 1 + ratio * slope) / ratio**2
        predicted = 1 + slope + bend
        pool = Pool(samples, reference, rates, predicted, target=predicted)
        self.estimator.load(step.inside[1], step.length)
        for number, updates in enumerate(self.fits(step)):
            if number:
                y = self._y(self._log_parts(self.state, samples), reference)
                late_slope = self._powers * y * self.estimator(self.state, samples)
                corrected = corrector(slope, bend, late_slope, ratio)
                pool = pool._replace(predicted=pool.target, target=corrected)
            self._held_out = Pool(*(column[:held_out].clone() for column in pool))
            training = pool.rows(slice(held_out, None))
            self._bound = self._residual_bound(training.target)
            examples = partial(self._examples, training)
            yield from self.minibatches(len(training.samples), self._batch(), updates, examples)

    def misfit(self, batch: Batch) -> Misfit:
        samples = batch["samples"]
        both = torch.cat([samples, batch["shifted"]]) if self._shift else samples
        logs = self.estimator.log_parts(self.state, both)
        own, shifted = logs.detach().tensor_split([len(samples)])
        # For α = 1 this is the gradient of the cross-entropy, less a term whose mean is zero
        # and which makes the noise vanish as the fit becomes exact.
        residual = (self._y(own, batch["reference"]) - batch["target"]) / self._powers
        if self._shift:
            # A shifted sample must be as likely as the sample. Its closing bond lies on spins that
            # had a target each in the sample, so those teach it, at no cost in neighbours.
            gap = (shifted - own).sum(1, keepdim=True) * self._closing_bond
            weighted = residual.lerp(TUNING.closing_bond_weight * residual, self._closing_bond)
            residual = torch.cat([weighted, gap])
        return Misfit.of_residual(logs, residual.clamp(-self._bound, self._bound))

    @torch.no_grad()
    def report(self) -> Report:
        pool = self._held_out
        logs = self._log_parts(self.state, pool.samples)
        p = (logs - pool.reference).sum(1).exp()
        change = p * self.estimator(self.state, pool.samples).sum(1)
        loss = trapezoid_cost(p, change, torch.ones_like(p), pool.rates.sum(1)).mean()
        distances = [
            ((y - pool.target) / self._powers).sum(1).abs().mean() / self.state.size**0.5
            for y in (self._y(logs, pool.reference), 1, pool.predicted)
        ]
        return Report(*ranks.mean(torch.stack([loss, *distances])).tolist())

    def _scale(self, step: Step) -> float:
        """Work grows as accuracy times effort, half by more updates and half by larger ones."""
        return (self.config.accuracy * step.effort) ** 0.5

    def _budget(self, step: Step) -> int:
        default = max(TUNING.least_updates, round(TUNING.updates * self._scale(step)))
        return self.config.solver.iterations or default

    def _batch(self) -> int:
        """This rank's samples in one update: enough to go round the pool twice in a step."""
        # Shifted copies double the work for each sample.
        wanted = TUNING.batch * self._scale(self.step) / (2 if self._shift else 1)
        # This fills the kernel's vectors on one rank and on two.
        unit = 2 * LANES
        usual = min(unit * max(1, round(wanted / unit)), self._samples)
        return ranks.share(max(usual, 2 * self._samples // self._budget(self.step)))

    def _residual_bound(self, target: Tensor) -> Tensor:
        """`[groups]`: the most that one sample's residual counts for.

        A rare outcome can have a huge rate. Fitting it would push that outcome's probability
        towards zero, and its neighbours' rates would then be larger still.
        """
        changes = ((target - 1) / self._powers).abs().clamp(max=TUNING.most_bound)
        bound = TUNING.outlier * ranks.mean(changes.mean(0))
        return bound.clamp(TUNING.least_bound, TUNING.most_bound)

    def _examples(self, pool: Pool, index: Tensor) -> Batch:
        samples, reference = pool.samples[index], pool.reference[index]
        if len(self._transform) > 1:
            samples = self._transform(samples, self.random)
            reference = self._log_parts(self.frozen, samples).lerp(reference, TUNING.symmetrising)
        batch = {"samples": samples, "reference": reference, "target": pool.target[index]}
        if self._shift:
            batch["shifted"] = self._shift(samples, self.random)
        return batch

    def _y(self, logs: Tensor, reference: Tensor) -> Tensor:
        return (self._powers * (logs - reference)).exp()

    @torch.no_grad()
    def _log_parts(self, state: Distribution, samples: Tensor) -> Tensor:
        parts = samples.split(state.chunk)
        return torch.cat([self.estimator.log_parts(state, part) for part in parts])


def corrector(slope: Tensor, bend: Tensor, late_slope: Tensor, ratio: float) -> Tensor:
    """y(1) of the cubic with y(0) = 1, the slopes at 0 and 1, and the earlier state at -ratio.

    The parabola 1 + slope·s + bend·s² passes through that earlier state. With none (ratio 0) this
    is the trapezoid rule.
    """
    weight = (1 + ratio) / (3 + 2 * ratio) if ratio else 1 / 2
    return 1 + slope + bend + weight * (late_slope - slope - 2 * bend)
