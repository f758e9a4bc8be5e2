"""Expectation values with standard errors, from samples or from all outcomes."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torchmetrics import Metric

from lightning_oqs.measuring.correlations import Correlations
from lightning_oqs.measuring.derived import sample_derived
from lightning_oqs.measuring.pair_means import spin_rows
from lightning_oqs.networks.chunks import chunk_sizes
from lightning_oqs.networks.distribution import Distribution
from lightning_oqs.networks.sparse import SparseSum, attach
from lightning_oqs.physics.generator.frame import on_pauli_means
from lightning_oqs.physics.observables.derived import Derived
from lightning_oqs.physics.observables.quantities import Quantity
from lightning_oqs.physics.sites.povm import Povm

_LEAST_CHUNK = 256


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
    """Measures a fixed list of quantities on a state."""

    factors: Tensor
    pauli_values: Tensor

    def __init__(self, quantities: Sequence[Quantity], povm: Povm, state: Distribution) -> None:
        super().__init__()
        self.count, size = len(quantities), state.size
        # For each function, the place of each of its columns among the quantities and in itself.
        self._derived: dict[Derived, list[tuple[int, int]]] = {}
        for k, column in enumerate(q.column for q in quantities):
            if column:
                self._derived.setdefault(column.function, []).append((k, column.number))
        self._plain = [k for k, quantity in enumerate(quantities) if not quantity.column]
        quantities = [quantities[k] for k in self._plain]
        strings = {s for q in quantities for part in q.parts.values() for s in part}
        numbers = {string: number for number, string in enumerate(sorted(strings))}
        # Each Pauli string as the network reads it in each of its orders.
        places = state.places.tolist()
        self._places = places[0]
        self._words = [[sorted((at[site], w) for site, w in s) for s in numbers] for at in places]
        longest = max([1, *map(len, numbers)])
        # Rows 4k + w hold σ_w of the drawn outcome at k, and rows 4(n + k) + w its conditional
        # mean. The last spin of a word takes the mean: the same expectation with less variance.
        factors = [
            [
                [4 * (k + size * (k == word[-1][0])) + w for k, w in word]
                + [0] * (longest - len(word))
                for word in words
            ]
            for words in self._words
        ]
        terms = [
            [(numbers[s], c.real, d) for d, part in q.parts.items() for s, c in part.items()]
            for q in quantities
        ]
        self._linear = SparseSum([[number for number, _, _ in row] for row in terms])
        self._coefficients = np.array([c for row in terms for _, c, _ in row])
        self._drives = np.array([-1 if d is None else d for row in terms for _, _, d in row])
        self._correlated = [k for k, q in enumerate(quantities) if q.pairs]
        self._correlations = Correlations([q.pairs for q in quantities if q.pairs], places)
        attach(self, factors=factors)
        self._povm = povm
        attach(self, torch.float32, pauli_values=np.tile(povm.pauli_values, (size, 1, 1)))

    def orient(self, rotations: np.ndarray) -> None:
        """Measure in the laboratory a state that is held in a frame with these `rotations`."""
        values = self._povm.pauli_values @ on_pauli_means(rotations).transpose(0, 2, 1)
        self.pauli_values = torch.as_tensor(values).to(self.pauli_values)

    @torch.no_grad()
    def exact(self, table: Tensor, weights: np.ndarray) -> np.ndarray:
        """The values, summed over a table of all outcomes. `weights` are those of the drives."""
        size = len(table).bit_length() // 2
        means = table.double() / table.sum(dtype=torch.float64)
        for values_of_spin in self.pauli_values.double():
            means = (means.view(4, -1).T @ values_of_spin).flatten()
        index = [sum(w << 2 * (size - 1 - k) for k, w in word) for word in self._words[0]]
        values = self._combine(means[index, None], weights)[:, 0]
        if self._correlated:
            values[self._correlated] = self._correlations.exact(means)
        words = means.view([4] * size).permute(self._places).cpu().numpy()
        derived = [function.values(function.means_from(words)) for function in self._derived]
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
        on_samples: Callable[[Tensor, Tensor], None] | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values and their standard errors, from `count` samples on this rank.

        Derived observables draw their own, and `extra` times as many. `on_samples` is called with
        what `spin_rows` gives for each batch, so that other estimates can use the same samples.
        """
        metric = MeanAndError(len(self._plain), across_ranks).to(self.factors.device)
        fitting = chunk_sizes(state.device).floats // self.factors.shape[1]
        chunk = max(_LEAST_CHUNK, min(state.chunk, fitting))
        pieces = -(-count // chunk)
        for _ in range(pieces):
            outcomes, rows = spin_rows(state, self.pauli_values, -(-count // pieces), random)
            if on_samples:
                on_samples(outcomes, rows)
            rows = rows.flatten(0, 2)
            words = sum(_words(rows, factors) for factors in self.factors) / len(self.factors)
            found = self._combine(torch.as_tensor(words).double(), weights)
            if self._correlated:
                found[self._correlated] = self._correlations(rows).double()
            metric.update(found)
        derived = sample_derived(
            list(self._derived),
            state,
            self.pauli_values,
            round(extra * count),
            random,
            across_ranks,
        )
        values, errors = self._joined(torch.stack(metric.compute()).cpu().numpy(), derived)
        return values, errors

    def _joined(self, plain: np.ndarray, derived: list[np.ndarray]) -> np.ndarray:
        """In the order of the quantities, along the last axis."""
        joined = np.zeros((*plain.shape[:-1], self.count))
        joined[..., self._plain] = plain
        for found, columns in zip(derived, self._derived.values(), strict=True):
            places, numbers = np.transpose(columns)
            joined[..., places] = found[..., numbers]
        return joined

    def _combine(self, words: Tensor, weights: np.ndarray) -> Tensor:
        coefficients = self._coefficients * np.append(weights, 1.0)[self._drives]
        return self._linear(words, torch.as_tensor(coefficients).to(words))


def _words(rows: Tensor, factors: Tensor) -> Tensor:
    """`[words, batch]`: the products of rows, less noise whose mean is known to be zero.

    That noise is each drawn spin's distance from its conditional mean, times the others' means.
    """
    drawn, conditional = rows.chunk(2)
    innovations = torch.cat([drawn - conditional, torch.zeros_like(drawn)])
    means = conditional.mean(1).repeat(2)[factors]
    ones = torch.ones_like(means[:, :1])
    before = torch.cat([ones, means[:, :-1]], 1).cumprod(1)
    after = torch.cat([means[:, 1:], ones], 1).flip(1).cumprod(1).flip(1)
    product = rows.index_select(0, factors[:, 0])
    for column in factors.T[1:]:
        product *= rows.index_select(0, column)
    return product - nn.functional.embedding_bag(
        factors, innovations, mode="sum", per_sample_weights=before * after
    )
