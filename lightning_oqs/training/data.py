"""The data of a time step: minibatches of exact autoregressive samples."""

from collections.abc import Iterator

from torch.utils.data import DataLoader, IterableDataset

from lightning_oqs.solvers.base import Batch, StepSolver


class ExactSamples(IterableDataset[Batch]):
    """One batch for each update of a step, drawn at the moment it is needed."""

    def __init__(self, solver: StepSolver, updates: int) -> None:
        self._solver, self._updates = solver, updates

    def __len__(self) -> int:
        # Without a length Lightning would fetch ahead, from stale weights. At a length of 0 it
        # would end the fit, where an exact start should only be an epoch without updates.
        return max(1, self._updates)

    def __iter__(self) -> Iterator[Batch]:
        # Lightning asks for the iterator before the epoch starts. A generator waits for its turn.
        if self._updates:
            yield from self._solver.batches()


def loader_for(solver: StepSolver, updates: int) -> DataLoader[Batch]:
    """Without workers, because the samples come from the network in this process."""
    return DataLoader(
        ExactSamples(solver, updates), batch_size=None, collate_fn=lambda batch: batch
    )
