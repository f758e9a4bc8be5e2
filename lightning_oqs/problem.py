"""A config made ready to solve: the POVM, the generator, the network and its symmetries."""

from typing import Any

import numpy as np
import torch

from lightning_oqs.config.settings import Config
from lightning_oqs.errors import InputError
from lightning_oqs.networks.base import Architecture
from lightning_oqs.networks.distribution import Distribution
from lightning_oqs.networks.layout import lattice_layout
from lightning_oqs.networks.registry import network_class, restore_distribution
from lightning_oqs.physics.generator import Generator, Support
from lightning_oqs.physics.lattice import Lattice, graph_distances
from lightning_oqs.physics.povm import Povm, default_povm
from lightning_oqs.physics.symmetry import Symmetries, SymmetryTest


class Problem:
    """Spins are numbered in the first reading order in everything that this class holds.

    Attributes:
        start: The initial state: a table of probabilities for each of its factors.
        state: The distribution in training.
    """

    def __init__(
        self,
        config: Config,
        seed: int,
        checkpoint: dict[str, Any] | None = None,
        preferred_povm: str | None = None,
    ) -> None:
        """Start from the config's initial state, or from the one in `checkpoint`."""
        self.config, system = config, config.system
        if checkpoint is None:
            self.architecture = _choose_architecture(config, preferred_povm)
        else:
            self.architecture = _inherit_architecture(config, checkpoint["oqs"])
        snakes = self.architecture.strings
        paths = [system.lattice.string(k) for k in (range(1, snakes + 1) if snakes else [0])]
        self.order = paths[0]
        self.povm = Povm(self.architecture.povm)
        self.generator = Generator(system, self.povm, self.order.tolist())
        self.start = self._initial_tables()
        is_symmetry = SymmetryTest(self.generator, self.start)
        self.symmetries = Symmetries(is_symmetry, system.lattice, self.order)
        if not all(is_symmetry(np.argsort(self.order)[path]) for path in paths[1:]):
            raise InputError(
                f"network.strings: a mixture of {snakes} snakes needs a lattice, terms and a "
                "start that look the same along each snake, and these do not; use 0 or 1"
            )
        if checkpoint is None:
            self.state = self._new_distribution(seed, paths)
        else:
            self.symmetries.found &= checkpoint["oqs"]["symmetries"].numpy()
            self.state = restore_distribution(checkpoint)
            if not self.symmetries.uniform:
                self.state.network.untie()

    def marginals(self) -> torch.Tensor:
        """`[n, 4]`: the initial distribution of each spin on its own."""
        marginals = np.zeros((self.generator.size, 4))
        for support, table in self.start.items():
            for axis, position in enumerate(support):
                marginals[position] = np.moveaxis(table, axis, 0).reshape(4, -1).sum(1)
        return torch.tensor(marginals)

    @property
    def starts_entangled(self) -> bool:
        return any(len(support) > 1 for support in self.start)

    def _initial_tables(self) -> dict[Support, np.ndarray]:
        tables = {}
        for factor in self.config.system.factors():
            positions = np.argsort(self.order)[list(factor.sites)]
            table = self.povm.probabilities(factor.rho).transpose(np.argsort(positions))
            tables[tuple(sorted(positions.tolist()))] = np.ascontiguousarray(table)
        return tables

    def _new_distribution(self, seed: int, paths: list[np.ndarray]) -> Distribution:
        size = self.generator.size
        hops = graph_distances(size, [*self.generator.supports, *self.start])
        offsets = self.config.system.lattice.offsets()[np.ix_(self.order, self.order)]
        layout = lattice_layout(hops, offsets, self.symmetries.uniform)
        kind = network_class(self.architecture.kind, may_import=False)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            network = kind.build(size, self.architecture, layout)
        with torch.no_grad():
            network.start_in(self.marginals())
        return Distribution(network, torch.tensor(np.array(paths)))


def _choose_architecture(config: Config, preferred_povm: str | None) -> Architecture:
    kind = network_class(config.network_kind, may_import=True)
    return Architecture(
        kind=config.network_kind,
        layers=config.network.layers,
        width=config.network.width or kind.default_width(config.system.size, config.accuracy),
        strings=config.network.strings,
        povm=config.solver.povm or preferred_povm or default_povm(config.system.factors()).name,
    )


def _inherit_architecture(config: Config, saved: dict[str, Any]) -> Architecture:
    """The checkpoint's own, unless the config asks for another."""
    stored = saved["architecture"]
    given = config.network.model_dump(exclude_defaults=True)
    asked = {f"network.{name}": value for name, value in given.items()}
    for key, value in {**asked, "solver.povm": config.solver.povm}.items():
        if value is not None and value != (has := stored[key.partition(".")[2]]):
            raise InputError(f"{key}: the checkpoint has {has}, not {value}; remove the key")
    if config.network.kind is not None:
        network_class(config.network.kind, may_import=True)
    old, new = Lattice(**saved["config"]["system"]["lattice"]), config.system.lattice
    if (old.shape, old.closed) != (new.shape, new.closed):
        raise InputError(
            f"system.lattice: the checkpoint has shape {old.shape} and periodic {old.periodic}; "
            "use the same"
        )
    return Architecture(**stored)
