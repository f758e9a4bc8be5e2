"""The flux from bonds that have other tokens between their ends, as a plane's vertical ones do.

This is Eqs. (D16) to (D22) of docs/derivation.md. Such a bond (i, j) needs the distribution of
spin j before the tokens in between are drawn. The control variate for it is a prediction g that is
linear in the innovations eₘ(x) = δ(x, aₘ) - qₘ(x) of those tokens:

    gⱼₖ(z) = μⱼ(z) + Σ_{i < m ≤ k} Σ_x Aⱼₘ[z, x] eₘ(x).    (D17)

μ and A come mainly from the network itself, as its *forecast*: token j is evaluated and
differentiated with the outcomes between i and j replaced by their means.

The prediction's part of the flux is computed for all outcomes of every token. Its residual R
is known at token j, and is credited to the outcomes that were drawn on the way there. A poor
prediction therefore adds noise, and no bias. Each token on the way gets the whole noise of R,
though it causes only a small part of it. So a very long bond credits just a part of R.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from lightning_oqs.networks.base import FastNeighbours, ForecastAxes
from lightning_oqs.networks.outcomes import one_hot
from lightning_oqs.networks.sparse import SparseSum, attach, members_of
from lightning_oqs.physics.generator.blocks import Support


class PassingBonds(nn.Module):
    """The bonds (i, j) that pass the same number of tokens, which are computed together.

    Args:
        counts: The number of outcomes of each spin.
        kept: For each (k, i), the number of qₖ(x; i→c) among those that the estimator keeps.
        bonds: Those of one `Bonds`.
        length: The number of tokens between i and j.

    Attributes:
        axes: Those of their forecasts.
        numbers: Those of the `bonds` that are in this group.
        ends: `[bond, 2]`, the spins i and j.
        between: `[bond, k]`, the tokens between them.
        kept_between: `[bond, k]`, the number of qₖ(x; i→c) for each of these.
    """

    numbers: Tensor
    ends: Tensor
    between: Tensor
    kept_between: Tensor

    def __init__(
        self,
        counts: Sequence[int],
        kept: dict[tuple[int, int], int],
        bonds: Sequence[Support],
        length: int,
    ) -> None:
        super().__init__()
        numbers = [number for number, (i, j) in enumerate(bonds) if j - i - 1 == length]
        ends, self._length = [bonds[number] for number in numbers], length
        between = [list(range(i + 1, j)) for i, j in ends]
        kept_between = [[kept[k, i] for k in range(i + 1, j)] for i, j in ends]
        self._sum_by_token = SparseSum(members_of(np.ravel(between).tolist(), len(counts)))
        inputs = max(counts[k] for tokens in between for k in tokens)
        shifts, outputs = (counts[k] for k in ends[0])
        # Slopes cost a pass for each outcome of token j. On a larger site, all c share those of aᵢ.
        self.axes = ForecastAxes(length, shifts, shifts if outputs == 4 else 1, outputs, inputs)
        attach(self, numbers=numbers, ends=ends, between=between, kept_between=kept_between)

    def regress(self, network: FastNeighbours, samples: Tensor, conditionals: Tensor) -> None:
        """Fit what the forecast lacks, by (D18). `conditionals` are `[k, x, samples]`.

        The forecast holds only the direct effect of an outcome on token j, and not its effect
        through the other tokens in between.
        """
        self._means = conditionals.mean(2)
        axes, later = self.axes._replace(shifts=1, sloped=1), self.ends[:, 1]
        values, slopes = network.forecasts(samples, later, axes, self._means)
        drawn = one_hot(samples.T.long()[self.between], axes.inputs)
        innovations = drawn - conditionals[self.between, : axes.inputs]
        direct = _contract(slopes[:, :, 0], 3, innovations[:, :, None]).sum(1)
        misses = conditionals[later, : axes.outputs] - values[:, 0] - direct
        self._offsets = misses.mean(2, keepdim=True)
        count = len(samples) + axes.inputs * self._length
        scales = self._means[self.between, : axes.inputs, None] * count
        self._slopes = (misses - self._offsets)[:, None] @ (innovations / scales).mT

    def forward(
        self,
        network: FastNeighbours,
        samples: Tensor,
        kept: Tensor,
        conditionals: Tensor,
        q_j: Tensor,
        rows: Tensor,
        credited: float,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """What these bonds add to the flux at their two ends, and at the tokens between.

        Within this method c is by shift. `prefix_ratios` and `residuals` hold W and R times
        qᵢ(aᵢ).

        Args:
            network: The network.
            samples: `[batch, n]`.
            kept: `[kept, shift, shift, batch]`, qₖ(x; i→c).
            conditionals: `[k, x, batch]`, qₖ(x).
            q_j: `[bond, c, z, batch]`, qⱼ(z; i→c).
            rows: `[bond, (c, z), batch]`, Bᵢⱼ[aᵢ; c, z] / qᵢ(aᵢ), with B of (D5).
            credited: w₀ of (D21). With 0 that leaves the residual out, and with ∞ it has no bias.

        Returns:
            qᵢ(aᵢ) Wⱼ(i→c) qⱼ(z; i→c) for (D12), and the bracket of (D22), both as
            `[bond, c, z, batch]`. Then the flux (D21) as `[k, x, batch]`.
        """
        outcomes, earlier, space = samples.T.long(), self.ends[:, 0], network.outcome_space
        _, shifts, _, outputs, inputs = self.axes
        to_shifts, to_outcomes = (
            order(outcomes[earlier], earlier)[:, :shifts, None].expand_as(q_j)
            for order in (space.in_shift_order, space.in_outcome_order)
        )
        rows = rows.unflatten(1, (shifts, outputs)).gather(1, to_shifts)
        q_i, q_j = conditionals[earlier].gather(1, to_shifts[:, :, 0]), q_j.gather(1, to_shifts)

        # From here on the axes are [bond, k, c, x or z, batch], for the tokens k between i and j.
        first, slopes = network.forecasts(samples, self.ends[:, 1], self.axes, self._means)
        first += self._offsets[:, None]
        slopes += self._slopes[:, :, None, :, :, None]
        changed = kept[self.kept_between, :shifts, :inputs]
        drawn = one_hot(outcomes[self.between], inputs)[:, :, None]
        factors = changed[:, :, :, 0] / changed[:, :, :1, 0]
        prefix_ratios = torch.cat([q_i[:, None], factors], 1).cumprod(1)  # (D9)
        index = space.in_outcome_order(outcomes[self.between], self.between)
        changed = changed.gather(3, index[:, :, None, :inputs].expand_as(changed))
        steps = _contract(slopes, 4, (drawn - changed)[:, :, :, None])
        ratio_j = prefix_ratios[:, -1, :, None]
        residuals = ratio_j * (q_j - first - steps.sum(1))  # (D19)

        # Σ_z B gⱼₖ(z; i→c, k→x), where the change k→x adds A[z, x] - A[z, aₖ] to the prediction.
        traced = _contract(slopes, 3, rows[:, None, :, :, None])
        predictions = _contract(steps, 3, rows[:, None]).cumsum(1)  # (D17)
        predictions += _contract(first, 2, rows)[:, None] - _contract(traced, 3, drawn)
        traced += predictions[:, :, :, None]
        flux = _contract(traced.mul_(changed), 2, prefix_ratios[:, :-1, :, None])  # (D21)
        if weight := min(credited / self._length, 1.0):
            credit = (rows * residuals).sum((1, 2))[:, None, None]
            flux.addcmul_(drawn[:, :, 0], credit, value=weight)
        flux = self._sum_by_token(flux.flatten(0, 1).flatten(1)).unflatten(1, (inputs, -1))
        at_i = q_i[:, :, None] * first + residuals
        return (ratio_j * q_j).gather(1, to_outcomes), at_i.gather(1, to_outcomes), flux


def _contract(values: Tensor, axis: int, weights: Tensor) -> Tensor:
    """Σ values · weights over an axis of outcomes, without an array of all the products."""
    total = values.select(axis, 0) * weights.select(axis, 0)
    for index in range(1, values.shape[axis]):
        total.addcmul_(values.select(axis, index), weights.select(axis, index))
    return total
