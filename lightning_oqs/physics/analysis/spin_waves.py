"""The spin waves of a polarised state: how fast they oscillate, and how far they travel."""

from collections.abc import Sequence

import numpy as np

from lightning_oqs.physics.model.drives import Drive
from lightning_oqs.physics.sites.pauli import support_of


class SpinWaves:
    """Linear spin-wave theory, from the Hamiltonian terms on one or two sites and local jumps.

    A jump operator c·σ on one site adds the pumping b = 4 Re c × Im c to d⟨σ⟩/dt, and has the decay
    rate γ = 2|c|². Both are summed over the jump operators and averaged over the sites.
    """

    def __init__(self, drives: Sequence[Drive], size: int) -> None:
        pairs: dict[tuple[int, int], np.ndarray] = {}
        self._fields, self._size = np.zeros((size, 3, len(drives))), size
        self._pumping, self._decay = np.zeros((3, len(drives))), np.zeros(len(drives))
        for k, drive in enumerate(drives):
            for string, coefficient in drive.hamiltonian.items():
                if len(string) == 1:
                    self._fields[string[0][0], string[0][1] - 1, k] = coefficient.real
                elif len(string) == 2:
                    (i, v), (j, w) = string
                    couplings = pairs.setdefault((i, j), np.zeros((3, 3, len(drives))))
                    couplings[v - 1, w - 1, k] = coefficient.real
            for jump in drive.jumps:
                if len(sites := support_of(jump)) == 1:
                    axis = np.array([jump.get(((sites[0], w),), 0) for w in (1, 2, 3)])
                    self._pumping[:, k] += 4 * np.cross(axis.real, axis.imag) / size
                    self._decay[k] += 2 * np.vdot(axis, axis).real / size
        self._ends = np.array(list(pairs), dtype=int).reshape(-1, 2)
        self._couplings = np.reshape([*pairs.values()], (len(pairs), 3, 3, len(drives)))

    def bandwidth(self, weights: np.ndarray, bond_words: np.ndarray) -> float:
        """A bound on the width of the spin-wave band, for these weights of the drives.

        `bond_words` are the means of the 16 Pauli strings on a bond. They give the matrix
        C_ab = ⟨σ_i^a σ_j^b⟩, which shows order also where the mean spin is 0. The spins are taken
        to point along the leading eigenvector of C + Cᵀ, and to have the length √(Tr C).
        """
        pairs = bond_words.reshape(4, 4)[1:, 1:]
        hopping, _, shift = self._rates(weights, np.linalg.eigh(pairs + pairs.T)[1][:, -1])
        spread = hopping + np.minimum(np.abs(shift), hopping)
        return float(max(pairs.trace(), 0) ** 0.5 * spread.max())

    def free_path(self, weights: np.ndarray, span: float, start: np.ndarray | None) -> float:
        """The mean free path of a spin wave, as a number of couplings.

        The waves are those of the state s = b / γ into which the jumps alone would pump the spins.
        They are damped by the jumps, and scatter off the other waves that H creates:

            path = order · hopping / (γ / 2 + creation + 1 / span),

        with the site averages of `_rates`, and the duration `span` of the run. The order is |s|² in
        a steady state. In dynamics it is max(s · start, 0), for the initial mean spin `start`.
        """
        if not (decay := self._decay @ weights) or not (pumping := self._pumping @ weights).any():
            return 0.0
        spin = pumping / decay
        hopping, creation, _ = self._rates(weights, spin)
        order = spin @ spin if start is None else max(spin @ start, 0.0)
        return float(order * hopping.mean() / (decay / 2 + creation.mean() + 1 / span))

    def _rates(self, weights: np.ndarray, axis: np.ndarray) -> np.ndarray:
        """`[3, n]`: for spins along `axis`, three rates of a spin flip at each site.

        They are its hopping to other sites, its creation by terms that do not conserve the number
        of flips, and the shift of its frequency by the couplings along the axis.
        """
        along, first, second = np.linalg.svd(axis[None])[2]
        couplings, raising = self._couplings @ weights, first + 1j * second
        by_pair = [np.abs(couplings @ raising @ other) for other in (raising.conj(), raising)]
        by_pair.append(2 * couplings @ along @ along)
        rates = np.array(
            [np.bincount(self._ends.ravel(), r.repeat(2), self._size) for r in by_pair], dtype=float
        )
        rates[1] += 2 * np.abs(self._fields @ weights @ raising)
        return rates
