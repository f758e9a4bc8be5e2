"""The rates of a system in which most pairs of spins are coupled, from changes of single spins.

Changing two outcomes changes each later conditional by about the product of what each change does
alone. With that product, the sum over all pairs is a few products of matrices. What it leaves out
is added by `CrossTerms`, without bias. The equations are those of `TokenEstimator`.

In the comments and shapes, i is a spin whose outcome is changed to c, and x is an outcome of the
token k.
"""

import zlib

import numpy as np
import torch
from torch import Tensor

from lightning_oqs.networks.chunks import chunk_sizes
from lightning_oqs.networks.distribution import Distribution
from lightning_oqs.networks.kernel.bridge import LANES
from lightning_oqs.networks.sparse import attach
from lightning_oqs.physics.generator.blocks import Blocks, Generator
from lightning_oqs.rates.local_estimator import LocalEstimator, SharedLocalEstimator
from lightning_oqs.rates.long_range.cross_terms import Choice, CrossTerms
from lightning_oqs.rates.long_range.passing_pairs import PassingPairs
from lightning_oqs.rates.long_range.single_changes import Changed, SingleChanges
from lightning_oqs.rates.outcomes import by_outcome, one_hot

# Of the least probability that the POVM allows. Only a fault of the network lies below it.
_FLOOR = 0.5
_LEAST_FLOOR = 1e-5


