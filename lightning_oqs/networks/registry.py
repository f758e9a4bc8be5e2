"""Builds a network by its name, afresh or from a checkpoint."""

from typing import Any

import torch

from lightning_oqs.networks.base import Architecture, Network
from lightning_oqs.networks.conditioning import Inputs, ParameterEmbedding
from lightning_oqs.networks.distribution import Distribution
from lightning_oqs.networks.lattice import LatticeTransformer
from lightning_oqs.networks.layout import Layout
from lightning_oqs.networks.paper import PaperTransformer
from lightning_oqs.plugins import find_class

_BUILT_IN: dict[str, type[Network]] = {"lattice": LatticeTransformer, "paper": PaperTransformer}


def network_class(name: str, *, may_import: bool) -> type[Network]:
    return find_class("network.kind", name, Network, _BUILT_IN, may_import=may_import)


def restore_distribution(checkpoint: dict[str, Any]) -> Distribution:
    """The distribution in a checkpoint, on the CPU and wired as it was when it was saved."""
    architecture = Architecture(**checkpoint["oqs"]["architecture"])
    kind = network_class(architecture.kind, may_import=False)
    weights = {
        key.removeprefix("state."): value.cpu()
        for key, value in checkpoint["state_dict"].items()
        if key.startswith("state.")
    }
    order = weights["order"]
    wiring = [weights.get(f"network.{name}") for name in Layout._fields]
    layout = None if any(part is None for part in wiring) else Layout._make(wiring)
    with torch.random.fork_rng(devices=[]):
        network = kind.build(len(order), architecture, layout)
        if isinstance(network, LatticeTransformer) and "network.embedding.weight" in weights:
            inputs = Inputs._make(weights[f"network.embedding.{name}"] for name in Inputs._fields)
            network.embedding = ParameterEmbedding(inputs, network.width)
    distribution = Distribution(network, order[weights["orders"]])
    distribution.load_state_dict(weights)
    return distribution
