"""A distribution over outcomes: a network that reads the lattice in one order, or in several."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Self

import torch
from torch import Tensor, nn

from lightning_oqs.networks.base import Network
from lightning_oqs.networks.chunks import chunk_sizes

_LEAST_CHUNK = 256
# Draws so many members of a family, as `[count, variables]`.
Prior = Callable[[int, torch.Generator], Tensor]


class Distribution(nn.Module):
    """p(a) = mean over the reading orders o of q(a[o]), where q is the network.

    The orders are the paper's strings. Spins are numbered by their position in the first of them.

    Attributes:
        order: `[n]`, the lattice site at each position.
        orders: `[orders, n]`, the positions as each order visits them.
        draws: In a view of a family, the member of each sample that it is used with.
        prior: In a view of a family, the distribution of the members that a measurement averages.
    """

    order: Tensor
    orders: Tensor
    draws: Tensor | None = None
    prior: Prior | None = None

    def __init__(self, network: Network, paths: Tensor) -> None:
        """Each row of `paths` lists the lattice sites in one reading order."""
        super().__init__()
        self.network = network
        self.size = network.size
        self.register_buffer("order", paths[0].clone())
        self.register_buffer("orders", paths[0].argsort()[paths])

    @property
    def device(self) -> torch.device:
        return self.order.device

    @property
    def is_mixture(self) -> bool:
        return len(self.orders) > 1

    @property
    def places(self) -> Tensor:
        """`[orders, n]`: the token at which each order reads each lattice site."""
        return self.order[self.orders].argsort(1)

    @property
    def chunk(self) -> int:
        """How many samples to pass through the network at once."""
        return max(_LEAST_CHUNK, chunk_sizes(self.device).tokens // self.orders.numel())

    def rounded(self) -> "Distribution":
        """A view with the same weights, which is faster and off by about a part in a thousand."""
        return Distribution(self.network.rounded(), self.order[self.orders])

    def given(self, draws: Tensor) -> "Distribution":
        """The view p(a | draw), with a row of `draws` for each sample. A single system has none.

        It keeps what it has computed from the weights, so it must not outlast an update.
        """
        if not draws.shape[1]:
            return self
        view = Distribution(self.network.given(draws), self.order[self.orders])
        view.draws = draws
        return view

    def over(self, prior: Prior) -> Self:
        """The view whose `drawn` takes the members from `prior`."""
        view = copy.copy(self)
        view.prior = prior
        return view

    def drawn(self, count: int, random: torch.Generator) -> "Distribution":
        """`given` so many members from its `prior`."""
        return self.given(self.prior(count, random)) if self.prior else self

    def rows(self, index: slice | Tensor) -> "Distribution":
        """The view for these of its samples."""
        return self if self.draws is None else self.given(self.draws[index])

    def split(self, samples: Tensor, size: int) -> Iterator[tuple["Distribution", Tensor]]:
        """Parts of up to `size` samples, each after its view."""
        if len(samples) <= size:
            yield self, samples
            return
        for start in range(0, len(samples), size):
            yield self.rows(slice(start, start + size)), samples[start : start + size]

    def in_each_order(self, samples: Tensor) -> Tensor:
        """`[batch · orders, n]`: each sample as the network reads it in each order."""
        return samples[:, self.orders].flatten(0, 1) if self.is_mixture else samples

    def log_prob(self, samples: Tensor) -> Tensor:
        """`[batch]`: log p."""
        each = self.network.log_conditionals(self.in_each_order(samples)).sum(1)
        return each.view(len(samples), -1).logsumexp(1) - math.log(len(self.orders))

    def sample(self, count: int, random: torch.Generator) -> Tensor:
        """`[count, n]`: exact, independent samples."""
        parts = []
        for start in range(0, count, self.chunk):
            shape = (min(self.chunk, count - start), self.size + 1)
            uniforms = torch.rand(shape, generator=random, device=self.device)
            drawn = self.rows(slice(start, start + self.chunk)).network.sample(uniforms[:, 1:])
            if self.is_mixture:
                chosen = (uniforms[:, 0] * len(self.orders)).long()
                drawn = torch.empty_like(drawn).scatter_(1, self.orders[chosen], drawn)
            parts.append(drawn)
        return torch.cat(parts)

    def table(self) -> Tensor:
        """p of every outcome, the first position the most significant."""
        table = self.network.table()
        if not self.is_mixture:
            return table
        cube = table.view(self.network.outcome_space.counts)
        copies = [cube.permute(axes) for axes in self.orders.argsort(1).tolist()]
        return torch.stack(copies).mean(0).flatten()


def outcome_index(samples: Tensor, counts: Sequence[int]) -> Tensor:
    """The place of each sample in a table of all outcomes, for sites with these `counts`."""
    strides = [math.prod(counts[k + 1 :]) for k in range(len(counts))]
    return (samples * torch.tensor(strides, dtype=torch.long, device=samples.device)).sum(-1)
