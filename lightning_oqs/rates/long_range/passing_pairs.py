"""The flux from all pairs that begin at or pass each token, with long-range couplings.

These are Eqs. (D21) and (D22) of docs/derivation.md, as in `PassingBonds`. Here the sum over the
later spin j is taken first, by (D27), so that a sample needs of order n² numbers and not n³.
"""

import torch
from torch import Tensor, nn

from lightning_oqs.networks.base import draw
from lightning_oqs.networks.distribution import Distribution
from lightning_oqs.networks.outcomes import one_hot
from lightning_oqs.rates.long_range.single_changes import SingleChanges


class PassingPairs(nn.Module):
    """Predicts every spin from the innovations of all earlier ones, as a control variate.

    In the shapes of arrays, c replaces the outcome of spin i, z is an outcome of the later spin j,
    and x one of the token k. The index a is the row of Bᵢⱼ[a; c, z].
    """

    def regress(
        self, state: Distribution, pair_blocks: Tensor, random: torch.Generator, unbiased: bool
    ) -> None:
        """Fit the means μ and the slopes A of (D18) on new samples, and form B and C.

        For Q outcomes, a conditional has up to M = (Q - 1) n independent slopes. With N = 16 M
        samples, their sampling error adds about M/N of its variance to the residual. Rates that are
        not `unbiased` are only added up, and the prediction cancels in that sum, so Qn are enough.
        """
        size, count = state.size, state.network.outcome_space.most
        shape = ((16 * (count - 1) if unbiased else count) * size, size)
        uniforms = torch.rand(shape, generator=random, device=state.device)
        if state.draws is not None:
            state = state.rows(torch.arange(len(uniforms), device=state.device) % len(state.draws))
        samples, each = draw(state.network, uniforms)
        conditionals = torch.stack([conditional.T for conditional in each])
        self._means = means = conditionals.mean(2, keepdim=True)
        innovations = one_hot(samples.T, count) - conditionals
        scaled = innovations / (means * (len(samples) + count * size))
        token = torch.arange(count * size, device=state.device) // count
        # A as [(j, z), (k, x)], for k < j.
        self._slopes = ((conditionals - means).flatten(0, 1) @ scaled.flatten(0, 1).T) * (
            token[:, None] > token
        )
        # B of (D5) as [i, (j, z, c), a].
        traced_blocks = pair_blocks.unflatten(3, (count, count)).sum(4).permute(0, 1, 2, 4, 5, 3)
        traced_blocks = traced_blocks.reshape(len(pair_blocks), size, -1, count)
        self._traced_blocks, *self._varied = traced_blocks
        # C of (D27) as [i, (k, x, c), a], for k > i.
        traced_slopes = self._slopes.T @ self._traced_blocks.view(size, count * size, -1)
        self._is_later = (token > torch.arange(size, device=state.device)[:, None])[:, :, None]
        self._traced_slopes = (traced_slopes * self._is_later).view(size, -1, count)

    def forward(
        self,
        singles: SingleChanges,
        weighted: Tensor,
        site_rows: Tensor,
        of_pairs: list[Tensor],
        unbiased: bool,
    ) -> Tensor:
        """`[k, x, batch]`: the sum of (D21), (D22) and the first sum of (D25).

        That sum, over the terms on one earlier spin, has the same factor `weighted` as (D21).

        Args:
            singles: The probabilities of the samples under each change i→c.
            weighted: `[i, k, x, c, batch]`, Wₖ(i→c) qₖ(x; i→c).
            site_rows: `[i, c, batch]`, Lᵢ[aᵢ, c].
            of_pairs: In a family, the weights `[i, j, batch]` of each varying summand. Its B then
                differs between the samples, so its C is never formed.
            unbiased: Whether (D21) and (D22) include the residuals.
        """
        size, count = (q := singles.conditionals).shape[:2]
        drawn = one_hot(singles.outcomes, count)
        shape, spins = weighted.shape, torch.arange(size, device=q.device)
        # eₖ(x; i→c) and the complete predictions gⱼ,ⱼ₋₁(z; i→c), in the shape of `weighted`.
        innovations = drawn[:, :, None] - singles.changed
        innovations[spins, spins] = torch.eye(count, device=q.device)[:, :, None] - q[:, :, None]
        predictions = (self._slopes @ innovations.view(size, count * size, -1)).view(shape)
        predictions += self._means[..., None]

        # (D27), and from it (D21) without the residual. B and C are taken at the drawn aᵢ.
        rows = (self._traced_blocks @ drawn).view(shape)
        traced_slopes = (self._traced_slopes @ drawn).view(shape)
        varied = [(b, x[:, :, None, None]) for b, x in zip(self._varied, of_pairs, strict=True)]
        for blocks, weights in varied:
            own = (blocks @ drawn).view(shape).mul_(weights)
            rows += own
            traced_slopes += (
                (self._slopes.T @ own.view(size, count * size, -1)).mul_(self._is_later).view(shape)
            )
        traced = _sum_of_later((rows * predictions).sum(2) - (traced_slopes * innovations).sum(2))
        traced += site_rows[:, None]
        outcome_k = singles.outcomes[:, None, None].expand(size, -1, 1, count, -1)
        traced = traced[:, :, None] - traced_slopes.gather(2, outcome_k)
        flux = traced_slopes.add_(traced).mul_(weighted).sum(0).sum(2)

        # (D22) is (D27) for k = i, in every row of B and C, and weighted with qᵢ(c).
        q_i, ratios = q[:, None, None], singles.prefix_ratios[:, :, None]
        flux -= self._traced_slopes.mT @ innovations.mul_(q_i).view(size, count**2 * size, -1)
        residuals = torch.addcmul(weighted, predictions, ratios, value=-1)  # (D19)
        joint = predictions.mul_(q_i)
        if unbiased:
            joint.addcmul_(residuals, (q * drawn).sum(1)[:, None, None, None])
            passing = _sum_of_later(residuals.mul_(rows).sum((2, 3)))
            flux += drawn * (passing * (spins[:, None] < spins)[:, :, None]).sum(0)[:, None]
        for blocks, weights in varied:
            later = self._slopes @ (innovations.view(size, count * size, -1) * self._is_later)
            own = (joint - later.view(shape)) * weights
            flux += blocks.mT @ own.view(size, count**2 * size, -1)
        return flux + self._traced_blocks.mT @ joint.view(size, count**2 * size, -1)


def _sum_of_later(values: Tensor) -> Tensor:
    """For each place along axis 1, the sum over all later ones."""
    sums = values.cumsum(1)
    return sums[:, -1:] - sums
