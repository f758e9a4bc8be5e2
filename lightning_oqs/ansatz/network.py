"""What every autoregressive network can do, given its conditional distributions."""

import torch
from torch import Tensor, nn

# Keys and values of the tokens so far, for each self-attention layer: [batch, heads, tokens, ·].
Cache = dict[int, tuple[Tensor, Tensor]]
CHUNK_TOKENS = 2**17


class Network(nn.Module):
    """p(a) = Π_k p(a_k | a_1 ... a_(k-1)) over `size` spins with four outcomes each.

    Samples are `uint8` tensors of shape `[batch, size]`.
    """

    size: int

    @property
    def device(self) -> torch.device:
        return next(self.parameters()).device

    def conditionals(
        self, samples: Tensor, token: int | None = None, cache: Cache | None = None
    ) -> Tensor:
        """`[batch, tokens, 4]`: the distribution of each spin given those before it.

        With `token`, only that one; `cache` must then have passed through all earlier tokens.
        """
        raise NotImplementedError

    def start_in(self, probabilities: Tensor) -> None:
        """Become exactly the product of `probabilities[k, :]`."""
        raise NotImplementedError

    def log_conditionals(self, samples: Tensor) -> Tensor:
        """`[batch, size]`: log p(a_k | earlier outcomes)."""
        return self.conditionals(samples).gather(2, samples[..., None].long())[..., 0].log()

    @torch.no_grad()
    def sample(self, uniforms: Tensor) -> Tensor:
        """Exact samples, one for each row of `[batch, size]` uniform random numbers."""
        samples = torch.zeros(uniforms.shape, dtype=torch.uint8, device=self.device)
        cache: Cache = {}
        for token in range(self.size):
            conditional = self.conditionals(samples, token, cache)[:, 0]
            samples[:, token] = choose(conditional, uniforms[:, token])
        return samples

    def table(self) -> Tensor:
        """`[4ⁿ]`: p of every outcome, from the tree of prefixes, which has only 4ⁿ/3 tokens."""
        prefixes = torch.zeros((1, self.size), dtype=torch.uint8, device=self.device)
        outcomes = torch.arange(4, dtype=torch.uint8, device=self.device)
        table = torch.ones(1, device=self.device)
        cache: Cache = {}
        for token in range(self.size):
            table = (table[:, None] * self.conditionals(prefixes, token, cache)[:, 0]).flatten()
            if token + 1 < self.size:
                prefixes = prefixes.repeat_interleave(4, 0)
                prefixes.view(-1, 4, self.size)[:, :, token] = outcomes
                cache = {
                    layer: (keys.repeat_interleave(4, 0), values.repeat_interleave(4, 0))
                    for layer, (keys, values) in cache.items()
                }
        return table


def choose(probabilities: Tensor, uniforms: Tensor) -> Tensor:
    """One of four outcomes for each row, by the inverse of the cumulative distribution."""
    first, second, third = probabilities[:, :3].unbind(1)
    edges = torch.stack([first, first + second, first + second + third])
    return (uniforms >= edges).sum(0, dtype=torch.uint8)


class SelfAttention(nn.Module):
    """Causal multi-head self-attention that can extend a cache by one token."""

    def __init__(self, width: int, heads: int, layer: int) -> None:
        super().__init__()
        self.heads, self.layer = heads, layer
        self.project = nn.Linear(width, 3 * width)
        self.combine = nn.Linear(width, width)

    def forward(self, stream: Tensor, cache: Cache | None) -> Tensor:
        """`[batch, tokens, width]` to the same."""
        parts = self.project(stream).unflatten(-1, (3, self.heads, -1))
        queries, keys, values = parts.permute(2, 0, 3, 1, 4)
        if cache is not None:
            if self.layer in cache:
                keys = torch.cat([cache[self.layer][0], keys], 2)
                values = torch.cat([cache[self.layer][1], values], 2)
            cache[self.layer] = keys, values
        mixed = nn.functional.scaled_dot_product_attention(
            queries, keys, values, is_causal=cache is None
        )
        return self.combine(mixed.transpose(1, 2).flatten(2))
