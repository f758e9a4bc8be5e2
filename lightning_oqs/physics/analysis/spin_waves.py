"""The spin waves of a polarised state: how fast they oscillate."""

from collections.abc import Sequence

import numpy as np

from lightning_oqs.physics.model.drives import Drive


class SpinWaves:
    """Linear spin-wave theory, from the Hamiltonian terms on two sites of two levels each."""

    def __init__(self, drives: Sequence[Drive], size: int) -> None:
        pairs: dict[tuple[int, int], np.ndarray] = {}
        self._size = size
        for k, drive in enumerate(drives):
            for string, coefficient in drive.hamiltonian.items():
                if len(string) == 2:
                    (i, v), (j, w) = string
                    couplings = pairs.setdefault((i, j), np.zeros((3, 3, len(drives))))
                    couplings[v - 1, w - 1, k] = coefficient.real
        self._ends = np.array(list(pairs), dtype=int).reshape(-1, 2)
        self._couplings = np.reshape([*pairs.values()], (len(pairs), 3, 3, len(drives)))

    def bandwidth(self, weights: np.ndarray, bond_words: np.ndarray) -> float:
        """A bound on the width of the spin-wave band, for these weights of the drives.

        `bond_words` are the means of the 16 Pauli strings on a bond. They give the matrix
        C_ab = ⟨σ_i^a σ_j^b⟩, which shows order also where the mean spin is 0. The spins are taken
        to point along the leading eigenvector of C + Cᵀ, and to have the length √(Tr C).
        """
        pairs = bond_words.reshape(4, 4)[1:, 1:]
        hopping, shift = self._rates(weights, np.linalg.eigh(pairs + pairs.T)[1][:, -1])
        spread = hopping + np.minimum(np.abs(shift), hopping)
        return float(max(pairs.trace(), 0) ** 0.5 * spread.max())

    def _rates(self, weights: np.ndarray, axis: np.ndarray) -> np.ndarray:
        """`[2, n]`: for spins along `axis`, two rates of a spin flip at each site.

        They are its hopping to other sites, and the shift of its frequency by the couplings along
        the axis.
        """
        along, first, second = np.linalg.svd(axis[None])[2]
        couplings, raising = self._couplings @ weights, first + 1j * second
        by_pair = np.abs(couplings @ raising @ raising.conj()), 2 * couplings @ along @ along
        return np.array(
            [np.bincount(self._ends.ravel(), r.repeat(2), self._size) for r in by_pair], dtype=float
        )
