"""The default step for large systems: regression on a predictor, then on a corrector."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from lightning_oqs.ansatz.native import LANES
from lightning_oqs.ansatz.state import StringState
from lightning_oqs.estimators.costs import trapezoid_cost
from lightning_oqs.estimators.flow import flow_for
from lightning_oqs.training import ranks
from lightning_oqs.training.problem import Problem
from lightning_oqs.training.solvers.base import Loss, Networks, Report, Step, StepSolver
from lightning_oqs.training.solvers.images import Images

_SAMPLES = 960
_UPDATES = 60
_BATCH = 480
_HELD_OUT = 192
_PREDICTOR_SHARE = 0.35
_SYMMETRISING = 0.3
_SEAM_WEIGHT = 0.3
# A residual counts for at most this many times its group's mean change, within these bounds.
_OUTLIER = 4.0
_LIMITS = (0.1, 3.0)


class SampledSolver(StepSolver):
    """Integrates y = (P / P_frozen)^α at each sample, where P is a group's part of p.

    For a single token α = 1: the rule is linear in the conditional, as the equation is. For a
    group of m tokens α = 1/√m, so that y stays near 1 however many spins change together.
    Neighbours enter only the targets; the updates need nothing but log p of the samples.
    """

    learning_rate = 1e-2

    def __init__(
        self, problem: Problem, networks: Networks, optimizer: torch.optim.Optimizer
    ) -> None:
        super().__init__(problem, networks, optimizer)
        self.flow = flow_for(problem.generator, self.state, split=True).to(self.device)
        sizes = np.bincount(self.flow.groups)
        self.powers = torch.tensor(sizes**-0.5, dtype=torch.float32, device=self.device)
        # A symmetry turns one costly target into many, but moving sites would mix up the groups.
        self.images = Images(problem.symmetries, move_sites=len(sizes) == 1).to(self.device)
        # The seam is the group that closes a long ring, with one target for many tokens.
        self.seam = (self.powers < 1).float()
        self.shifted: Images | None = None
        if len(sizes) > 1 and sizes.max() > 1 and problem.symmetries.has_translation:
            self.shifted = Images(problem.symmetries, move_sites=True).to(self.device)
        # Symmetries and targets per token both make a sample go further.
        worth = len(self.images) * min(len(sizes), 16)
        default = _SAMPLES * min(max(8 / worth**0.5, 1), 4) * self.config.accuracy
        self.samples = self.config.solver.samples or max(48, round(default))

    def begin(self, step: Step, random: torch.Generator) -> None:
        super().begin(step, random)
        scale = (self.config.accuracy * step.effort) ** 0.5
        self.updates = self.config.solver.iterations or max(4, round(_UPDATES * scale))
        # A seam doubles the work for each sample. Whole vectors of lanes fill two ranks as well.
        batch = 2 * LANES * max(1, round(_BATCH * scale / (4 if self.shifted else 2) / LANES))
        self.batch = ranks.share(max(min(batch, self.samples), 2 * self.samples // self.updates))
        self.held_out = ranks.share(min(_HELD_OUT, self.samples))

    def draw(self) -> Tensor:
        return self.frozen.sample(ranks.share(self.samples) + self.held_out, self.random)

    def update(self, samples: Tensor) -> None:
        step = self.step
        reference = self._log_parts(self.frozen, samples)
        self.flow.load(step.inside[0], step.length)
        rates = self.flow(self.frozen, samples)
        slope = self.powers * rates
        ratio = step.previous / step.length
        bend = torch.zeros_like(slope)
        if ratio:
            bend = (
                self._y(self._log_parts(self.earlier, samples), reference) - 1 + ratio * slope
            ) / ratio**2
        predicted = target = 1 + slope + bend
        shares = [_PREDICTOR_SHARE, 1 - _PREDICTOR_SHARE] if ratio else [0.3, 0.3, 0.4]
        self.flow.load(step.inside[1], step.length)
        for stage, share in enumerate(shares):
            if stage:
                predicted, logs = target, self._log_parts(self.state, samples)
                late = self.powers * self._y(logs, reference) * self.flow(self.state, samples)
                target = corrector(slope, bend, late, ratio)
            pool = [t[self.held_out :] for t in (samples, reference, target)]
            # A rare outcome can have a huge rate. Chasing it would dig a hole in the network's
            # distribution, and the rates next to that hole would be larger still.
            changes = ((pool[2] - 1) / self.powers).abs().clamp(max=_LIMITS[1])
            self.limit = (_OUTLIER * ranks.mean(changes.mean(0))).clamp(*_LIMITS)
            examples, updates = partial(self._examples, *pool), max(1, round(share * self.updates))
            self.regress(len(pool[0]), self.batch, updates, examples, self._loss)
        self._unseen = [
            t[: self.held_out].clone() for t in (samples, reference, rates, predicted, target)
        ]

    @torch.no_grad()
    def report(self) -> Report:
        samples, reference, rates, predicted, target = self._unseen
        logs = self._log_parts(self.state, samples)
        p = (logs - reference).sum(1).exp()
        change = p * self.flow(self.state, samples).sum(1)
        loss = trapezoid_cost(p, change, torch.ones_like(p), rates.sum(1)).mean()
        distances = [
            ((y - target) / self.powers).sum(1).abs().mean() / self.state.size**0.5
            for y in (self._y(logs, reference), 1, predicted)
        ]
        return Report(*ranks.mean(torch.stack([loss, *distances])).tolist())

    def _examples(
        self, pool: Tensor, reference: Tensor, target: Tensor, index: Tensor
    ) -> list[Tensor]:
        samples, reference = pool[index], reference[index]
        if len(self.images) > 1:
            samples = self.images(samples, self.random)
            # The image takes over the sample's change, and part of its probability too. Without
            # that part an asymmetry would never relax; with all of it the fit is noisier.
            reference = self._log_parts(self.frozen, samples).lerp(reference, _SYMMETRISING)
        examples = [samples, reference, target[index]]
        return [*examples, self.shifted(samples, self.random)] if self.shifted else examples

    def _loss(self, samples: Tensor, reference: Tensor, target: Tensor, *shifted: Tensor) -> Loss:
        logs = self.flow.log_parts(self.state, torch.cat([samples, *shifted]))
        own, moved = logs.detach().tensor_split([len(samples)])
        # For α = 1 this is the gradient of the cross-entropy, less a term whose mean is zero
        # and which makes the noise vanish as the fit becomes exact.
        residual = (self._y(own, reference) - target) / self.powers
        if shifted:
            # A shifted sample is as likely as the sample, and its seam lies where the sample has
            # a target for each token. So those tokens can teach the seam, at no cost in neighbours.
            gap = (moved - own).sum(1, keepdim=True) * self.seam
            residual = torch.cat([residual.lerp(_SEAM_WEIGHT * residual, self.seam), gap])
        return Loss.of_residual(logs, residual.clamp(-self.limit, self.limit))

    def _y(self, logs: Tensor, reference: Tensor) -> Tensor:
        return (self.powers * (logs - reference)).exp()

    @torch.no_grad()
    def _log_parts(self, state: StringState, samples: Tensor) -> Tensor:
        return torch.cat([self.flow.log_parts(state, part) for part in samples.split(state.chunk)])


def corrector(slope: Tensor, bend: Tensor, late_slope: Tensor, ratio: float) -> Tensor:
    """y(1) of the cubic with y(0) = 1, the slopes at 0 and 1, and the earlier state at -ratio.

    The parabola 1 + slope·s + bend·s² passes through that earlier state. With none (ratio 0) this
    is the trapezoid rule.
    """
    weight = (1 + ratio) / (3 + 2 * ratio) if ratio else 1 / 2
    return 1 + slope + bend + weight * (late_slope - slope - 2 * bend)
