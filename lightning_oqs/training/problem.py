"""A config made ready to solve: the POVM, the generator, the network and its symmetries."""

from typing import Any

import numpy as np
import torch

from lightning_oqs.ansatz.layout import Layout, lattice_layout
from lightning_oqs.ansatz.network import Network
from lightning_oqs.ansatz.paper import PaperTransformer
from lightning_oqs.ansatz.state import StringState
from lightning_oqs.ansatz.transformer import HEAD_WIDTH, LatticeTransformer
from lightning_oqs.errors import InputError
from lightning_oqs.physics.generator import Generator, Support
from lightning_oqs.physics.lattice import graph_distances
from lightning_oqs.physics.povm import Povm, default_povm
from lightning_oqs.physics.symmetry import Symmetries, SymmetryTest
from lightning_oqs.training.settings import Config

_BLOCKS = 2
_PAPER_WIDTH = 32


class Problem:
    """Spins are numbered along the first string in everything that this class holds.

    Attributes:
        start: The initial state: a table of probabilities for each of its factors.
        architecture: With the weights, all that `build_state` needs to restore the state.
    """

    def __init__(self, config: Config, seed: int, saved: dict[str, Any] | None = None) -> None:
        """Start from the config's initial state, or from the one in the checkpoint `saved`."""
        self.config, system = config, config.system
        self.architecture = self._choose() if saved is None else self._inherit(saved)
        count = self.architecture["strings"]
        paths = [system.lattice.string(k) for k in (range(1, count + 1) if count else [0])]
        self.order = paths[0]
        self.povm = Povm(self.architecture["povm"])
        self.generator = Generator(system, self.povm, self.order.tolist())
        self.start: dict[Support, np.ndarray] = {}
        for factor in system.factors():
            positions = np.argsort(self.order)[list(factor.sites)]
            table = self.povm.probabilities(factor.rho).transpose(np.argsort(positions))
            self.start[tuple(sorted(positions.tolist()))] = np.ascontiguousarray(table)
        test = SymmetryTest(self.generator, self.start)
        self.symmetries = Symmetries(test, system.lattice, self.order)
        if not all(test(np.argsort(self.order)[path]) for path in paths[1:]):
            raise InputError(
                f"network.strings: a mixture of {count} snakes needs a lattice, terms and a "
                "start that look the same along each snake, and these do not; use 0 or 1"
            )
        if saved is None:
            with torch.random.fork_rng(devices=[]):
                torch.manual_seed(seed)
                network = _network(self.architecture, self._layout())
            network.start_in(self.marginals())
            self.state = StringState(network, torch.tensor(np.array(paths)))
        else:
            self.symmetries.found &= saved["oqs"]["symmetries"].numpy()
            self.state = build_state(saved)
            network = self.state.network
            if isinstance(network, LatticeTransformer) and not self.symmetries.uniform:
                network.untie()

    def marginals(self) -> torch.Tensor:
        """`[n, 4]`: the initial distribution of each spin on its own."""
        marginals = np.zeros((self.generator.size, 4))
        for support, table in self.start.items():
            for axis, position in enumerate(support):
                marginals[position] = np.moveaxis(table, axis, 0).reshape(4, -1).sum(1)
        return torch.tensor(marginals)

    def _choose(self) -> dict[str, Any]:
        config = self.config
        povm = (
            "tetrahedral"
            if config.solver.method == "paper"
            else default_povm(config.system.factors()).name
        )
        width = _PAPER_WIDTH
        if config.network_kind == "lattice":
            wish = (32 if config.system.size <= 5 else 48) * config.accuracy**0.25
            width = HEAD_WIDTH * max(2, round(wish / HEAD_WIDTH))
        return {
            **config.network.model_dump(),
            "kind": config.network_kind,
            "width": config.network.width or width,
            "blocks": _BLOCKS,
            "povm": config.solver.povm or povm,
        }

    def _inherit(self, saved: dict[str, Any]) -> dict[str, Any]:
        architecture, lattice = saved["oqs"]["architecture"], self.config.system.lattice
        asked = {
            f"network.{k}": v
            for k, v in self.config.network.model_dump(exclude_defaults=True).items()
        }
        for key, value in {**asked, "solver.povm": self.config.solver.povm}.items():
            if value is not None and value != (stored := architecture[key.split(".")[1]]):
                raise InputError(f"{key}: the checkpoint has {stored}, not {value}; remove the key")
        stored = saved["oqs"]["config"]["system"]["lattice"]
        if stored["shape"] != lattice.shape or type(lattice)(**stored).closed != lattice.closed:
            raise InputError(
                f"system.lattice: the checkpoint has shape {stored['shape']} and periodic "
                f"{stored['periodic']}; use the same"
            )
        return architecture

    def _layout(self) -> Layout:
        hops = graph_distances(self.generator.size, [*self.generator.supports, *self.start])
        offsets = self.config.system.lattice.offsets()[np.ix_(self.order, self.order)]
        return lattice_layout(hops, offsets, self.symmetries.uniform)


def _network(architecture: dict[str, Any], layout: Layout) -> Network:
    layers, width = architecture["layers"], architecture["width"]
    if architecture["kind"] == "paper":
        return PaperTransformer(len(layout.kind), layers, width)
    return LatticeTransformer(layout, layers, width, architecture["blocks"])


def build_state(saved: dict[str, Any]) -> StringState:
    """The state in a checkpoint, wired as it was when it was saved."""
    prefix = "state."
    weights = {
        k.removeprefix(prefix): v for k, v in saved["state_dict"].items() if k.startswith(prefix)
    }
    order = weights["order"]
    layout = Layout(*(weights.get(f"network.{name}", order) for name in Layout._fields))
    with torch.random.fork_rng(devices=[]):
        state = StringState(
            _network(saved["oqs"]["architecture"], layout), order[weights["strings"]]
        )
    state.load_state_dict(weights)
    return state
