"""Measures every site of a stored network in one basis, and compares the results with its means."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from lightning_oqs.errors import reading
from lightning_oqs.measuring.batch import SampleBatch
from lightning_oqs.measuring.expectations import Estimates
from lightning_oqs.networks.distribution import Distribution, Prior
from lightning_oqs.networks.registry import restore_distribution
from lightning_oqs.physics.generator.frame import on_means
from lightning_oqs.physics.sites.basis import padded
from lightning_oqs.physics.sites.povm import Povm
from lightning_oqs.physics.sites.readout import SiteReadout, eigenstates
from lightning_oqs.physics.sites.space import Space
from lightning_oqs.solvers.readout import fit_readout

_CHECK_SAMPLES, _CHECK_BLOCKS = 50_000, 25
# Among thousands of pairs, noise alone puts one this many standard errors away.
_SIGNIFICANT = 4


class StoredNetwork(NamedTuple):
    """A network of a checkpoint, with its POVM and the rotations of its frame, if it has one."""

    state: Distribution
    povm: Povm
    rotations: np.ndarray | None

    @classmethod
    def of(cls, saved: dict[str, Any]) -> Self:
        architecture, frame = saved["oqs"]["architecture"], saved["oqs"]["frame"]
        povm = Povm(architecture["povm"], architecture["stretch"])
        state = restore_distribution(saved).requires_grad_(False)
        return cls(state, povm, frame and frame["turns"].numpy())


class Readout:
    """Draws the results of all sites in one `basis`, for the members of a family from `prior`.

    With `from_table` their probabilities are summed over all outcomes, and any negative ones are
    cut to 0. Otherwise a second network is fitted to them.
    """

    def __init__(
        self, stored: StoredNetwork, space: Space, basis: str, prior: Prior, from_table: bool
    ) -> None:
        self._state, order = stored.state.over(prior), stored.state.order.tolist()
        values = stored.povm.basis_values([space.dimensions[site] for site in order])
        if stored.rotations is not None:
            values = values @ on_means(stored.rotations).mT
        with reading("basis"):
            kets = [eigenstates(space.sites[site], basis) for site in order]
        self._sites = [
            SiteReadout(own, by_outcome[: own.size, : own.size])
            for own, by_outcome in zip(kets, values, strict=True)
        ]
        self._positions, random = np.argsort(order), torch.Generator().manual_seed(0)
        self._fitted = None if from_table else fit_readout(self._state, self._sites, random)

    def draw(self, shots: int, random: np.random.Generator) -> np.ndarray:
        """`[shots, n]`, in the order of the sites."""
        if self._fitted is None:
            strings, _, possible = self._table
            return strings[random.choice(len(strings), shots, p=possible)]
        stream = torch.Generator().manual_seed(int(random.integers(2**62)))
        chunk = self._state.chunk
        sizes = [min(chunk, shots - first) for first in range(0, shots, chunk)]
        samples = torch.cat([self._fitted.drawn(k, stream).sample(k, stream) for k in sizes])
        pairs = zip(self._sites, samples.T.numpy(), strict=True)
        return np.transpose([site.results[own] for site, own in pairs])[:, self._positions].copy()

    @cached_property
    def deviations(self) -> Estimates:
        """`[n, n]`: the moments of the strings, less those of the state.

        The diagonal has the means, and the rest the connected correlations. For these the results
        of each site are spread evenly from -1 to 1.
        """
        if self._fitted is None:
            strings, signed, possible = self._table
            spins = 2 * strings / strings.max(0) - 1
            whole, cut = (_connected(p @ spins, spins.T * p @ spins) for p in (signed, possible))
            return Estimates(cut - whole, np.zeros_like(whole))
        scales = [np.linspace(-1, 1, len(site.projectors)) for site in self._sites]
        pairs = list(zip(scales, self._sites, strict=True))
        own = _moments(self._state, [scale @ site.projectors for scale, site in pairs])
        drawn = _moments(self._fitted, [scale[site.results] for scale, site in pairs])
        return Estimates(drawn.values - own.values, np.hypot(drawn.errors, own.errors))

    def warning(self, error_bar: float) -> str | None:
        """If a mean or a correlation deviates by more than twice the `error_bar`, beyond noise."""
        gaps, noise = self.deviations
        i, j = np.unravel_index((np.abs(gaps) - _SIGNIFICANT * noise).argmax(), gaps.shape)
        if abs(gaps[i, j]) - _SIGNIFICANT * noise[i, j] <= 2 * error_bar:
            return None
        what = f"mean of site {i}" if i == j else f"correlation of the sites {i} and {j}"
        return (
            f"In these strings the {what} differs from the state's own by {abs(gaps[i, j]):.2g}, "
            f"where the error bar is {error_bar:.2g}. A nearly pure state can be so far off that "
            "it gives some strings a negative probability, and those cannot be drawn. Take means "
            "and correlations from `measure`, or run again with a higher `accuracy`."
        )

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """All strings, their probabilities in the state, and those with which they are drawn."""
        table = self._state.drawn(1, torch.Generator()).table().double().numpy()
        table = table.reshape(self._state.network.outcome_space.counts)
        for site in self._sites:
            table = np.tensordot(table, site.projectors, (0, 1))
        table = table.transpose(self._positions)
        signed, possible = table.ravel(), table.ravel().clip(min=0)
        return (
            np.array([*np.ndindex(table.shape)]),
            signed / signed.sum(),
            possible / possible.sum(),
        )


def _moments(state: Distribution, values: Sequence[np.ndarray]) -> Estimates:
    """As in `Readout.deviations`, of a quantity with these `values` on each token's outcomes."""
    most, random = state.network.outcome_space.most, torch.Generator().manual_seed(0)
    table = torch.tensor(np.array([padded(own, most) for own in values])[..., None]).float()
    size = _CHECK_SAMPLES // _CHECK_BLOCKS
    centres, sums = SampleBatch.of(state, table, size, random).means, np.zeros((2, 1, 1))
    for _ in range(_CHECK_BLOCKS):
        one, two = SampleBatch.of(state, table, size, random).all_pairs([0], centres)
        found = _connected(one[0], two[0, :, 0])
        sums = sums + np.array([found, found**2])
    mean, square = sums / _CHECK_BLOCKS
    return Estimates(mean, np.sqrt((square - mean**2).clip(min=0) / (_CHECK_BLOCKS - 1)))


def _connected(one: np.ndarray, two: np.ndarray) -> np.ndarray:
    return np.where(np.eye(len(one), dtype=bool), one, two - np.outer(one, one))
