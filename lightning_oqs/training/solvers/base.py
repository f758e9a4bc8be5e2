"""The interface of a step solver."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_oqs.ansatz.state import StringState
from lightning_oqs.training import ranks
from lightning_oqs.training.problem import Problem

LEARNING_RATE = 6e-3


class Networks(NamedTuple):
    """The state in training, p(t + h), and its frozen copies p(t) and p(t - previous step)."""

    state: StringState
    frozen: StringState
    earlier: StringState


@dataclass(frozen=True)
class Step:
    """One attempt at a step.

    Attributes:
        stage: `start`, `evolution`, `variational`, `interpolated` or `fixed_point`.
        previous: The length of the step before, or 0 if it says nothing about this one.
        effort: A factor on the default number of updates.
        progress: The parts of a variational stage that are done before and after this step.
    """

    stage: str
    start: float
    end: float
    previous: float = 0.0
    effort: float = 1.0
    progress: tuple[float, float] = (0.0, 1.0)

    @property
    def length(self) -> float:
        return self.end - self.start

    @property
    def inside(self) -> tuple[float, float]:
        """The two ends, each on this step's side of any edge of a pulse."""
        return self.start + 1e-9 * self.length, self.end - 1e-9 * self.length


class Report(NamedTuple):
    """How a step went. All but the loss are L1 distances between distributions, over √n.

    Attributes:
        loss: The paper's L1 cost.
        misfit: From the network to the step's target.
        change: From the frozen network to the target.
        truncation: From the predictor to the corrector, where the solver has them.
    """

    loss: float
    misfit: float
    change: float = 0.0
    truncation: float = 0.0


class StepSolver:
    """`begin`, then `batches` times `update(draw())`, then `report`.

    Attributes:
        samples: The size of a batch, over all ranks.
        trace: The training loss after each update of this step.
    """

    batches = 1
    samples: int

    def __init__(
        self, problem: Problem, networks: Networks, optimizer: torch.optim.Optimizer
    ) -> None:
        self.problem, self.config, self.optimizer = problem, problem.config, optimizer
        self.state, self.frozen, self.earlier = networks
        self.device = self.state.order.device
        self.trace: list[Tensor] = []

    def begin(self, step: Step, random: torch.Generator) -> None:
        self.step, self.random, self.trace = step, random, []

    def draw(self) -> Tensor:
        """This rank's share of a batch of exact samples."""
        raise NotImplementedError

    def update(self, samples: Tensor) -> None:
        raise NotImplementedError

    def report(self) -> Report:
        """The same on every rank."""
        raise NotImplementedError

    def descend(self, learning_rate: float, loss: Tensor) -> None:
        """Apply the gradient that has accumulated, averaged over the ranks."""
        ranks.average_gradients(self.state.parameters())
        self.optimizer.param_groups[0]["lr"] = learning_rate
        self.optimizer.step()
        self.optimizer.zero_grad()
        self.trace.append(loss)

    def regress(
        self, pool: int, batch: int, updates: int, loss: Callable[[Tensor], Tensor]
    ) -> None:
        """Minibatch descent through a pool, with the rate falling to zero in the second half.

        `loss` gives one term for each index into the pool.
        """
        peak = self.config.solver.learning_rate or LEARNING_RATE
        for update in range(updates):
            total = torch.zeros((), device=self.device)
            for index in self._chunks(len(self.trace) * batch, batch, pool):
                part = loss(index).sum() / batch
                part.backward()
                total += part.detach()
            self.descend(peak * min(1, 2 * (1 - update / updates)), total)

    def _chunks(self, first: int, batch: int, pool: int) -> Iterator[Tensor]:
        yield from (torch.arange(first, first + batch, device=self.device) % pool).split(
            self.state.chunk
        )


def with_gradient_of(value: Tensor, surrogate: Tensor) -> Tensor:
    """A loss that reads as `value` and descends as `surrogate`."""
    return value.detach() + (surrogate - surrogate.detach())
