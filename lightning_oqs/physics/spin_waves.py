"""How fast the spin waves of a polarised state oscillate."""

from collections.abc import Sequence

import numpy as np

from lightning_oqs.physics.drives import Drive


class SpinWaves:
    """Linear spin-wave theory about the local order, from the two-site terms of H."""

    def __init__(self, drives: Sequence[Drive], size: int) -> None:
        pairs: dict[tuple[int, int], np.ndarray] = {}
        for k, drive in enumerate(drives):
            for string, coefficient in drive.hamiltonian.items():
                if len(string) == 2:
                    (i, v), (j, w) = string
                    couplings = pairs.setdefault((i, j), np.zeros((3, 3, len(drives))))
                    couplings[v - 1, w - 1, k] = coefficient.real
        self._ends = np.array(list(pairs), dtype=int).reshape(-1, 2)
        self._couplings, self._size = np.reshape([*pairs.values()], (-1, 3, 3, len(drives))), size

    def bandwidth(self, weights: np.ndarray, bond_words: np.ndarray) -> float:
        """A bound on the spread of their frequencies, for these weights of the drives.

        The 16 Pauli words of a bond show the order, also where the mean spin hides it.
        """
        pairs = bond_words.reshape(4, 4)[1:, 1:]
        length, (first, second, along) = (
            max(pairs.trace(), 0) ** 0.5,
            np.linalg.eigh(pairs + pairs.T)[1].T,
        )
        couplings, raising = length * self._couplings @ weights, first + 1j * second
        hopping, shift = (
            np.bincount(self._ends.ravel(), per_pair.repeat(2), self._size)
            for per_pair in (
                np.abs(couplings @ raising @ raising.conj()),
                couplings @ along @ along,
            )
        )
        return float((hopping + np.minimum(2 * np.abs(shift), hopping)).max())
