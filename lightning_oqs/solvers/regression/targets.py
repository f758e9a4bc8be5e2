"""The probabilities P that a sampled step fits: p of each sample, or each of its conditionals.

The equation numbers are those of docs/derivation.md, and `planning/targets.py` makes the choice.
"""

import torch
from torch import Tensor, nn

from lightning_oqs.networks.distribution import Distribution
from lightning_oqs.networks.lattice import LatticeTransformer
from lightning_oqs.problem import Problem
from lightning_oqs.rates.local_estimator import LocalEstimator, local_estimator_for
from lightning_oqs.rates.long_range.pair_estimator import PairEstimator
from lightning_oqs.rates.short_range.token_estimator import TokenEstimator
from lightning_oqs.solvers.base import Batch
from lightning_oqs.solvers.regression.base import LARGEST_RESIDUAL, Loss


class JointTargets(nn.Module):
    """P = p(a). The target of a sample serves all its images under the symmetries too.

    Its rate (D3) has no noise beyond the network's own misfit. Tensors of values have the shape
    `[batch, 1, 1]` here, and `[batch, n, x]` for conditionals.

    Attributes:
        alpha: The exponent α in y = (P/P₀)^α of (D32), which keeps y near 1 at any size.
    """

    def __init__(self, estimator: LocalEstimator, alpha: float) -> None:
        super().__init__()
        self.estimator, self.alpha = estimator, alpha

    def logs(self, state: Distribution, samples: Tensor) -> Tensor:
        """ln P."""
        return state.log_prob(samples)[:, None, None]

    def rates(self, state: Distribution, samples: Tensor, to_add: bool = False) -> Tensor:
        """h d ln P/dt. With `to_add`, their `total` is h Lp/p in each sample, as in (D15)."""
        return self.estimator(state, samples, to_add)[:, None, None]

    def total(self, values: Tensor, samples: Tensor) -> Tensor:
        """`[batch]`: the sum of the values of those P whose product is p of the sample."""
        return values.flatten()

    def loss(self, state: Distribution, batch: Batch, bound: Tensor) -> Loss:
        """The residual (D39), with the gradient (D40)."""
        logs = self.logs(state, batch["samples"])
        y = (self.alpha * (logs.detach() - batch["reference"])).exp()
        return Loss.of_residual(logs, ((y - batch["target"]) / self.alpha).clamp(-bound, bound))

    def weights(self, reference: Tensor) -> Tensor:
        """The weight of each P in the mean (D41), from ln P₀."""
        return torch.ones_like(reference)


class ConditionalTargets(JointTargets):
    """P = qₖ(x), for each outcome x of each token k. With α = 1, y is linear in P, as L is."""

    estimator: TokenEstimator | PairEstimator

    def logs(self, state: Distribution, samples: Tensor) -> Tensor:
        return state.network.conditionals(samples).log()

    def rates(self, state: Distribution, samples: Tensor, to_add: bool = False) -> Tensor:
        return self.estimator.of_tokens(state, samples, unbiased=not to_add)

    def total(self, values: Tensor, samples: Tensor) -> Tensor:
        return values.gather(2, samples[..., None].long()).sum((1, 2))

    def loss(self, state: Distribution, batch: Batch, bound: Tensor) -> Loss:
        assert isinstance(state.network, LatticeTransformer)
        frozen = batch["reference"].exp()
        limits = bound.minimum(LARGEST_RESIDUAL * frozen)
        loss = state.network.clipped_loss(batch["samples"], frozen * batch["target"], limits)
        return Loss(loss.detach(), loss, torch.ones_like(loss))

    def weights(self, reference: Tensor) -> Tensor:
        return reference.exp()


def targets_for(problem: Problem) -> JointTargets:
    """The targets and the estimator that the plan names."""
    planned, state = problem.plan.targets, problem.state
    assert planned is not None
    generator, variants = problem.generator, planned.variants
    if planned.estimator == "local":
        estimator = local_estimator_for(generator, state, variants)
    elif planned.estimator == "token":
        estimator = TokenEstimator(generator, variants, planned.credited)
    else:
        estimator = PairEstimator(generator, variants)
    if planned.are_conditional:
        return ConditionalTargets(estimator, alpha=1.0)
    return JointTargets(estimator, alpha=state.size**-0.5)
