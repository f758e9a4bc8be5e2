"""Functions of several means, with errors and biases from a jackknife over blocks of samples."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lightning_oqs import ranks
from lightning_oqs.measuring.pair_means import pair_means
from lightning_oqs.measuring.reduced import word_means
from lightning_oqs.networks.distribution import Distribution
from lightning_oqs.physics.observables.derived import Derived, OfPairs, OfSites

_BLOCKS = 32  # The errors are then known to an eighth of themselves.


def sample_derived(
    functions: Sequence[Derived],
    state: Distribution,
    pauli_values: Tensor,
    count: int,
    random: torch.Generator,
    across_ranks: bool,
) -> list[np.ndarray]:
    """For each function, its values and their standard errors as `[2, columns]`.

    All pairs cost as much as `count` samples on this rank, and so do all reduced states together.
    """
    of_pairs = [function for function in functions if isinstance(function, OfPairs)]
    of_sites = [function for function in functions if isinstance(function, OfSites)]
    blocks: dict[Derived, np.ndarray] = {}
    if of_pairs:
        means = pair_means(of_pairs, state, pauli_values, _BLOCKS, count, random)
        blocks |= dict(zip(of_pairs, means, strict=True))
    groups = list(dict.fromkeys(function.sites for function in of_sites))
    for sites in groups:
        words = word_means(sites, state, pauli_values, _BLOCKS, count / len(groups), random)
        blocks |= {function: words for function in of_sites if function.sites == sites}
    found = []
    for function in functions:
        own = torch.as_tensor(blocks[function], device=state.device)
        found.append(jackknife(function, (ranks.mean(own) if across_ranks else own).cpu().numpy()))
    return found


def jackknife(function: Derived, blocks: np.ndarray) -> np.ndarray:
    """`[2, columns]`, from `[blocks, means]`. The bias of a quadratic function is found exactly.

    Near a kink the estimate of the bias is too noisy to take off, and counts as an error.
    """
    count, total = len(blocks), blocks.sum(0)
    whole = function.values(total / count)
    without = np.array([function.values((total - block) / (count - 1)) for block in blocks])
    bias, error = (count - 1) * (without.mean(0) - whole), (count - 1) ** 0.5 * without.std(0)
    return np.array([whole - bias, error] if function.is_smooth else [whole, np.hypot(error, bias)])
