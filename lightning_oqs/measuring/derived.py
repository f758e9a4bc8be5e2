"""Functions of several means, with errors and biases from a jackknife over blocks of samples."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_oqs import ranks
from lightning_oqs.measuring.batch import SampleBatch
from lightning_oqs.measuring.modes import mode_means
from lightning_oqs.measuring.reduced import reduced_means
from lightning_oqs.networks.distribution import Distribution
from lightning_oqs.physics.observables.derived import Derived, OfPairs, OfSites
from lightning_oqs.physics.observables.modes import Mode

BLOCKS = 32  # A standard error then has the relative uncertainty 1 / √(2 · 32) = 1/8.
_PILOT_SAMPLES = 256


def sample_blocks(
    functions: Sequence[Derived],
    state: Distribution,
    basis_values: Tensor,
    count: int,
    random: torch.Generator,
    across_ranks: bool,
) -> dict[Derived, np.ndarray]:
    """For each function, its means in each block of samples, as `[BLOCKS, means]`.

    The functions of pairs and the modes share `count` samples on this rank, and a pilot batch that
    supplies their `centres`. The reduced states together cost as much again.
    """
    of_pairs = [function for function in functions if isinstance(function, OfPairs)]
    modes = [function for function in functions if isinstance(function, Mode)]
    of_sites = [function for function in functions if isinstance(function, OfSites)]
    blocks: dict[Derived, Any] = {function: [0.0] * BLOCKS for function in (*of_pairs, *modes)}
    if blocks:
        centres = SampleBatch.of(state, basis_values, _PILOT_SAMPLES, random).means
        pieces = -(-count // (BLOCKS * state.chunk))
        for numbers, batch in _batches(state, basis_values, count, BLOCKS * pieces, random):
            for mode in modes:
                means = mode_means(mode, batch, centres).reshape(len(mode.empty), len(numbers), -1)
                for k, own in zip(numbers, means.mean(2).T, strict=True):
                    blocks[mode][k % BLOCKS] += own / pieces
            for k, part in zip(numbers, batch.split(len(numbers)), strict=True):
                for one in of_pairs:
                    means = one.means(*part.all_pairs(one.letters, centres))
                    blocks[one][k % BLOCKS] += means / pieces
    groups = list(dict.fromkeys(function.sites for function in of_sites))
    for sites in groups:
        strings = reduced_means(sites, state, basis_values, BLOCKS, count / len(groups), random)
        blocks |= {function: strings for function in of_sites if function.sites == sites}
    found = {}
    for function in functions:
        own = torch.as_tensor(np.array(blocks[function]), device=state.device)
        found[function] = (ranks.mean(own) if across_ranks else own).cpu().numpy()
    return found


def _batches(
    state: Distribution, basis_values: Tensor, samples: int, count: int, random: torch.Generator
) -> Iterator[tuple[range, SampleBatch]]:
    """At least `samples` samples in `count` equal parts.

    A batch holds as many parts as fit in memory, and comes with the numbers of those parts.
    """
    size = -(-samples // count)
    together = max(1, state.chunk // size)
    for first in range(0, count, together):
        numbers = range(first, min(first + together, count))
        yield numbers, SampleBatch.of(state, basis_values, size * len(numbers), random)


def jackknife(function: Derived, blocks: np.ndarray) -> np.ndarray:
    """The values and their standard errors as `[2, columns]`, from `[blocks, means]`.

    The jackknife's estimate of the bias is subtracted, which makes a quadratic function unbiased.
    Near a kink that estimate is too noisy, so for a function that is not smooth it is added to the
    error in quadrature instead.
    """
    return _estimates(function, *_leaving_one_out(function, blocks))


def pseudo_values(function: Derived, blocks: np.ndarray) -> np.ndarray:
    """`[blocks, columns]`: numbers whose mean and its standard error are those of `jackknife`."""
    count, (whole, without) = len(blocks), _leaving_one_out(function, blocks)
    values, errors = _estimates(function, whole, without)
    deviations = without.mean(0) - without
    return values + deviations * errors * (count - 1) ** 0.5 / (deviations.std(0) + 1e-300)


def _estimates(function: Derived, whole: np.ndarray, without: np.ndarray) -> np.ndarray:
    """The result of `jackknife`, from those of `_leaving_one_out`."""
    count = len(without)
    bias, error = (count - 1) * (without.mean(0) - whole), (count - 1) ** 0.5 * without.std(0)
    return np.array([whole - bias, error] if function.is_smooth else [whole, np.hypot(error, bias)])


def _leaving_one_out(function: Derived, blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values from all blocks, and `[blocks, columns]` from all but each one."""
    count, total = len(blocks), blocks.sum(0)
    without = [function.values((total - block) / (count - 1)) for block in blocks]
    return function.values(total / count), np.array(without)
