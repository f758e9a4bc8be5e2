"""What all the pairs that begin at or pass each token do to its conditional."""

import torch
from torch import Tensor, nn

from lightning_oqs.networks.base import draw
from lightning_oqs.networks.distribution import Distribution
from lightning_oqs.rates.long_range.single_changes import Changed
from lightning_oqs.rates.outcomes import one_hot

# Each spin has three slopes for each earlier one. Their noise leaves under a tenth unexplained.
_SAMPLES_PER_SPIN = 48
_FEW_PER_SPIN = 4  # For rates that are only added up, where the guess cancels.


class PassingPairs(nn.Module):
    """The method of `PassingBonds`, with the sum over the later spins j taken first.

    Axes are named as in `Changed`. y is an outcome of j, and a is the outcome that i changes to.
    """

    def prepare(
        self, state: Distribution, pair_blocks: Tensor, random: torch.Generator, careful: bool
    ) -> None:
        """Fit the guess of each spin's distribution, as linear in the earlier surprises."""
        size = state.size
        shape = ((_SAMPLES_PER_SPIN if careful else _FEW_PER_SPIN) * size, size)
        uniforms = torch.rand(shape, generator=random, device=state.device)
        samples, conditionals = draw(state.network, uniforms)
        own = torch.stack([conditional.T for conditional in conditionals])
        self._means = own.mean(2, keepdim=True)
        scaled = (one_hot(samples.T) - own) / (self._means * (len(samples) + 4 * size))
        slopes = (own - self._means).flatten(0, 1) @ scaled.flatten(0, 1).T
        position = torch.arange(4 * size, device=slopes.device) // 4
        self._slopes = slopes * (position[:, None] > position)
        # [i, (j, y, c), a]: each block summed over the outcome at j.
        summed = pair_blocks.unflatten(2, (4, 4)).sum(3).permute(0, 1, 3, 4, 2)
        self._summed = summed.reshape(size, -1, 4)
        # [i, (k, x, c), a]: what a surprise at token k > i adds to the guess of all pairs of i.
        foreseen = self._slopes.T @ self._summed.view(size, 4 * size, 16)
        is_later = position > torch.arange(size, device=slopes.device)[:, None]
        self._foreseen = (foreseen * is_later[:, :, None]).view(size, -1, 4)

    def forward(
        self, changed: Changed, weighted: Tensor, site_rows: Tensor, unbiased: bool
    ) -> Tensor:
        """The flux `[k, x, batch]`.

        Args:
            changed: The samples.
            weighted: Their `conditionals` times their `before`.
            site_rows: `[i, c, batch]`, the terms on spin i alone, which pass every later token.
            unbiased: Whether to credit what the guess misses.
        """
        own, drawn, size = changed.own, one_hot(changed.outcomes), len(changed.own)
        shape, spins = weighted.shape, torch.arange(size, device=own.device)
        innovations = drawn[:, :, None] - changed.conditionals
        innovations[spins, spins] = torch.eye(4, device=own.device)[:, :, None] - own[:, :, None]
        guesses = (self._slopes @ innovations.view(size, 4 * size, -1)).view(shape)
        guesses += self._means[..., None]
        rows, foreseen = ((table @ drawn).view(shape) for table in (self._summed, self._foreseen))
        gains = (rows * guesses).sum(2) - (foreseen * innovations).sum(2)
        drawn_at = changed.outcomes[:, None, None].expand(size, -1, 1, 4, -1)
        values = _beyond(gains).add_(site_rows[:, None])[:, :, None] - foreseen.gather(2, drawn_at)
        flux = foreseen.add_(values).mul_(weighted).sum(0).sum(2)

        start = own[:, None, None]
        flux -= self._foreseen.mT @ innovations.mul_(start).view(size, 16 * size, -1)
        missed = torch.addcmul(weighted, guesses, changed.before[:, :, None], value=-1)
        guesses *= start
        if unbiased:
            guesses.addcmul_(missed, (own * drawn).sum(1)[:, None, None, None])
            passing = _beyond(missed.mul_(rows).sum((2, 3)))
            flux += drawn * (passing * (spins[:, None] < spins)[:, :, None]).sum(0)[:, None]
        return flux + self._summed.mT @ guesses.view(size, 16 * size, -1)


def _beyond(values: Tensor) -> Tensor:
    """For each place along axis 1, the sum over all later ones."""
    sums = values.cumsum(1)
    return sums[:, -1:] - sums
