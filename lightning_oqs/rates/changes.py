"""How conditionals change with earlier outcomes: to first order, and in full at random.

This is Eqs. (D46) to (D49) of docs/derivation.md. A changed outcome alters the conditional of every
later token, and evaluating all of these would take of order n² passes through a token. So each
change is taken to first order, which costs almost nothing. Its *remainder*, the full change minus
that, is evaluated only with a probability π, and is then divided by π. Large remainders have π = 1.

Every rate is linear in the conditionals of each single token, and tokens choose independently. So
the choice adds noise to the rates, and no bias.
"""

import math
import zlib

import torch
from torch import Tensor

from lightning_oqs.networks.base import FastNeighbours

# A π below this part of the typical one is raised to it in the weight 1/π. Its remainder is so
# small that the full weight would mainly magnify the rounding errors of the network.
_NEGLIGIBLE = 0.01
_BISECTIONS, _DECADES = 16, 30
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class ImportanceSampler:
    """Chooses the entries whose probability π exceeds a random number, for one chunk after another.

    The numbers advance by the golden ratio, so each entry recurs at nearly even intervals.

    Args:
        probabilities: `[token, ·]`.
        random: The source of the first numbers.
        is_nested: Whether all entries of a token share one number.
        least: The least π that the weight 1/π uses.
    """

    def __init__(
        self, probabilities: Tensor, random: torch.Generator, is_nested: bool, least: float = 0.0
    ) -> None:
        self.probabilities = probabilities
        self._weights = 1 / probabilities.clamp(min=max(least, 1e-30))
        shape = probabilities[:, :1].shape if is_nested else probabilities.shape
        self._numbers = torch.rand(shape, generator=random, device=random.device)

    def draw(self) -> Tensor:
        """1/π where an entry is chosen, and 0 elsewhere."""
        self._numbers = (self._numbers + _GOLDEN_RATIO).frac_()
        return (self._numbers < self.probabilities) * self._weights


def remainder_sampler(
    sizes: Tensor, costs: Tensor, variants: float, random: torch.Generator, is_nested: bool
) -> ImportanceSampler:
    """π = min(1, λ · size) of (D48), with λ such that a token costs `variants` on average.

    `sizes` is `[token, ·]`, and `costs` has the number of variants of each of its columns.
    """
    probabilities, budget = (sizes > 0).float(), variants * len(sizes)
    if float((probabilities @ costs).sum()) > budget:
        scores, low, high = sizes / sizes.max(), -_DECADES / 2, float(_DECADES)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_affordable = float(((10**middle * scores).clamp_(max=1) @ costs).sum()) <= budget
            low, high = (middle, high) if is_affordable else (low, middle)
        probabilities = (10**low * scores).clamp_(max=1)
    typical = float((probabilities * sizes).sum() / sizes.sum().clamp(min=1e-30))
    return ImportanceSampler(probabilities, random, is_nested, _NEGLIGIBLE * typical)


def response_sampler(
    network: FastNeighbours, displacements: Tensor, pooled: float, random: torch.Generator
) -> ImportanceSampler:
    """Chooses `[token, spin]`: all in a token's window, and `pooled` of the others on average."""
    size = len(displacements)
    is_seen = displacements.new_zeros(size, size + 1).scatter_(1, network.seen, 1.0)[:, :-1]
    is_pooled = (displacements > 0) * (1 - is_seen)
    shares = (pooled / is_pooled.sum(1, keepdim=True)).clamp(max=1)
    return ImportanceSampler(is_seen + is_pooled * shares, random, is_nested=False)


def random_from(samples: Tensor) -> torch.Generator:
    """Random numbers that are seeded by the samples, so that a resumed run repeats them."""
    seed = zlib.crc32(samples.cpu().contiguous().numpy().tobytes())
    return torch.Generator(samples.device).manual_seed(seed)


def conditionals_by_shift(network: FastNeighbours, samples: Tensor) -> Tensor:
    """`[k, shift, batch]`: the qₖ of the samples themselves."""
    tokens = torch.arange(samples.shape[1], device=samples.device)
    return network.variants(samples, tokens, tokens.new_zeros(len(tokens), 1, 2))


def single_changes(
    network: FastNeighbours,
    samples: Tensor,
    conditionals: Tensor,
    pairs: Tensor,
    weights: Tensor,
    in_full: Tensor,
) -> tuple[Tensor, Tensor]:
    """The estimate (D47) of qₖ(x; i→c) - qₖ(x), for pairs of a token k and an earlier spin i.

    Args:
        network: The network.
        samples: `[batch, n]`.
        conditionals: Their `conditionals_by_shift`.
        pairs: `[2, pairs]`, the k in ascending order, and the i.
        weights: `[2, pairs]`, those of the response and of the remainder: 1/π, or 0 if not chosen.
        in_full: The numbers of the pairs to evaluate in full, in ascending order. They must include
            those whose remainder is chosen.

    Returns:
        The estimates as `[pairs, ·, shift, batch]`, for the shifts 1, 2, … of spin i. Then the
        exact changes of the pairs `in_full`, in the same form.
    """
    (tokens, spins), (of_response, of_remainder) = pairs, weights[:, :, None, None, None]
    shifts = torch.arange(1, network.outcome_space.most, device=samples.device)
    changes = torch.stack(torch.broadcast_tensors(spins[in_full, None], shifts), 2).view(-1, 1, 2)
    exact = network.variants(samples, tokens[in_full].repeat_interleave(len(shifts)), changes)
    exact = exact.unflatten(0, (-1, len(shifts))).sub_(conditionals[tokens[in_full], None])
    if bool((weights == 1).all()):
        return exact.clone(), exact
    estimates = network.responses(samples, tokens, spins)
    remainders = (exact - estimates[in_full]).mul_(of_remainder[in_full])
    if not bool((of_response == 1).all()):
        estimates *= of_response
    return estimates.index_add_(0, in_full, remainders), exact