class PairEstimator(LocalEstimator):
    """Drops no coupling. Terms on three or more spins are left to a `SharedLocalEstimator`."""

    site_blocks: Tensor
    pair_blocks: Tensor

    def __init__(self, generator: Generator, state: Distribution) -> None:
        super().__init__(generator, supports=[])
        floor = max(_FLOOR * generator.povm.least_probability, _LEAST_FLOOR)
        self.singles = SingleChanges(SharedLocalEstimator.fast(state).seen, floor)
        self.cross = CrossTerms(self.singles)
        self.passing = PassingPairs()
        longer = [support for support in generator.supports if len(support) > 2]
        self.rest = SharedLocalEstimator(generator, state, longer) if longer else None
        attach(self, torch.float32, site_blocks=[], pair_blocks=[])

    def use(self, blocks: Blocks) -> None:
        super().use(blocks)
        size = self.generator.size
        sites, pairs = np.zeros((size, 4, 4)), np.zeros((size, size, 16, 16), dtype=np.float32)
        for support, block in blocks.items():
            if len(support) <= 2:
                (sites, pairs)[len(support) - 1][support] = block
        self.site_blocks = torch.as_tensor(sites).to(self.site_blocks)
        # [i, k, outcomes of i and k, outcome of k before, outcome of i before]
        tensor = torch.as_tensor(pairs).to(self.pair_blocks).unflatten(3, (4, 4))
        self.pair_blocks = tensor.mT.contiguous()
        self.cross.weigh(self.pair_blocks)
        if self.rest:
            self.rest.use(blocks)

    @torch.no_grad()
    def forward(self, state: Distribution, samples: Tensor) -> Tensor:
        totals, choices = [], self.cross.choices(_stream_of(samples), thorough=True)
        for part in samples.split(self._chunk(state)):
            changed = self.singles(SharedLocalEstimator.fast(state), part)
            matrix = self._matrix(changed)
            cross = self.cross(state, changed, matrix, next(choices))
            totals.append(self._total(changed, matrix) + cross.total)
        return torch.cat(totals) + (self.rest(state, samples) if self.rest else 0)

    @torch.no_grad()
    def of_tokens(self, state: Distribution, samples: Tensor, unbiased: bool = True) -> Tensor:
        """See `TokenEstimator.of_tokens`."""
        random = _stream_of(samples)
        self.passing.prepare(state, self.pair_blocks, random, unbiased)
        choices = self.cross.choices(random, thorough=not unbiased)
        parts = samples.split(self._chunk(state))
        return torch.cat([self._of_chunk(state, part, next(choices), unbiased) for part in parts])

    def _chunk(self, state: Distribution) -> int:
        floats = 16 * state.size**2 + self.cross.floats
        return max(1, chunk_sizes(state.device).floats // (4 * floats * LANES)) * LANES

    def _of_chunk(
        self, state: Distribution, samples: Tensor, choice: Choice, unbiased: bool
    ) -> Tensor:
        changed = self.singles(SharedLocalEstimator.fast(state), samples)
        own, matrix = changed.own, self._matrix(changed)
        weighted = changed.conditionals * changed.before[:, :, None]
        cross = self.cross(state, changed, matrix, choice)
        site_rows = self.site_blocks.mT @ one_hot(changed.outcomes)
        flux = self.passing(changed, weighted, site_rows, unbiased) + self.site_blocks @ own
        flux += self._closing(changed, weighted) + by_outcome(cross.flux, changed.outcomes)
        # [batch, (k, x), (i, c)]: what one change does to the probability of all up to x.
        ratios = _batch_first(weighted.div_(own[:, :, None]).flatten(1, 2).transpose(0, 1))
        past = (ratios @ matrix).mul_(ratios).sum(2)
        flux += own * past.T.unflatten(0, (-1, 4))
        rates = flux / own - flux.sum(1, keepdim=True)
        if not unbiased:
            drawn = rates.gather(1, changed.outcomes[:, None]).sum((0, 1))
            rates += (self._total(changed, matrix) + cross.total - drawn) / state.size
        return rates.permute(2, 0, 1)

    def _matrix(self, changed: Changed) -> Tensor:
        """`[batch, (i, c), (k, x)]`: L[a, b], times p(b)/p(a) over its two factors up to k."""
        outcomes, size = changed.outcomes.T, len(changed.own)
        pairs = torch.arange(size * size, device=outcomes.device).view(size, size)
        rows = 16 * pairs + 4 * outcomes[:, :, None] + outcomes[:, None]
        entries = self.pair_blocks.view(-1, 16).index_select(0, rows.flatten())
        joint = changed.conditionals / changed.own[:, :, None]
        joint /= changed.steps[:, :, None]
        matrix = _batch_first(joint.flatten(1, 2).transpose(1, 2)).view(-1, size, 4, size, 4)
        matrix *= entries.view(-1, size, size, 4, 4).permute(0, 1, 4, 2, 3)
        return matrix.view(-1, 4 * size, 4 * size)

    def _total(self, changed: Changed, matrix: Tensor) -> Tensor:
        """Lp / p, without the cross terms."""
        sites = (self.site_blocks @ changed.whole).gather(1, changed.outcomes[:, None]).sum((0, 1))
        ratios = changed.whole.flatten(0, 1).T[:, None].contiguous()
        return sites + (ratios @ matrix * ratios).sum((1, 2))

    def _closing(self, changed: Changed, weighted: Tensor) -> Tensor:
        """The flux from the pairs that end at each token."""
        size, batch = changed.outcomes.shape
        rows = (self.pair_blocks.flatten(3) @ weighted.flatten(2, 3)).view(size, size, 4, 4, batch)
        drawn = changed.outcomes[:, None, None, None].expand(-1, size, 1, 4, -1)
        return rows.gather(2, drawn).sum((0, 2))


def _batch_first(values: Tensor) -> Tensor:
    """`[batch, a, (b, c)]` from `[a, b, c, batch]`."""
    flat = values.contiguous().view(-1, values.shape[-1])
    return flat.T.contiguous().view(values.shape[-1], len(values), -1)


def _stream_of(samples: Tensor) -> torch.Generator:
    """Random numbers that follow from the samples, so that a resumed run repeats them."""
    seed = zlib.crc32(samples.cpu().numpy().tobytes())
    return torch.Generator(samples.device).manual_seed(seed)
