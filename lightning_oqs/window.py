"""Decides from the physics which spins each token of the network sees."""

import itertools
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lightning_oqs.config.settings import Config
from lightning_oqs.networks.base import Network
from lightning_oqs.networks.lattice import LatticeTransformer
from lightning_oqs.networks.layout import WINDOW, slot_matrix, usual_radius, within_hops
from lightning_oqs.networks.reach import within_reach
from lightning_oqs.physics.analysis.spin_waves import SpinWaves
from lightning_oqs.physics.generator.blocks import Generator, Support
from lightning_oqs.physics.geometry.lattice import graph_distances


class Origin(NamedTuple):
    """What the window needs to know of the initial state.

    Attributes:
        links: Groups of spins that count as coupled, whatever the Hamiltonian is. They are the
            factors of a product state, or the couplings under which a stored state has evolved.
        spin: The mean Bloch vector, or 0 if that is not known.
    """

    links: list[Support]
    spin: np.ndarray


class AttentionWindow:
    """Spins are numbered as in the generator.

    Args:
        config: The physics and the settings.
        generator: Its terms.
        peaks: The largest weight of each drive.
        origin: The initial state.
    """

    def __init__(
        self, config: Config, generator: Generator, peaks: np.ndarray, origin: Origin
    ) -> None:
        self._config, self._generator, self._peaks = config, generator, peaks
        self.origin, self._asked = origin, config.network.window

    @property
    def is_plane(self) -> bool:
        """Whether it is the usual window of a large plane."""
        return self._radius == WINDOW.radius_of_plane and not self._asked

    @cached_property
    def strengths(self) -> np.ndarray:
        return self._generator.strengths(self._peaks)

    @cached_property
    def links(self) -> np.ndarray:
        """`[pairs, 2]`: the links that a later run from this run's state must take into account.

        Long-range pairs are left out, since they would put all spins one coupling apart.
        """
        groups = self._larger_groups if self._generator.is_long_range else self._groups
        pairs = {pair for group in groups for pair in itertools.combinations(group, 2)}
        return np.array(sorted(pairs), dtype=np.int64).reshape(-1, 2)

    def near(self, narrow: bool) -> np.ndarray:
        """`[n, n]`: whether two spins see each other."""
        generator = self._generator
        if self._asked == "all":
            return np.ones_like(self._hops, dtype=bool)
        if self._asked or not (generator.is_long_range and self.strengths.any()):
            return within_hops(self._hops, narrow, self._radius)
        hops = graph_distances(generator.size, self._larger_groups)
        return within_reach(self.strengths, narrow) | within_hops(hops, narrow)

    def unseen_path(self, network: Network) -> float:
        """The free path of spin waves, if it is over twice what `network` sees; otherwise 0."""
        if not isinstance(network, LatticeTransformer):
            return 0.0
        if self._generator.is_long_range or network.attention:
            return 0.0
        is_unseen = np.tril(slot_matrix(network.layout) < 0, -1)
        seen_up_to = self._hops[is_unseen].min(initial=math.inf) - 1
        return self._free_path if self._free_path > 2 * seen_up_to else 0.0

    @cached_property
    def _free_path(self) -> float:
        time, waves = self._config.time, SpinWaves(self._generator.drives, self._generator.size)
        if time.end is None:
            return waves.free_path(self._peaks, math.inf, None)
        return waves.free_path(self._peaks, time.end - time.start, self.origin.spin)

    @cached_property
    def _radius(self) -> int:
        asked = self._asked
        return asked if isinstance(asked, int) else usual_radius(self._hops, self._free_path)

    @cached_property
    def _hops(self) -> np.ndarray:
        return graph_distances(self._generator.size, self._groups)

    @property
    def _groups(self) -> list[Support]:
        return [*self._generator.supports, *self.origin.links]

    @property
    def _larger_groups(self) -> list[Support]:
        """All but the terms on one or two spins."""
        return [*(s for s in self._generator.supports if len(s) > 2), *self.origin.links]
