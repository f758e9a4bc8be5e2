"""The Lindblad equation for a product state, whose attractors mark a system's metastable phases."""

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

from lightning_oqs.physics.generator.bases import in_operator_basis
from lightning_oqs.physics.generator.blocks import Generator


def mean_field_evolution(generator: Generator, starts: np.ndarray, duration: float) -> np.ndarray:
    """Evolve the means `[n, letter, starts]`, with ⟨A_i B_j⟩ replaced by ⟨A_i⟩⟨B_j⟩.

    These are the means of all letters but I, padded with 0 on smaller sites. For a spin ½ they are
    its Bloch vector. The generator must be constant in time.
    """
    polynomials, (size, _, count) = _polynomials(generator), starts.shape

    def velocity(_: float, spins: np.ndarray) -> np.ndarray:
        means = np.insert(spins.reshape(starts.shape), 0, 1.0, axis=1).reshape(-1, count)
        rates = np.sum([matrix @ means[factors].prod(1) for matrix, factors in polynomials], axis=0)
        return rates.reshape(size, -1, count)[:, 1:].ravel()

    found = solve_ivp(velocity, (0, duration), starts.ravel(), t_eval=[duration], rtol=1e-4)
    return found.y.reshape(starts.shape)


def _polynomials(generator: Generator) -> list[tuple[sparse.csr_array, np.ndarray]]:
    """For the terms on 1, 2, ... spins: dm[j]/dt = Σ_k matrix[j, k] Π m[factors[k]].

    Here m[Q i + w] is the mean of the letter w on the site i, and Q is the most letters of a site.
    """
    by_length: dict[int, list[tuple[np.ndarray, ...]]] = {}
    most = max(generator.counts)
    for part in generator.parts:
        for support, block in part.items():
            letters = np.indices(generator.counts_at(support)).reshape(len(support), -1).T
            single = np.flatnonzero(np.count_nonzero(letters, axis=1) == 1)
            matrix = in_operator_basis(block, generator.povms_at(support))[single]
            (rows, columns), numbers = np.nonzero(matrix), most * np.array(support) + letters
            targets = numbers[single][letters[single] > 0]
            monomials = targets[rows], matrix[rows, columns], numbers[columns]
            by_length.setdefault(len(support), []).append(monomials)
    polynomials = []
    for found in by_length.values():
        targets, coefficients, factors = map(np.concatenate, zip(*found, strict=True))
        places, shape = (targets, np.arange(len(targets))), (most * generator.size, len(targets))
        polynomials.append((sparse.csr_array((coefficients, places), shape=shape), factors))
    return polynomials
