"""The transformer of Luo et al."""

import torch
from torch import Tensor, nn

from lightning_oqs.networks.attention import SelfAttention
from lightning_oqs.networks.base import Cache, Network

_FEED_FORWARD_WIDTH = 16


class PaperTransformer(Network):
    """One head, sinusoidal positions, a GELU feed-forward block per layer, no normalisation."""

    positions: Tensor

    def __init__(self, size: int, width: int, layers: int) -> None:
        super().__init__(size, width, layers)
        self.embedding = nn.Embedding(5, width)  # The fifth symbol starts the sequence.
        channels = torch.arange(width)
        angles = torch.arange(size)[:, None] / 10_000 ** (channels // 2 * 2 / width)
        self.register_buffer(
            "positions", torch.where(channels % 2 == 0, angles.sin(), angles.cos())
        )
        self.attention = nn.ModuleList(SelfAttention(width, 1, layer) for layer in range(layers))
        self.feed_forward = nn.ModuleList(
            nn.Sequential(
                nn.Linear(width, _FEED_FORWARD_WIDTH),
                nn.GELU(),
                nn.Linear(_FEED_FORWARD_WIDTH, width),
            )
            for _ in range(layers)
        )
        self.readout = nn.Parameter(torch.zeros(4, width))
        self.bias = nn.Parameter(torch.zeros(4))
        # The paper's bias serves uniform starts. This fixed offset lets each site start apart.
        self.offset: Tensor
        self.register_buffer("offset", torch.zeros(size, 4))

    @torch.no_grad()
    def start_in(self, probabilities: Tensor) -> None:
        self.readout.zero_()
        self.bias.zero_()
        self.offset.copy_(probabilities.clamp(min=1e-12).log())

    def forward(self, samples: Tensor) -> Tensor:
        return self.conditionals(samples)

    def conditionals(
        self, samples: Tensor, token: int | None = None, cache: Cache | None = None
    ) -> Tensor:
        tokens = slice(None) if token is None else slice(token, token + 1)
        previous = nn.functional.pad(samples, (1, -1), value=4)[:, tokens].long()
        stream = self.embedding(previous) + self.positions[tokens]
        for attention, feed_forward in zip(self.attention, self.feed_forward, strict=True):
            stream = stream + attention(stream, cache)
            stream = stream + feed_forward(stream)
        return (stream @ self.readout.T + self.bias + self.offset[tokens]).softmax(-1)
