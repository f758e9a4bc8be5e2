"""What the default solvers share: descent on minibatches from a pool of samples with targets."""

from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from lightning_oqs.networks.base import Network
from lightning_oqs.networks.lattice import LatticeTransformer
from lightning_oqs.solvers.base import Batch, Step, StepSolver
from lightning_oqs.solvers.gradients import chunks_of, sum_over_chunks, with_value

# Once the weights have grown by a factor g beyond this, the learning rate falls as 1/g², since a
# block is quadratic. Short runs stay below it. At the full rate, long ones lose their correlations.
_SAFE_GROWTH = 2.0
LARGEST_RESIDUAL = 3.0  # No sample counts for more than this relative distance from its target.


class Loss(NamedTuple):
    """A loss summed over samples, and its derivative `slope` by the network's `output`."""

    value: Tensor
    output: Tensor
    slope: Tensor

    @classmethod
    def of_residual(cls, output: Tensor, residual: Tensor) -> "Loss":
        return cls(residual.square().sum() / 2, output, residual)


class RegressionSolver(StepSolver):
    """A step is one or more fits to fixed targets, each with a learning rate that falls to zero."""

    # Whether that rate is scaled down once the weights have grown.
    scales_lr: ClassVar[bool] = False
    _lr_scale = 1.0

    def fits(self, step: Step) -> list[int]:
        """The number of updates in each fit."""
        raise NotImplementedError

    def summed_loss(self, batch: Batch) -> Loss:
        raise NotImplementedError

    def updates_for(self, step: Step) -> int:
        return sum(self.fits(step))

    def begin(self, step: Step, random: torch.Generator) -> None:
        super().begin(step, random)
        self._served = 0

    def learning_rate(self, step: Step, update: int) -> float:
        if self.scales_lr and update == 0:
            self._lr_scale = stable_lr_scale(self.state.network)
        for updates in self.fits(step):
            if update < updates:
                return self._lr_scale * self.decaying_rate(update / updates)
            update -= updates
        return 0.0

    def loss(self, batch: Batch) -> Tensor:
        count = len(batch["samples"])

        def of_chunk(chunk: Batch) -> Tensor:
            value, output, slope = self.summed_loss(chunk)
            return with_value((output * (slope / count)).sum(), value / count)

        return sum_over_chunks(of_chunk, chunks_of(batch, self.state.chunk), self.state)

    def minibatches(
        self, pool: int, size: int, count: int, examples: Callable[[Tensor], Batch]
    ) -> Iterator[Batch]:
        """`count` batches, which cycle through the pool from where this step's last batch ended.

        `examples` turns indices into the pool into a batch. It is called for many updates at once,
        so it must not use the network in training.
        """
        together = max(1, self.state.chunk // size) * size
        end = self._served + count * size
        while self._served < end:
            first, self._served = self._served, min(self._served + together, end)
            joined = examples(torch.arange(first, self._served, device=self.state.device) % pool)
            for parts in zip(*(tensor.split(size) for tensor in joined.values()), strict=True):
                yield dict(zip(joined, parts, strict=True))


def stable_lr_scale(network: Network) -> float:
    """The factor on the learning rate, which is below 1 once the weights have grown."""
    if not isinstance(network, LatticeTransformer):
        return 1.0
    return min(1.0, (_SAFE_GROWTH / network.weight_growth) ** 2)


def rows_of(batch: Batch, index: Tensor) -> Batch:
    return {key: values[index] for key, values in batch.items()}
