"""A batch of exact samples, and the estimator of the means of products of spins on it.

A sample gives each letter σ of the site at token k two values with the same mean
m_k = ⟨σ_k⟩. With s(a) = Tr(σ N^a) for the dual frame N^a of the POVM, they are

    d_k = s(a_k)                            the drawn value,
    c_k = Σ_a s(a) p(a | a_1 … a_(k-1))     the conditional mean, which has less variance.

The innovation d_k - c_k has mean 0 whatever the earlier outcomes are. So it is uncorrelated with
every function of them, and can serve as a control variate.

If the network reads spin i before spin j, then ⟨σ_i σ_j⟩ = E[d_i c_j]. Every two-spin mean is
estimated from this, with the innovation of spin i as a control variate:

    ⟨σ_i σ_j⟩ ≈ mean[d_i c_j - (d_i - c_i) m_j] = mean[d_i (c_j - m_j)] + m_i m_j.

Here m_i is the mean of c_i over the batch, while any fixed number m_j leaves the estimate unbiased.
In a product state c_j = m_j, so there is no sampling noise at all. Three methods of `SampleBatch`
evaluate this formula, and differ in the products for which they do:

- `strings` takes a list of basis strings, and extends the first form to any number of spins.
- `correlations` takes lists of pairs, and gives the connected part, mean[d_i (c_j - m_j)].
- `all_pairs` gives every pair, as one matrix product.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from lightning_oqs.networks.base import draw
from lightning_oqs.networks.distribution import Distribution
from lightning_oqs.networks.outcomes import one_hot
from lightning_oqs.physics.observables.quantities import Pairs
from lightning_oqs.physics.sites.strings import BasisString

_PAIRS_AT_ONCE = 256
_REGRESSION_SPANS = (2, 8, 32)


class SampleBatch(NamedTuple):
    """Samples of the network, with the spins in the order of its tokens.

    If the state is a mixture of several reading orders, each sample stands for one sample in each
    of them, and every estimate is averaged over the orders.

    Attributes:
        outcomes: `[n, batch]`.
        drawn: `[n, letter, batch]`, the drawn values d. For a spin ½ those of I, X, Y and Z.
        conditional: `[n, letter, batch]`, their conditional means c.
        places: `[orders, n]`, the token at which each order reads each lattice site.
        draws: In a family, `[batch, variables]`, the member of each sample. Every mean is then that
            of the averaged state, since an innovation has the mean 0 for each member.
    """

    outcomes: Tensor
    drawn: Tensor
    conditional: Tensor
    places: Tensor
    draws: Tensor | None = None

    @classmethod
    def of(
        cls, state: Distribution, basis_values: Tensor, count: int, random: torch.Generator
    ) -> Self:
        """Draw `count` samples. `basis_values` is s(a), as `[n, outcome, letter]`."""
        state = state.drawn(count, random)
        uniforms = torch.rand((count, state.size), generator=random, device=state.device)
        outcomes, conditionals = draw(state.network, uniforms)
        onehot = one_hot(outcomes.T, basis_values.shape[1])
        probabilities = torch.stack([onehot, torch.stack([p.T for p in conditionals])])
        drawn, conditional = basis_values.mT @ probabilities
        return cls(outcomes.T, drawn, conditional, state.places, state.draws)

    @property
    def size(self) -> int:
        """The number of samples."""
        return self.outcomes.shape[1]

    @property
    def innovations(self) -> Tensor:
        """`[n, letter, batch]`: d - c."""
        return self.drawn - self.conditional

    @property
    def means(self) -> Tensor:
        """`[letter, n]`: m, the mean of c over the batch."""
        return self.conditional.mean(2).T

    def split(self, count: int) -> list["SampleBatch"]:
        """That many smaller batches, whose sizes differ by at most one."""
        parts = (x.tensor_split(count, -1) for x in (self.outcomes, self.drawn, self.conditional))
        draws = [None] * count if self.draws is None else self.draws.tensor_split(count)
        joined = zip(*parts, draws, strict=True)
        return [SampleBatch(a, d, c, self.places, z) for a, d, c, z in joined]

    def by_site(self, values: Tensor) -> Tensor:
        """Index `[·, n]` or `[·, n, ·, n]` by site in place of token, averaged over the orders."""
        if values.ndim == 2:
            return values[:, self.places].mean(1)
        return torch.stack([values[:, at][..., at] for at in self.places]).mean(0)

    def strings(self, factors: Tensor) -> Tensor:
        """`[strings, batch]`: each sample's estimate of the basis strings from `string_factors`.

        For a string whose factors are numbered 1 … k in reading order, that is

            d_1 … d_(k-1) c_k - Σ_(i<k) (d_i - c_i) Π_(j≠i) m_j.

        Since the m_j come from the same batch, it has a bias of order 1 / batch.
        """
        values = torch.cat([self.drawn, self.conditional]).flatten(0, 1)
        innovations = torch.cat([self.innovations, torch.zeros_like(self.drawn)]).flatten(0, 1)
        total = values.new_zeros(factors.shape[1], self.size)
        for rows, means in zip(factors, self.means.T.flatten().repeat(2)[factors], strict=True):
            ones = torch.ones_like(means[:, :1])
            before = torch.cat([ones, means[:, :-1]], 1).cumprod(1)
            after = torch.cat([means[:, 1:], ones], 1).flip(1).cumprod(1).flip(1)
            product = values.index_select(0, rows[:, 0])
            for column in rows.T[1:]:
                product *= values.index_select(0, column)
            total += product - nn.functional.embedding_bag(
                rows, innovations, mode="sum", per_sample_weights=before * after
            )
        return total / len(factors)

    def correlations(self, lists: Sequence[Pairs]) -> Tensor:
        """`[lists, batch]`: each sample's estimate of ⟨A_i B_j⟩ - ⟨A_i⟩⟨B_j⟩, averaged over a list.

        For one pair that is (d_i - m_i)(c_j - r_j - m_j) · batch / (batch - 1). The last factor is
        Bessel's correction. The control variate r_j is the regression of c_j on the innovations of
        the s tokens before j, which are uncorrelated with d_i if s < j - i. The span s is the
        largest such number in `_REGRESSION_SPANS`; if there is none, r_j = 0.

        The pairs are multiplied a few at a time, so that no array has the size pairs × batch.
        """
        spins, (operators, terms) = len(self.drawn), _real_terms(lists)
        spans = [span for span in _REGRESSION_SPANS if span < spins - 1]
        on_tokens = torch.as_tensor(operators).to(self.drawn)[self.places[0].argsort()]
        drawn, conditional = on_tokens @ self.drawn, on_tokens @ self.conditional
        means, count = conditional.mean(2)[self.places].mean(0), operators.shape[1]
        residuals = self._residuals(conditional, spans)
        found = means.new_zeros(len(lists), self.size)
        for at in self.places:
            centres = means[at.argsort(), :, None]
            early, late = ((x - centres).flatten(0, -2) for x in (drawn, residuals))
            for number, both, sign in terms:
                sites = torch.as_tensor(lists[number].sites).to(at)
                rows = (count * at[sites] + at.new_tensor(both)).sort(1).values
                gaps = rows[:, 1] // count - rows[:, 0] // count
                for span in spans:
                    rows[:, 1] += count * spins * (gaps > span)
                for part in rows.split(_PAIRS_AT_ONCE):
                    products = early[part[:, 0]] * late[part[:, 1]]
                    found[number].add_(products.sum(0), alpha=sign / len(rows))
        return found * self.size / max(self.size - 1, 1) / len(self.places)

    def all_pairs(self, letters: list[int], centres: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """By site, ⟨σ_i⟩ and ⟨σ_i σ_j⟩ as `OfPairs.means` takes them.

        `centres` are the m_j. If they are the `means` of another batch, the result has no bias
        however small this batch is.
        """
        drawn, conditional = self.drawn.transpose(0, 1), self.conditional.transpose(0, 1)
        one, late = conditional.double().mean(2), conditional[letters] - centres[letters, :, None]
        two = torch.tensordot(drawn[letters], late, ([2], [2])).double() / self.size
        is_before = torch.ones_like(two[0, :, 0]).triu(1)[:, None]
        two = (two + one[letters, :, None, None] * centres[letters]) * is_before
        two = two + two.permute(2, 3, 0, 1)
        return self.by_site(one).cpu().numpy(), self.by_site(two).cpu().numpy()

    def _residuals(self, values: Tensor, spans: Sequence[int]) -> Tensor:
        """`[1 + spans, n, ·, batch]`: the `values` c, then c - r for the regression over each span.

        Innovations of different tokens are uncorrelated, so each slope is taken as a covariance
        over a variance. A ridge term in that variance shrinks noisy slopes, and avoids 0 / 0 for
        the identity. Each half of the batch uses the slopes of the other, so the fit adds no bias.
        """
        tokens, letters = torch.arange(len(values), device=values.device), self.drawn.shape[1]
        of_rows = tokens.repeat_interleave(values.shape[1])
        gaps = of_rows[:, None] - tokens.repeat_interleave(letters)
        arrays, halves = (values, self.innovations, values - values.mean(2, keepdim=True)), []
        conditional, innovations, centred = (x.flatten(0, 1).tensor_split(2, 1) for x in arrays)
        for own, other in ((0, 1), (1, 0)):
            noise, count = innovations[other], innovations[other].shape[1]
            variances = noise.square().sum(1) + letters * max(spans, default=0) + 1e-3 * count + 1
            slopes = centred[other] @ noise.T / variances * (gaps > 0)
            fits = [(slopes * (gaps <= span)) @ innovations[own] for span in spans]
            halves.append(
                torch.stack([conditional[own], *(conditional[own] - fit for fit in fits)])
            )
        return torch.cat(halves, 2).unflatten(1, values.shape[:2])


def _real_terms(lists: Sequence[Pairs]) -> tuple[np.ndarray, list[tuple[int, list[int], int]]]:
    """Re(AB) = Re A Re B - Im A Im B, where Re and Im act on the coefficients.

    Returns the distinct real operators as `[n, operators, letter]`. Then for each term the number
    of its list, those of its two operators, and its sign.
    """
    known: dict[bytes, tuple[int, np.ndarray]] = {}
    terms = []
    for number, pairs in enumerate(lists):
        for parts, sign in ((pairs.operators.real, 1), (pairs.operators.imag, -1)):
            if sign > 0 or parts.any((1, 2)).all():
                both = [known.setdefault(x.tobytes(), (len(known), x.T))[0] for x in parts]
                terms.append((number, both, sign))
    return np.stack([operator for _, operator in known.values()], 1), terms


def string_factors(
    strings: Sequence[BasisString], places: list[list[int]], most: int
) -> np.ndarray:
    """`[orders, strings, longest]`: the factors of each string, for `SampleBatch.strings`.

    With Q for the `most` letters of a site, the factor Qk + w is the drawn value of the letter w at
    token k. Q(n + k) + w is its conditional mean, which is used for the last token of a string.
    Short strings are padded with 0, which is I.
    """
    factors = np.zeros((len(places), len(strings), max([1, *map(len, strings)])), dtype=int)
    for rows, at in zip(factors, places, strict=True):
        for row, string in zip(rows, strings, strict=True):
            if string:
                row[: len(string)] = sorted(most * at[site] + w for site, w in string)
                row[len(string) - 1] += most * len(at)
    return factors
