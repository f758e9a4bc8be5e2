"""The state in a checkpoint, which fixes the POVM and the least size of the network."""

from typing import Any

import numpy as np

from lightning_oqs.config.settings import Config
from lightning_oqs.errors import InputError
from lightning_oqs.networks.base import Architecture
from lightning_oqs.networks.lattice import LatticeTransformer
from lightning_oqs.networks.layout import slot_matrix
from lightning_oqs.networks.registry import network_class, restore_distribution
from lightning_oqs.physics.geometry.lattice import Lattice
from lightning_oqs.schema import brief


class StoredState:
    """Restores the network of a checkpoint, on the CPU.

    A run that `is_resumed` keeps that network as it is. A new run that starts from it may enlarge
    it to what the new physics and settings need.

    Attributes:
        saved: The checkpoint's description of the state.
        sees: The window of a lattice transformer, as in `Window.sees`. None for other networks.
        growing: The network if it may be enlarged, and otherwise None.
    """

    def __init__(self, checkpoint: dict[str, Any], is_resumed: bool) -> None:
        self.saved, self.is_resumed = checkpoint["oqs"], is_resumed
        self.architecture = Architecture(**self.saved["architecture"])
        self.network = network = restore_distribution(checkpoint).network
        lattice = network if isinstance(network, LatticeTransformer) else None
        self.sees = slot_matrix(lattice.layout) >= 0 if lattice else None
        self.is_pooled = bool(lattice and lattice.is_pooled)
        self.growing = lattice if self.architecture.kind == "lattice" and not is_resumed else None


def check_stored_network(config: Config, saved: dict[str, Any], is_resumed: bool) -> None:
    """Refuse the keys of the config that the checkpoint's network cannot follow."""
    stored = saved["architecture"]
    given = config.network.model_dump(exclude_defaults=True)
    if stored["kind"] == "lattice" and not is_resumed:
        given.pop("window", None)
        if given.get("width", 0) > stored["width"]:
            del given["width"]
    asked = {f"network.{name}": value for name, value in given.items()}
    for key, value in {**asked, "solver.povm": config.solver.povm}.items():
        if value is not None and value != (has := stored[key.partition(".")[2]]):
            raise InputError(f"{key}: the checkpoint has {has}, not {value}; remove the key")
    if config.network.kind is not None:
        network_class(config.network.kind, may_import=True)
    _check_family(config, saved)
    old = Lattice(**saved["config"]["system"]["lattice"])
    if not config.system.lattice.is_read_like(old):
        at = f", {brief(old.positions)}" if old.positions else ""
        raise InputError(f"system.lattice: the checkpoint has {old.describe()}{at}; use the same")
    order, space = old.string(min(stored["strings"], 1)), config.system.space
    levels = np.array(stored["dimensions"] or [2] * old.size)[np.argsort(order)].tolist()
    if levels != list(space.dimensions):
        raise InputError(
            f"system.site: the checkpoint's sites have {brief(levels)} levels, and these have "
            f"{brief(list(space.dimensions))}; use the same"
        )


def _check_family(config: Config, saved: dict[str, Any]) -> None:
    """A single state can start a family. A stored family can only go on as the same family."""
    if saved["variables"] and saved["variables"] != config.system.family().signature():
        names = ", ".join(dict.fromkeys(name for name, *_ in saved["variables"]))
        raise InputError(
            f"system.parameters: the checkpoint holds a family in {names}; give these the same "
            "ranges, distributions and sites, and let no other parameter vary"
        )
    stored = saved["architecture"]
    if config.system.varies and (stored["kind"] != "lattice" or stored["strings"] > 1):
        raise InputError(
            "system.initial: the checkpoint's network cannot take parameters; compute that state "
            "again with the default `network`"
        )
