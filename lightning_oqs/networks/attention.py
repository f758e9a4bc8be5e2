"""Ordinary self-attention."""

import torch
from torch import Tensor, nn

from lightning_oqs.networks.base import Cache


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
