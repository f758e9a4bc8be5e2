"""The parts of log p that the sampled step integrates: the whole of it, or each conditional."""

import numpy as np
import torch
from torch import Tensor, nn

from lightning_oqs.networks.distribution import Distribution
from lightning_oqs.networks.lattice import LatticeTransformer
from lightning_oqs.networks.layout import WINDOW
from lightning_oqs.networks.neighbours import windows_of
from lightning_oqs.physics.generator.blocks import TermFactors
from lightning_oqs.problem import Problem
from lightning_oqs.rates.local_estimator import LocalEstimator, local_estimator_for
from lightning_oqs.rates.long_range.pair_estimator import PairEstimator
from lightning_oqs.rates.short_range.passing_bonds import tokens_between
from lightning_oqs.rates.short_range.token_estimator import TokenEstimator
from lightning_oqs.solvers.base import Batch
from lightning_oqs.solvers.regression.augmentation import SymmetryAugmentation
from lightning_oqs.solvers.regression.base import Misfit

# Each bond that passes a token adds noise to its target. A plane has about 4 such bonds for each
# token, and a triangular lattice about 8.
_MOST_PASSING = 10
# Long-range couplings are about as noisy as a plane: the many weak pairs add in quadrature.
_PASSING_AT_LONG_RANGE = 4


class JointTargets(nn.Module):
    """One target for each sample, which then serves all its transforms under the symmetries.

    The target has no noise beyond the network's own misfit.

    Attributes:
        power: The step integrates y = (P / P_frozen)^power, which stays near 1 at any size.
        passing: The mean number of bonds that add noise to a target.
    """

    moves_sites, passing = True, 0.0

    def __init__(self, problem: Problem, estimator: LocalEstimator) -> None:
        super().__init__()
        self.estimator, self.power = estimator, problem.generator.size**-0.5
        self.transform = SymmetryAugmentation(problem.symmetries, self.moves_sites)

    def logs(self, state: Distribution, samples: Tensor) -> Tensor:
        """`[batch, ·, ·]`: log P of each part."""
        return state.log_prob(samples)[:, None, None]

    def rates(self, state: Distribution, samples: Tensor, to_add: bool = False) -> Tensor:
        """How `logs` would change in the loaded step. Those `to_add` have Lp / p as `total`."""
        return self.estimator(state, samples)[:, None, None]

    def total(self, values: Tensor, samples: Tensor) -> Tensor:
        """`[batch]`: the sum over the parts that make up log p of each sample."""
        return values.flatten()

    def misfit(self, state: Distribution, batch: Batch, most: float, bound: Tensor) -> Misfit:
        """A residual counts for at most `most`, and with its weight for at most `bound`."""
        logs = self.logs(state, batch["samples"])
        # For power 1 this is the gradient of the cross-entropy, less a term whose mean is zero
        # and which makes the noise vanish as the fit becomes exact.
        y = (self.power * (logs.detach() - batch["reference"])).exp()
        residual = ((y - batch["target"]) / self.power).clamp(-most, most)
        weighted = residual * self.weights(batch["reference"])
        return Misfit.of_residual(logs, weighted.clamp(-bound, bound))

    def weights(self, reference: Tensor) -> Tensor:
        """Of each part in the loss."""
        return torch.ones_like(reference)

    def flipped(self, values: Tensor, flips: Tensor) -> Tensor:
        """The values of the parts, for samples that have been transformed with these flips."""
        return values


class ConditionalTargets(JointTargets):
    """A target for each outcome of each token. It is linear in the conditional, as L is."""

    moves_sites = False
    estimator: TokenEstimator | PairEstimator

    def __init__(
        self, problem: Problem, estimator: TokenEstimator | PairEstimator, passing: float
    ) -> None:
        super().__init__(problem, estimator)
        self.power, self.passing = 1.0, passing

    def logs(self, state: Distribution, samples: Tensor) -> Tensor:
        return state.network.conditionals(samples).log()

    def rates(self, state: Distribution, samples: Tensor, to_add: bool = False) -> Tensor:
        return self.estimator.of_tokens(state, samples, unbiased=not to_add)

    def total(self, values: Tensor, samples: Tensor) -> Tensor:
        return values.gather(2, samples[..., None].long()).sum((1, 2))

    def misfit(self, state: Distribution, batch: Batch, most: float, bound: Tensor) -> Misfit:
        if not isinstance(network := state.network, LatticeTransformer):
            return super().misfit(state, batch, most, bound)
        frozen = batch["reference"].exp()
        loss = network.clipped_loss(
            batch["samples"], frozen * batch["target"], bound.minimum(most * frozen)
        )
        return Misfit(loss.detach(), loss, torch.ones_like(loss))

    def weights(self, reference: Tensor) -> Tensor:
        return reference.exp()

    def flipped(self, values: Tensor, flips: Tensor) -> Tensor:
        outcomes = torch.arange(4, device=flips.device) ^ flips[:, None, None]
        return values.gather(2, outcomes.expand_as(values))


def parts_for(problem: Problem, state: Distribution) -> JointTargets:
    """Tokens, wherever they can be had and their targets are not too noisy."""
    network, supports = state.network.fast_neighbours(), problem.generator.supports
    if network is not None and not state.is_mixture and problem.generator.is_long_range:
        estimator = PairEstimator(problem.generator, state)
        if estimator.rest:
            return JointTargets(problem, estimator)
        return ConditionalTargets(problem, estimator, _PASSING_AT_LONG_RANGE)
    if network is not None and not state.is_mixture and all(len(s) <= 2 for s in supports):
        windows = windows_of(network.seen.tolist())
        passing = sum(len(tokens_between(s, windows)) for s in supports) / state.size
        prefers_symmetry = passing > 1 and problem.symmetries.has_translation and _is_weak(problem)
        # A wider window adds distant bonds, which are quiet. In a plane they grow as its radius.
        most = _MOST_PASSING * max(network.seen.shape[1] / WINDOW.most_spins, 1) ** 0.5
        if passing <= most and not prefers_symmetry:
            return ConditionalTargets(problem, TokenEstimator(problem.generator, state), passing)
    return JointTargets(problem, local_estimator_for(problem.generator, state))


def _is_weak(problem: Problem) -> bool:
    """Whether this is a steady state in which the jumps outpace the mean bond at every spin.

    Such a state is easy to hold, so only noise limits the fit. Translations then make a sample
    go further than noisy targets for each token do. In dynamics the lags of such fits add up.
    """
    if problem.config.task != "steady_state":
        return False
    generator, peaks = problem.generator, problem.survey.peaks
    couplings, jumps = (
        generator.frequencies(peaks, p) for p in (TermFactors(0, 1, 0), TermFactors(0, 0, 1))
    )
    ends = [k for support in generator.supports if len(support) > 1 for k in support]
    return bool((couplings <= jumps * np.bincount(ends, minlength=generator.size)).all())
