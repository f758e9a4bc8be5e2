"""Sparse sums of the rows of a matrix, and the constant index arrays that they need."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor, nn


class SparseSum(nn.Module):
    """The product of a fixed sparse matrix with a dense one, on any device.

    result[i] = Σ weight · rows[j], over the j in `members[i]`. The weights are 1, unless `forward`
    is given one for each member, in the order of `members`.
    """

    index: Tensor
    starts: Tensor

    def __init__(self, members: Sequence[Sequence[int]]) -> None:
        super().__init__()
        starts = [0, *itertools.accumulate(map(len, members))][:-1]
        attach(self, index=list(itertools.chain.from_iterable(members)), starts=starts)

    def forward(self, rows: Tensor, weights: Tensor | None = None) -> Tensor:
        return nn.functional.embedding_bag(
            self.index, rows, self.starts, mode="sum", per_sample_weights=weights
        )


def attach(module: nn.Module, dtype: torch.dtype = torch.long, **arrays: object) -> None:
    """Attach arrays that follow the module to its device and stay out of checkpoints."""
    for name, array in arrays.items():
        module.register_buffer(name, torch.as_tensor(array, dtype=dtype), persistent=False)


def members_of(groups: Sequence[int], count: int) -> list[list[int]]:
    """For each of `count` groups, the j with `groups[j]` equal to its number.

    A `SparseSum` with these members adds each row j to the result `groups[j]`.
    """
    members: list[list[int]] = [[] for _ in range(count)]
    for row, group in enumerate(groups):
        members[group].append(row)
    return members
