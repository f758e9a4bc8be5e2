"""The interface of a step solver."""

import itertools
from collections.abc import Callable, Iterator, Sequence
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


class Loss(NamedTuple):
    """A loss summed over samples, and its derivative `slope` by the network's `output`."""

    value: Tensor
    output: Tensor
    slope: Tensor

    @classmethod
    def of_residual(cls, output: Tensor, residual: Tensor) -> "Loss":
        return cls(residual.square().sum() / 2, output, residual)


class StepSolver:
    """`begin`, then `batches` times `update(draw())`, then `report`.

    Attributes:
        samples: The size of a batch, over all ranks.
        trace: The training loss after each update of this step.
        table: p of every outcome at the last `report`, if that had to compute it.
    """

    batches = 1
    learning_rate = LEARNING_RATE
    samples: int
    table: Tensor | None = None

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

    def descend(self, learning_rate: float, loss: Tensor, thrifty: bool = False) -> None:
        """Apply the gradient that has accumulated, averaged over the ranks."""
        (group,) = self.optimizer.param_groups
        ranks.average_gradients(group["params"])
        group.update(lr=learning_rate, thrifty=thrifty)
        self.optimizer.step()
        self.optimizer.zero_grad()
        self.trace.append(loss)

    def regress(
        self,
        pool: int,
        batch: int,
        updates: int,
        examples: Callable[[Tensor], Sequence[Tensor]],
        loss: Callable[..., Loss],
    ) -> None:
        """Minibatch descent through a pool, with the rate falling to zero in the second half.

        `examples` turns indices into the pool into the arguments of `loss`. It is called for many
        updates at once, so it must not use the network in training.
        """
        peak = self.config.solver.learning_rate or self.learning_rate
        pieces = -(-batch // self.state.chunk)
        size = -(-batch // pieces)
        batch, first = size * pieces, len(self.trace) * size * pieces
        stream = self._pieces(range(first, first + updates * batch), size, pool, examples)
        for update in range(updates):
            values = []
            for arguments in itertools.islice(stream, pieces):
                value, output, slope = loss(*arguments)
                output.backward(slope / batch)
                values.append(value / batch)
            rate = peak * min(1, 2 * (1 - update / updates))
            self.descend(rate, sum(values[1:], values[0]), thrifty=True)

    def _pieces(
        self, places: range, size: int, pool: int, examples: Callable[[Tensor], Sequence[Tensor]]
    ) -> Iterator[Sequence[Tensor]]:
        together = self.state.chunk // size * size
        for start in places[::together]:
            index = torch.arange(start, min(start + together, places.stop), device=self.device)
            yield from zip(*(t.split(size) for t in examples(index % pool)), strict=True)
