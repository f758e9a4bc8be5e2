"""Random networks with an attention window that the test chooses."""

import torch

from lightning_oqs.networks.distribution import Distribution
from lightning_oqs.networks.lattice import LatticeTransformer
from lightning_oqs.networks.layout import Layout


def windowed_state(size, window, is_pooled=False):
    """A strongly correlated state, in which each token sees the `window` spins before it."""
    slots = torch.arange(window).expand(size, -1)
    seen = torch.arange(size)[:, None] - 1 - slots
    priors = torch.ones(window), torch.tensor(0.5 * is_pooled)
    layout = Layout(seen.where(seen >= 0, size), slots.clone(), torch.arange(size), *priors)
    network = LatticeTransformer(layout, 1, 16, 2, 0.1).requires_grad_(False)
    for parameter in network.parameters():
        parameter += 0.05 * torch.randn_like(parameter)
    return Distribution(network, torch.arange(size)[None])
