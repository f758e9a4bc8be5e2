"""The flux from bonds that have other tokens between their ends, as a plane's vertical ones do.

This is Eqs. (D16) to (D22) of docs/derivation.md. Such a bond (i, j) needs the distribution of
spin j before the tokens in between are drawn. The control variate for it is a prediction g that is
linear in the innovations eₘ(x) = δ(x, aₘ) - qₘ(x) of the tokens drawn so far:

    gⱼₖ(z) = μⱼ(z) + Σ_{m ≤ k} Σ_x Aⱼₘ[z, x] eₘ(x).    (D17)

The prediction's part of the flux is computed for all four outcomes of every token. Its residual R
is known at token j, and is credited to the outcomes that were drawn on the way there. A poor
prediction therefore adds noise, and no bias.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from lightning_oqs.networks.neighbours import Neighbours, tokens_between
from lightning_oqs.networks.sparse import SparseSum, attach, members_of
from lightning_oqs.physics.generator.blocks import Support
from lightning_oqs.rates.outcomes import by_outcomes, one_hot


class PassingBonds(nn.Module):
    """A group of bonds (i, j) that pass tokens, which are computed together.

    Args:
        neighbours: The variants of the network that the estimator evaluates.
        bonds: All bonds of the system.
        group: The numbers of the `bonds` that are in this group, which are kept as `numbers`.

    Attributes:
        ends: `[bond, 2]`, the spins i and j.
        before: `[bond, m]`, the spins before i that token j sees, padded with i.
        between: `[bond, k]`, the `tokens_between` i and j. Other tokens get no flux from the bond.
            The padding is token 0, which no change reaches and no bond passes.
        changed_variants: `[bond, k, shift]`, the variant of token k after each shift of spin i.
    """

    numbers: Tensor
    ends: Tensor
    before: Tensor
    between: Tensor
    changed_variants: Tensor

    def __init__(self, neighbours: Neighbours, bonds: Sequence[Support], group: list[int]) -> None:
        super().__init__()
        windows, ends = neighbours.windows, [bonds[number] for number in group]
        passed = [tokens_between(bond, windows) for bond in ends]
        longest, widest = max(map(len, passed)), max(map(len, windows))
        between = [tokens + [0] * (longest - len(tokens)) for tokens in passed]
        before = [([m for m in windows[j] if m < i] + [i] * widest)[:widest] for i, j in ends]
        members = members_of(np.ravel(between).tolist(), len(windows))
        self._sum_by_token = SparseSum([[], *members[1:]])
        changed_variants = [
            [neighbours.numbers(k, i) for k in tokens]
            for (i, _), tokens in zip(ends, between, strict=True)
        ]
        attach(self, numbers=group, ends=ends, changed_variants=changed_variants)
        attach(self, before=before, between=between)

    def regress(self, conditionals: Tensor, outcomes: Tensor) -> None:
        """Fit μⱼ and the slopes Aⱼₘ of (D18), which are kept as `[bond, m, z, x]`.

        Args:
            conditionals: `[k, x, samples]`, the qₖ(x) of some samples.
            outcomes: `[k, samples]`, their outcomes.
        """
        means, centred, scaled = regression_factors(conditionals, outcomes, self.before.shape[1])
        self._means, centred = means[self.ends[:, 1]], centred[self.ends[:, 1]]
        self._slopes_before, self._slopes_i, self._slopes_between = (
            torch.stack([centred @ scaled[m].mT for m in tokens.T], 1)
            for tokens in (self.before, self.ends[:, :1], self.between)
        )
        self._slopes_before *= (self.before < self.ends[:, :1])[:, :, None, None]
        self._slopes_between *= (self.between > 0)[:, :, None, None]

    def forward(
        self,
        variants: Tensor,
        outcomes: Tensor,
        conditionals: Tensor,
        q_j: Tensor,
        traced_blocks: Tensor,
        unbiased: bool,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """What these bonds add to the flux at their two ends, and at the tokens between.

        Here `prefix_ratios` and `residuals` hold W and R times qᵢ(aᵢ), and `rows` holds
        Bᵢⱼ[aᵢ; c, z] divided by it.

        Args:
            variants: `[variant, shift, batch]`, the conditionals of all variants.
            outcomes: `[k, batch]`, the outcomes that were drawn.
            conditionals: `[k, x, batch]`, qₖ(x).
            q_j: `[bond, c, z, batch]`, qⱼ(z; i→c).
            traced_blocks: `[bond, 4, 16]`, Bᵢⱼ of (D5).
            unbiased: Whether (D21) includes the residual.

        Returns:
            qᵢ(aᵢ) Wⱼ(i→c) qⱼ(z; i→c) for (D12), and the bracket of (D22), both as
            `[bond, c, z, batch]`. Then the flux (D21) as `[k, x, batch]`.
        """
        outcome_i, q_i = outcomes[self.ends[:, 0]], conditionals[self.ends[:, 0]]
        drawn = one_hot(outcomes)
        prediction_i = self._prediction_at_i(drawn - conditionals, q_i)
        # From here on the axes are [bond, k, c, x or z, batch], for the tokens k between i and j.
        drawn, slopes = drawn[self.between][:, :, None], self._slopes_between[:, :, None]
        changed = variants[self.changed_variants]
        changed = by_outcomes(changed, outcome_i[:, None], outcomes[self.between])
        of_drawn = (changed * drawn).sum(3)
        unchanged = of_drawn.gather(2, outcome_i[:, None, None].expand_as(of_drawn[:, :, :1]))
        prefix_ratios = torch.cat([q_i[:, None], of_drawn / unchanged], 1).cumprod(1)  # (D9)
        predictions = prediction_i[:, None] + (slopes @ (drawn - changed)).cumsum(1)  # (D17)
        ratio_j = prefix_ratios[:, -1, :, None]
        residuals = ratio_j * (q_j - predictions[:, -1])  # (D19)

        rows = (traced_blocks.mT @ (one_hot(outcome_i) / q_i)).unflatten(1, (4, 4))[:, None]
        # Σ_z B gⱼₖ(z; i→c, k→x), where the change k→x adds A[z, x] - A[z, aₖ] to the prediction.
        traced_slopes = slopes.mT @ rows
        traced = traced_slopes + (rows * predictions - traced_slopes * drawn).sum(3, keepdim=True)
        flux = (prefix_ratios[:, :-1, :, None] * changed * traced).sum(2)  # (D21)
        if unbiased:
            flux += drawn[:, :, 0] * (rows[:, 0] * residuals).sum((1, 2))[:, None, None]
        flux = self._sum_by_token(flux.flatten(0, 1).flatten(1)).view_as(conditionals)
        return ratio_j * q_j, q_i[:, :, None] * prediction_i + residuals, flux

    def _prediction_at_i(self, innovations: Tensor, q_i: Tensor) -> Tensor:
        """`[bond, c, z, batch]`: gⱼᵢ(z; i→c), the prediction (D17) from the tokens up to i."""
        slopes = self._slopes_before.transpose(1, 2).flatten(2)
        earlier, slopes_i = slopes @ innovations[self.before].flatten(1, 2), self._slopes_i[:, 0]
        return (self._means + earlier - slopes_i @ q_i)[:, None] + slopes_i.mT[..., None]


def regression_factors(
    conditionals: Tensor, outcomes: Tensor, window: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The means μ of (D18), and two arrays whose product, summed over the samples, is the slope A.

    Args:
        conditionals: `[k, x, samples]`, the qₖ(x) of N samples.
        outcomes: `[k, samples]`, their outcomes.
        window: w, the size of the largest window. The slopes shrink unless N is well above 4w.

    Returns:
        μₖ(x) as `[k, x, 1]`. Then qₖ(x) - μₖ(x) and eₖ(x) / [μₖ(x) (N + 4w)], as `[k, x, samples]`.
    """
    means, innovations = conditionals.mean(2, keepdim=True), one_hot(outcomes) - conditionals
    return means, conditionals - means, innovations / (means * (outcomes.shape[1] + 4 * window))


def grouped_by_length(bonds: Sequence[Support], neighbours: Neighbours) -> list[list[int]]:
    """The numbers of the bonds that pass tokens, in groups that need little padding.

    The longest bond of a group passes at most twice as many tokens as the shortest.
    """
    lengths = {k: len(tokens_between(bond, neighbours.windows)) for k, bond in enumerate(bonds)}
    groups: list[list[int]] = []
    for number in sorted(filter(lengths.get, lengths), key=lengths.__getitem__):
        if not groups or lengths[number] > 2 * lengths[groups[-1][0]]:
            groups.append([])
        groups[-1].append(number)
    return groups
