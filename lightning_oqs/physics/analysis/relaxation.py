"""The slowest process in a system, from the equations of single spins and coupled groups."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from lightning_oqs.physics.generator.blocks import Generator, Support
from lightning_oqs.physics.sites.pauli import PauliString
from lightning_oqs.physics.sites.povm import Povm


@dataclass(frozen=True)
class Scan:
    """Rates are in units of the fastest frequency."""

    # Anything slower than the last of these cannot be told from round-off, and counts as conserved.
    rates: tuple[float, ...] = tuple(10.0**-k for k in range(13))
    visible: float = 2e-3  # The least response that counts. Its peak is 1/4, and round-off's 1e-4.
    iterations: int = 8
    largest_cluster: int = 3  # Spins that share jumps keep all of their words up to this number.


SCAN = Scan()
# With long-range couplings, SuperLU's default order and pivots would fill the whole matrix.
_SPARING: dict[str, Any] = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 1e-3,
    "options": {"SymmetricMode": True},
}


def slowest_time(generator: Generator, povm: Povm) -> float:
    """1/|λ| for the slowest mode that single spins or the jumps' own operators can see.

    The equations keep each Pauli word that fits in one term. So they hold processes of second
    order, such as a weak drive under strong dephasing, or diffusion through a whole lattice.

    With R = s/(s - L), R - R² passes a mode of rate λ by sλ/(s + λ)², and a conserved one not at
    all. Far below the slowest rate this is s/λ.
    """
    unit = generator.fastest_frequency(0.0)
    equations, watched = _equations(generator, povm)
    identity, slowest = sparse.identity(len(watched), format="csc"), 1.0
    for rate in SCAN.rates:
        factors = splu(identity - equations / (unit * rate), **_SPARING)
        vector, response = watched * np.random.default_rng(0).normal(size=len(watched)), 0.0
        for transpose in "NT" * SCAN.iterations:
            once = factors.solve(vector / (np.linalg.norm(vector) + 1e-300), transpose)
            vector = watched * (once - factors.solve(once, transpose))
            response = float(np.linalg.norm(vector))
        if response > SCAN.visible:
            slowest = max(slowest, response / rate)
    return slowest / unit


def _equations(generator: Generator, povm: Povm) -> tuple[sparse.csc_array, np.ndarray]:
    """d⟨w⟩/dt = Σ matrix[w, v] ⟨v⟩, and which of the words w are watched."""
    numbers: dict[PauliString, int] = {}
    entries: list[tuple[int, int, float]] = []
    parts = zip(generator.drives, generator.parts, strict=True)
    jump_supports = {support for drive, part in parts if drive.jumps for support in part}
    clusters = _small_clusters(jump_supports, generator.size)
    hosts = _hosts(sorted({*generator.supports, *clusters.values()}))
    for part in generator.parts:
        for support, block in part.items():
            words, matrix = _words(support), in_pauli_basis(block, povm)
            rests = {
                rest
                for host in hosts[support]
                for rest in _words(tuple(k for k in host if k not in support))
            }
            for (row, column), rest in itertools.product(np.argwhere(matrix).tolist(), rests):
                # A spin's own pumping is left out, also where it feeds a word from a shorter one.
                # Without the longer words that would balance it, it can fake a phase transition.
                # A cluster has those words, and needs the pumping to keep its dark states dark.
                is_pumping = len(support) == 1 and not words[column]
                is_pumping = is_pumping and not dict(rest).keys() <= {*clusters.get(support[0], ())}
                if (source := words[column] + rest) and not is_pumping:
                    ends = (tuple(sorted(word)) for word in (words[row] + rest, source))
                    first, second = (numbers.setdefault(word, len(numbers)) for word in ends)
                    entries.append((first, second, matrix[row, column]))
    rows, columns, values = zip(*entries, strict=True) if entries else ((0,), (0,), (0.0,))
    watched = [len(word) == 1 or tuple(dict(word)) in jump_supports for word in numbers] or [False]
    return sparse.csc_array((values, (rows, columns)), shape=(len(watched),) * 2), np.array(watched)


def _small_clusters(jump_supports: set[Support], size: int) -> dict[int, Support]:
    """For each spin of a group of two or three that shares jumps only within itself, that group."""
    links = np.array(
        [(support[0], site) for support in jump_supports for site in support] or [(0, 0)]
    )
    graph = sparse.coo_array((np.ones(len(links)), tuple(links.T)), shape=(size, size))
    labels = connected_components(graph, directed=False)[1]
    groups = (tuple(np.flatnonzero(labels == label).tolist()) for label in set(labels))
    return {k: group for group in groups if 1 < len(group) <= SCAN.largest_cluster for k in group}


def _hosts(supports: list[Support]) -> dict[Support, list[Support]]:
    """For each support, those that contain it."""
    hosts: dict[Support, list[Support]] = {support: [] for support in supports}
    for host in supports:
        for length in range(1, len(host) + 1):
            for inner in itertools.combinations(host, length):
                hosts.get(inner, []).append(host)
    return hosts


def _words(support: Support) -> list[PauliString]:
    return [
        tuple((k, letter) for k, letter in zip(support, letters, strict=True) if letter)
        for letters in itertools.product(range(4), repeat=len(support))
    ]


def in_pauli_basis(block: np.ndarray, povm: Povm) -> np.ndarray:
    spins = len(block).bit_length() // 2
    tensor = block.reshape([4] * 2 * spins)
    for change in [povm.pauli_values] * spins + [np.linalg.inv(povm.pauli_values).T] * spins:
        tensor = np.tensordot(tensor, change, (0, 0))
    matrix = tensor.reshape(block.shape)
    return np.where(np.abs(matrix) > 1e-13 * np.abs(matrix).max(), matrix, 0.0)
