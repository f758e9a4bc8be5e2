"""The interface of a step solver."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from lightning_oqs import ranks
from lightning_oqs.networks.distribution import Distribution
from lightning_oqs.physics.generator.blocks import EQUAL_FACTORS, TermFactors
from lightning_oqs.physics.model.operations import OperationLayer
from lightning_oqs.planning.effort import Diagnosis, Factors
from lightning_oqs.problem import Problem
from lightning_oqs.rates.local_estimator import LocalEstimator, local_estimator_for
from lightning_oqs.solvers.l1_cost import trapezoid_cost
from lightning_oqs.solvers.soap import Soap

# A minibatch: `samples`, which is `[batch, n]`, and whatever else the loss needs for each of them.
Batch = dict[str, Tensor]

_UPDATES = 60
REPORT_SAMPLES = 1000


class Networks(NamedTuple):
    """The state in training, p(t + h), and its frozen copies p(t) and p(t - previous step)."""

    state: Distribution
    frozen: Distribution
    earlier: Distribution


@dataclass(frozen=True)
class Step:
    """One attempt at a step, from the time `start` to the time `end`.

    Attributes:
        start: The time of the frozen state.
        end: The time of the state in training.
        previous: The length of the step before, or 0 if this one must not extrapolate from it.
        effort: A factor on the default work of the step. Only the built-in solvers use it.
        span: The fractions of a variational search that are done before and after this step.
        retries: The attempts at this step that have failed.
        instant: The operations, in a step of no length that only applies them.
        factors: Further factors on the work of the default solver's sampled step.
        difficulty: In a scan, the relative misfit in each part of the range of each parameter.

    Example:
        >>> from lightning_oqs.extend import Step
        >>> Step(start=1.0, end=1.5).length
        0.5
    """

    start: float
    end: float
    previous: float = 0.0
    effort: float = 1.0
    span: tuple[float, float] = (0.0, 1.0)
    retries: int = 0
    instant: OperationLayer | None = field(default=None, compare=False)
    factors: Factors = field(default_factory=Factors)
    difficulty: Sequence[Sequence[float]] = ()

    @property
    def length(self) -> float:
        return self.end - self.start

    @property
    def inside(self) -> tuple[float, float]:
        """The two ends, moved just inside the step, since an envelope may jump at either."""
        margin = min(max(1e-9 * self.length, 1e-13 * abs(self.end)), self.length / 4)
        return self.start + margin, self.end - margin


class Report(NamedTuple):
    """How a step went. All but the loss are L1 distances between distributions, over √n.

    Attributes:
        loss: The paper's L1 cost.
        misfit: From the network to the step's target.
        change: From the frozen network to the target.
        truncation: From the predictor to the corrector, where the solver has them.

    Example:
        >>> from lightning_oqs.extend import Report
        >>> Report(loss=0.02, misfit=0.005).truncation
        0.0
    """

    loss: float
    misfit: float
    change: float = 0.0
    truncation: float = 0.0


class StepSolver:
    """Says what the network is trained on in one time step. Lightning makes the updates.

    A subclass defines `draw` and `loss`. It may set the class attributes, and override
    `optimizer_for`, `updates_for`, `learning_rate` and `report`.

    Attributes:
        povm: The POVM to use if the config names none. None chooses it by the initial state.
        step_limit: The longest step at `accuracy: 1`, times the fastest frequency of the system.
        peak_rate: The learning rate, if the config has none.
        state: The distribution in training. It has `sample(count, random)` and `log_prob(samples)`.
        frozen: The distribution at the start of the step.
        step: The step under way.
        random: The source of all random numbers, so that a resumed run repeats them.

    Example:
        >>> from lightning_oqs.extend import StepSolver
        >>> class Euler(StepSolver):  # Fits p(t + h) = (1 + hL) p(t).
        ...     step_limit = 0.1
        ...
        ...     def draw(self):
        ...         samples = self.sample(self.frozen, 256)
        ...         change = self.change(self.frozen, samples, self.step.start)
        ...         target = self.frozen.log_prob(samples) + change.log1p()
        ...         return {"samples": samples, "target": target}
        ...
        ...     def loss(self, batch):
        ...         return (self.state.log_prob(batch["samples"]) - batch["target"]).square().mean()
        >>> Euler.step_limit  # Use it as `evolve(..., solver={"method": Euler})`.
        0.1
    """

    povm: ClassVar[str | None] = None
    step_limit: ClassVar[float] = 1.0
    peak_rate: ClassVar[float] = 6e-3
    # Whether the target has no error from the length h of the step.
    exact_in_time: ClassVar[bool] = False
    # How much each kind of term counts towards the frequency Ω in `step_limit`.
    pace: ClassVar[TermFactors] = EQUAL_FACTORS
    # The angle by which an oscillation may advance in a step before the rule makes it grow.
    stable_angle: ClassVar[float] = math.inf
    # Whether a step is repeated if its misfit is well above its change; see `divergence.py`.
    repeats_failed_fits: ClassVar[bool] = False
    # p of every outcome at the last `report`, if that had to compute it.
    table: Tensor | None = None
    # What the last `report` of the default solver's sampled step has measured besides.
    diagnosis: Diagnosis | None = None

    def __init__(
        self, problem: Problem, networks: Networks, optimizer: torch.optim.Optimizer
    ) -> None:
        self.problem, self.config, self.optimizer = problem, problem.config, optimizer
        self.plan, self.generator = problem.plan, problem.generator
        self.state, self.frozen, self.earlier = networks
        self.step_options: dict[str, Any] = {}  # These are passed to each `optimizer.step`.

    @classmethod
    def optimizer_for(cls, parameters: Iterable[Tensor]) -> torch.optim.Optimizer:
        """The optimiser of the whole run."""
        return Soap(parameters, cls.peak_rate)

    def updates_for(self, step: Step) -> int:
        """How many batches `step` takes. This is asked before the network is frozen."""
        return self.plan.budget.updates or _UPDATES

    def begin(self, step: Step, random: torch.Generator) -> None:
        self.step, self.random, self.updates = step, random, self.updates_for(step)
        self.samples_drawn = 0

    def batches(self) -> Iterator[Batch]:
        """One for each update, and each drawn only after the update before it."""
        for _ in range(self.updates):
            yield self.draw()

    def draw(self) -> Batch:
        """The batch of the next update: `samples`, and any other tensors that `loss` needs."""
        raise NotImplementedError

    def loss(self, batch: Batch) -> Tensor:
        """The number to minimise: a mean over the batch, differentiable in `state`."""
        raise NotImplementedError

    def learning_rate(self, step: Step, update: int) -> float:
        return self.decaying_rate(update / self.updates_for(step))

    @torch.no_grad()
    def report(self) -> Report:
        """After the last update, and the same on every rank. By default the paper's cost."""
        samples, (early, late) = self.sample(self.frozen, REPORT_SAMPLES), self.step.inside
        p = (self.state.log_prob(samples) - self.frozen.log_prob(samples)).exp()
        before = self.change(self.frozen, samples, early)
        after = p * self.change(self.state, samples, late)
        costs = torch.stack([trapezoid_cost(p, after, torch.ones_like(p), before), before.abs()])
        loss, change = ranks.mean(costs.mean(1)).tolist()
        return Report(loss, loss / self.state.size**0.5, change / self.state.size**0.5)

    def sample(self, distribution: Distribution, total: int) -> Tensor:
        """This rank's share of `total` exact samples."""
        self.samples_drawn += total
        return distribution.sample(ranks.share(total), self.random)

    def change(self, distribution: Distribution, samples: Tensor, time: float) -> Tensor:
        """`[batch]`, without a gradient: h (Lp)(a) / p(a), with L at `time` and this step's h."""
        self.estimator.load(time, self.step.length)
        return self.estimator(distribution, samples)

    def decaying_rate(self, done: float) -> float:
        """The learning rate: constant in the first half of a fit, then linear down to zero."""
        return (self.plan.budget.learning_rate or self.peak_rate) * part_of_peak_rate(done)

    @cached_property
    def estimator(self) -> LocalEstimator:
        return local_estimator_for(self.generator, self.state).to(self.state.device)


def part_of_peak_rate(done: float) -> float:
    """The learning rate over its peak, once the fraction `done` of a fit is over."""
    return min(1, 2 * (1 - done))
