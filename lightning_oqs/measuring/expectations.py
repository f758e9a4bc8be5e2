"""Expectation values with standard errors, from samples or from all outcomes."""

import math
from collections.abc import Callable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torchmetrics import Metric

from lightning_oqs import ranks
from lightning_oqs.measuring.batch import SampleBatch, string_factors
from lightning_oqs.measuring.derived import BLOCKS, jackknife, pseudo_values, sample_blocks
from lightning_oqs.networks.chunks import chunk_sizes
from lightning_oqs.networks.distribution import Distribution
from lightning_oqs.networks.sparse import SparseSum, attach
from lightning_oqs.physics.generator.frame import on_means
from lightning_oqs.physics.model.formulas import VaryingWeights
from lightning_oqs.physics.observables.derived import Derived, one_and_two
from lightning_oqs.physics.observables.quantities import Quantity
from lightning_oqs.physics.sites.povm import Povm
from lightning_oqs.physics.sites.strings import BasisString

_LEAST_CHUNK = 256


class Estimates(NamedTuple):
    """Values, and their standard errors of sampling."""

    values: np.ndarray
    errors: np.ndarray


class MeanAndError(Metric):
    """The mean and its standard error for each row of `[quantities, batch]`, over all ranks.

    `MeanMetric` sums in float32 and drops NaNs, either of which would hide a fault here.
    """

    full_state_update = False
    moments: Tensor

    def __init__(self, count: int, across_ranks: bool = True) -> None:
        super().__init__(sync_on_compute=across_ranks)
        self.add_state("moments", torch.zeros(3, count, dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, values: Tensor) -> None:
        values = values.double()
        self.moments[0] += values.shape[1]
        self.moments[1:] += torch.stack([values.sum(1), values.square().sum(1)])

    def compute(self) -> tuple[Tensor, Tensor]:
        count, mean, square = self.moments[0], *(self.moments[1:] / self.moments[0])
        return mean, ((square - mean.square()).clamp(min=0) / (count - 1)).sqrt()


class Expectations(nn.Module):
    """Measures a fixed list of quantities on a state.

    A quantity is a linear combination of basis strings, a connected correlation, or one column of
    a derived observable. The first two kinds are called plain here: they are means over one set of
    samples, so their standard errors follow from the variance.

    In a family, a string of a drive that is `varying` has the weight of each sample's own member.
    """

    factors: Tensor
    basis_values: Tensor
    varied: Tensor

    def __init__(
        self,
        quantities: Sequence[Quantity],
        povm: Povm,
        state: Distribution,
        varying: VaryingWeights | None = None,
    ) -> None:
        super().__init__()
        self._columns = {k: q.column for k, q in enumerate(quantities) if q.column}
        self._functions = list(dict.fromkeys(c.function for c in self._columns.values()))
        self._plain = [k for k, quantity in enumerate(quantities) if not quantity.column]
        quantities = [quantities[k] for k in self._plain]
        self._strings = sorted({s for q in quantities for part in q.parts.values() for s in part})
        numbers = {string: number for number, string in enumerate(self._strings)}
        self._varying, varied = varying, dict[tuple[int, int], int]()

        def row(string: BasisString, drive: int | None) -> int:
            """The rows of the strings are followed by those of each string times a weight."""
            if drive is None or varying is None or drive not in varying.drives:
                return numbers[string]
            return varied.setdefault((numbers[string], drive), len(numbers) + len(varied))

        terms = [
            [
                (row(s, d), c.real, d if q.has_envelopes else None)
                for d, part in q.parts.items()
                for s, c in part.items()
            ]
            for q in quantities
        ]
        attach(self, varied=np.reshape(list(varied), (-1, 2)))
        self._linear = SparseSum([[number for number, _, _ in row] for row in terms])
        self._coefficients = np.array([c for row in terms for _, c, _ in row])
        self._drives = np.array([-1 if d is None else d for row in terms for _, _, d in row])
        self._pairs = {k: q.pairs for k, q in enumerate(quantities) if q.pairs}
        self._counts, self._places = state.network.outcome_space.counts, state.places.tolist()
        self._values = povm.basis_values([*map(math.isqrt, self._counts)])
        attach(self, factors=string_factors(self._strings, self._places, max(self._counts)))
        attach(self, torch.float32, basis_values=self._values)

    def orient(self, rotations: np.ndarray) -> None:
        """Give laboratory values for a state that is held in a frame with these `rotations`."""
        values = self._values @ on_means(rotations).transpose(0, 2, 1)
        self.basis_values = torch.as_tensor(values).to(self.basis_values)

    @torch.no_grad()
    def exact(self, table: Tensor, weights: np.ndarray, draw: Tensor | None = None) -> np.ndarray:
        """The values, summed over a table of all outcomes. `weights` are those of the drives.

        `draw` is `[1, variables]`, if the table is that of one member of a family.
        """
        means = table.double() / table.sum(dtype=torch.float64)
        for own, count in zip(self.basis_values.double(), self._counts, strict=True):
            means = (means.view(count, -1).T @ own[:count, :count]).flatten()
        places = self._places[0]
        strides = [math.prod(self._counts[token + 1 :]) for token in places]
        index = [sum(w * strides[site] for site, w in string) for string in self._strings]
        values = self._combine(means[index, None], weights, draw)[:, 0]
        by_site = means.view(self._counts).permute(places).cpu().numpy()
        by_site = np.ascontiguousarray(by_site) if self._pairs else by_site
        for k, pairs in self._pairs.items():
            values[k] = pairs.from_means(*one_and_two(by_site, pairs.letters))
        derived = {f: f.values(f.means_from(by_site)) for f in self._functions}
        return self._joined(values.cpu().numpy(), derived)

    @torch.no_grad()
    def sampled(
        self,
        state: Distribution,
        count: int,
        random: torch.Generator,
        weights: np.ndarray,
        across_ranks: bool = False,
        extra: float = 1.0,
        on_samples: Callable[[SampleBatch], None] | None = None,
        first: SampleBatch | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values and their standard errors, from `count` samples on this rank.

        Derived observables draw samples of their own, `extra` times as many. `on_samples` is
        called with each batch, so that other estimates can use the same samples. `first` holds
        samples that have been drawn already, and that count towards `count`.
        """
        metric = MeanAndError(len(self._plain), across_ranks).to(self.factors.device)
        chunk, rest = self._chunk(state), count - (first.size if first else 0)
        pieces = -(-rest // chunk)
        drawn = (
            SampleBatch.of(state, self.basis_values, -(-rest // pieces), random)
            for _ in range(pieces)
        )
        for batch in chain(first.split(-(-first.size // chunk)) if first else (), drawn):
            if on_samples:
                on_samples(batch)
            metric.update(self._of_samples(batch, weights))
        blocks = sample_blocks(
            self._functions, state, self.basis_values, round(extra * count), random, across_ranks
        )
        derived = {function: jackknife(function, own) for function, own in blocks.items()}
        values, errors = self._joined(torch.stack(metric.compute()).cpu().numpy(), derived)
        return values, errors

    @torch.no_grad()
    def in_blocks(
        self, state: Distribution, count: int, random: torch.Generator, weights: np.ndarray
    ) -> np.ndarray:
        """`[BLOCKS, quantities]`: independent estimates, from `count` samples on each rank.

        The scatter of any linear combination of such results gives the standard error of that.
        """
        pieces = -(-count // self._chunk(state))
        size, means = BLOCKS * -(-count // (pieces * BLOCKS)), []
        for _ in range(pieces):
            batch = SampleBatch.of(state, self.basis_values, size, random)
            means.append(self._of_samples(batch, weights).unflatten(1, (BLOCKS, -1)).mean(2))
        blocks = sample_blocks(self._functions, state, self.basis_values, count, random, True)
        derived = {function: pseudo_values(function, own) for function, own in blocks.items()}
        return self._joined(ranks.mean(torch.stack(means).mean(0)).T.cpu().numpy(), derived)

    def _chunk(self, state: Distribution) -> int:
        fitting = chunk_sizes(state.device).floats // (self.factors.shape[1] + len(self.varied))
        return max(_LEAST_CHUNK, min(state.chunk, fitting))

    def _of_samples(self, batch: SampleBatch, weights: np.ndarray) -> Tensor:
        """`[plain quantities, batch]`."""
        found = self._combine(batch.strings(self.factors).double(), weights, batch.draws)
        if self._pairs:
            found[list(self._pairs)] = batch.correlations([*self._pairs.values()]).double()
        return found

    def _joined(self, plain: np.ndarray, derived: dict[Derived, np.ndarray]) -> np.ndarray:
        """Plain and derived results in the order of the quantities, along the last axis."""
        joined = np.zeros((*plain.shape[:-1], len(self._plain) + len(self._columns)))
        joined[..., self._plain] = plain
        for k, column in self._columns.items():
            joined[..., k] = derived[column.function][..., column.number]
        return joined

    def _combine(self, strings: Tensor, weights: np.ndarray, draws: Tensor | None) -> Tensor:
        """`[plain quantities, batch]`, from the values of the basis strings."""
        if len(self.varied):
            assert self._varying is not None
            assert draws is not None
            numbers, drives = self.varied.T
            strings = torch.cat([strings, strings[numbers] * self._varying(draws)[drives]])
        coefficients = self._coefficients * np.append(weights, 1.0)[self._drives]
        return self._linear(strings, torch.as_tensor(coefficients).to(strings))
