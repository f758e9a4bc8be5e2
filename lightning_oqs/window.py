"""Decides from the physics which spins each token of the network sees."""

import math
from functools import cached_property

import numpy as np

from lightning_oqs.config.settings import Config
from lightning_oqs.networks.base import Network
from lightning_oqs.networks.lattice import LatticeTransformer
from lightning_oqs.networks.layout import WINDOW, usual_radius, within_hops
from lightning_oqs.networks.reach import within_reach
from lightning_oqs.physics.generator import Generator, Support
from lightning_oqs.physics.lattice import graph_distances
from lightning_oqs.physics.spin_waves import SpinWaves


class AttentionWindow:
    """Spins are numbered as in the generator.

    Args:
        config: The physics and the settings.
        generator: Its terms.
        peaks: The largest weight of each drive.
        factors: The supports of the initial state's factors.
        spin: The mean spin at the start, or 0 if that is not known.
    """

    def __init__(
        self,
        config: Config,
        generator: Generator,
        peaks: np.ndarray,
        factors: list[Support],
        spin: np.ndarray,
    ) -> None:
        self._config, self._generator, self._peaks = config, generator, peaks
        self._factors, self._spin, self._asked = factors, spin, config.network.window

    @property
    def is_plane(self) -> bool:
        """Whether it is the usual window of a large plane."""
        return self._radius == WINDOW.radius_of_plane and not self._asked

    @cached_property
    def strengths(self) -> np.ndarray:
        return self._generator.strengths(self._peaks)

    def near(self, narrow: bool) -> np.ndarray:
        """`[n, n]`: whether two spins see each other."""
        generator = self._generator
        if self._asked == "all":
            return np.ones_like(self._hops, dtype=bool)
        if self._asked or not (generator.is_long_range and self.strengths.any()):
            return within_hops(self._hops, narrow, self._radius)
        others = [*(support for support in generator.supports if len(support) > 2), *self._factors]
        hops = graph_distances(generator.size, others)
        return within_reach(self.strengths, narrow) | within_hops(hops, narrow)

    def unseen_path(self, network: Network) -> float:
        """The free path of spin waves, if it is over twice what `network` sees; otherwise 0."""
        is_local = isinstance(network, LatticeTransformer) and not network.attention
        if self._generator.is_long_range or not is_local:
            return 0.0
        is_seen = np.zeros((network.size, network.size + 1), dtype=bool)
        np.put_along_axis(is_seen, network.get_buffer("seen").cpu().numpy(), True, 1)
        seen_up_to = self._hops[np.tril(~is_seen[:, :-1], -1)].min(initial=math.inf) - 1
        return self._free_path if self._free_path > 2 * seen_up_to else 0.0

    @cached_property
    def _free_path(self) -> float:
        time, waves = self._config.time, SpinWaves(self._generator.drives, self._generator.size)
        if time.end is None:
            return waves.free_path(self._peaks, math.inf, None)
        return waves.free_path(self._peaks, time.end - time.start, self._spin)

    @cached_property
    def _radius(self) -> int:
        asked = self._asked
        return asked if isinstance(asked, int) else usual_radius(self._hops, self._free_path)

    @cached_property
    def _hops(self) -> np.ndarray:
        return graph_distances(self._generator.size, [*self._generator.supports, *self._factors])
