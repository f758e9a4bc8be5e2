"""The longest relaxation time of a system, from a truncated hierarchy of equations of motion."""

import itertools
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lightning_oqs.physics.generator.bases import in_operator_basis
from lightning_oqs.physics.generator.blocks import EQUAL_FACTORS, Generator, Support
from lightning_oqs.physics.geometry.lattice import connected_clusters
from lightning_oqs.physics.model.periods import mean_weights
from lightning_oqs.physics.sites.strings import BasisString, string_of

_TRIAL_RATES = tuple(10.0**-k for k in range(13))  # in units of the fastest frequency
_LEAST_RESPONSE = 2e-3  # The largest possible response is 1/4, and round-off gives 1e-4.
_POWER_ITERATIONS = 8
_LEAST_MEAN = 1e-5  # A mean below this part of an envelope's size is an error of quadrature.
_LARGEST_CLUSTER = 3
# With long-range couplings, SuperLU's default order and pivots would fill the whole matrix.
_SPARSE_LU_OPTIONS: dict[str, Any] = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 1e-3,
    "options": {"SymmetricMode": True},
}


def slowest_time(generator: Generator) -> float:
    """The longest relaxation time 1/|λ| among the modes that show in the observed basis strings.

    Those are the strings on one spin or on the sites of one jump operator. The modes are those of
    a closed set of linear equations, for the means of all strings that fit inside one term. So they
    include second-order processes, such as a weak drive under strong dephasing, or diffusion
    through a whole lattice.

    With the resolvent R = s / (s - L), the filter R - R² multiplies a mode of decay rate λ by
    sλ / (s + λ)², and a conserved quantity by 0. Its response is its largest singular value on the
    observed strings, which power iteration gives. For s far below the slowest rate that is s / λ.
    A mode slower than the last of `_TRIAL_RATES` cannot be told from round-off, and counts as
    conserved.

    A periodic rate counts with its mean. A periodic term of H counts with its mean, as it does if
    it is fast, or with its root mean square, whichever gives the longer time.
    """
    means = mean_weights(generator.drives)
    if not generator.driven:
        return _slowest_time(generator, means)
    is_jump = [bool(drive.jumps) for drive in generator.drives]
    sizes = np.where(is_jump, means, mean_weights(generator.drives, power=2) ** 0.5)
    means = np.where(np.abs(means) > _LEAST_MEAN * sizes, means, 0.0)
    return max(_slowest_time(generator, weights) for weights in (means, sizes))


def _slowest_time(generator: Generator, weights: np.ndarray) -> float:
    unit = generator.fastest_for(weights, EQUAL_FACTORS)
    equations, observed = _equations(generator, weights)
    identity, slowest = sparse.identity(len(observed), format="csc"), 1.0
    for rate in _TRIAL_RATES:
        factors = splu(identity - equations / (unit * rate), **_SPARSE_LU_OPTIONS)
        vector, response = observed * np.random.default_rng(0).normal(size=len(observed)), 0.0
        for transpose in "NT" * _POWER_ITERATIONS:
            once = factors.solve(vector / (np.linalg.norm(vector) + 1e-300), transpose)
            vector = observed * (once - factors.solve(once, transpose))
            response = float(np.linalg.norm(vector))
        if response > _LEAST_RESPONSE:
            slowest = max(slowest, response / rate)
    return slowest / unit


def _equations(generator: Generator, weights: np.ndarray) -> tuple[sparse.csc_array, np.ndarray]:
    """The matrix of d⟨w⟩/dt = Σ_v matrix[w, v] ⟨v⟩, and which basis strings w are observed.

    The constant term b in the equation of a spin, d⟨σ_i⟩/dt = b + …, is its pumping. It is left
    out, and so is the term b ⟨w⟩ that it gives to d⟨σ_i w⟩/dt: without the longer strings that
    would balance that term, it can produce a spurious phase transition. The exception is a string
    inside a cluster of two or three spins that share jump operators with no spin outside. All
    strings of such a cluster are kept, and its dark states stay dark only with the pumping.
    """
    numbers: dict[BasisString, int] = {}
    entries: list[tuple[int, int, float]] = []
    parts = zip(generator.drives, generator.parts, strict=True)
    jump_supports = {support for drive, part in parts if drive.jumps for support in part}
    groups = connected_clusters(generator.size, list(jump_supports))
    clusters = {k: group for group in groups if 1 < len(group) <= _LARGEST_CLUSTER for k in group}
    supersets = _supersets(sorted({*generator.supports, *clusters.values()}))
    for weight, part in zip(weights, generator.parts, strict=True):
        for support, block in part.items():
            strings = _strings_on(support, generator)
            matrix = weight * in_operator_basis(block, generator.povms_at(support))
            rests = {
                rest
                for outer in supersets[support]
                for rest in _strings_on(tuple(k for k in outer if k not in support), generator)
            }
            for (row, column), rest in itertools.product(np.argwhere(matrix).tolist(), rests):
                is_pumping = len(support) == 1 and not strings[column]
                is_pumping = is_pumping and not dict(rest).keys() <= {*clusters.get(support[0], ())}
                if (source := strings[column] + rest) and not is_pumping:
                    ends = (tuple(sorted(string)) for string in (strings[row] + rest, source))
                    first, second = (numbers.setdefault(string, len(numbers)) for string in ends)
                    entries.append((first, second, matrix[row, column]))
    if not entries:
        return sparse.csc_array((1, 1)), np.array([False])
    rows, columns, values = zip(*entries, strict=True)
    observed = np.array([len(s) == 1 or tuple(dict(s)) in jump_supports for s in numbers])
    return sparse.csc_array((values, (rows, columns)), shape=(len(numbers),) * 2), observed


def _supersets(supports: list[Support]) -> dict[Support, list[Support]]:
    """For each support, those that contain it."""
    supersets: dict[Support, list[Support]] = {support: [] for support in supports}
    for outer in supports:
        for length in range(1, len(outer) + 1):
            for inner in itertools.combinations(outer, length):
                supersets.get(inner, []).append(outer)
    return supersets


def _strings_on(support: Support, generator: Generator) -> list[BasisString]:
    return [string_of(support, word) for word in np.ndindex(generator.counts_at(support))]
