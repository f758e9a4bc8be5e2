"""A distribution over outcomes: a network read along one string, or a mixture of several."""

import math

import torch
from torch import Tensor, nn

from lightning_oqs.ansatz.network import CHUNK_TOKENS, Network


class StringState(nn.Module):
    """p(a) = mean over strings s of q(a[strings[s]]), where q is the network.

    Spins are numbered by their position along the first string.

    Attributes:
        order: `[n]`, the lattice site at each position.
        strings: `[strings, n]`, the positions in the order that each string visits them.
    """

    order: Tensor
    strings: Tensor

    def __init__(self, network: Network, paths: Tensor) -> None:
        """`paths[s]` lists the lattice sites in the order of string s."""
        super().__init__()
        self.network = network
        self.size = network.size
        self.register_buffer("order", paths[0].clone())
        self.register_buffer("strings", paths[0].argsort()[paths])

    @property
    def is_mixture(self) -> bool:
        return len(self.strings) > 1

    @property
    def chunk(self) -> int:
        """How many samples to pass through the network at once."""
        return max(256, CHUNK_TOKENS // (self.size * len(self.strings)))

    def along_strings(self, samples: Tensor) -> Tensor:
        """`[batch · strings, n]`: each sample as the network reads it along each string."""
        return samples[:, self.strings].flatten(0, 1) if self.is_mixture else samples

    def log_prob(self, samples: Tensor) -> Tensor:
        """`[batch]`: log p."""
        each = self.network.log_conditionals(self.along_strings(samples)).sum(1)
        return each.view(len(samples), -1).logsumexp(1) - math.log(len(self.strings))

    def sample(self, count: int, random: torch.Generator) -> Tensor:
        """`[count, n]`: exact, independent samples."""
        parts = []
        for start in range(0, count, self.chunk):
            shape = (min(self.chunk, count - start), self.size + 1)
            uniforms = torch.rand(shape, generator=random, device=self.order.device)
            drawn = self.network.sample(uniforms[:, 1:])
            if self.is_mixture:
                string = (uniforms[:, 0] * len(self.strings)).long()
                drawn = torch.empty_like(drawn).scatter_(1, self.strings[string], drawn)
            parts.append(drawn)
        return torch.cat(parts)

    def table(self) -> Tensor:
        """`[4ⁿ]`: p of every outcome, the first position the most significant."""
        table = self.network.table()
        if not self.is_mixture:
            return table
        cube = table.view([4] * self.size)
        copies = [cube.permute(axes) for axes in self.strings.argsort(1).tolist()]
        return torch.stack(copies).mean(0).flatten()


def outcome_index(samples: Tensor) -> Tensor:
    """The place of each sample in a table of all outcomes."""
    shifts = 2 * torch.arange(samples.shape[-1], device=samples.device).flip(0)
    return (samples.long() << shifts).sum(-1)
