"""Finds the POVM in which the Lindblad equation amplifies the noise of a fit least.

If the POVM's vectors have the components ±v_x, ±v_y and ±v_z, a Pauli string P enters p with the
factor v_P, the product of these over its letters. A fit leaves about the same noise in each v_P⟨P⟩,
and L carries it from Q to P with the element v_P L_PQ / v_Q. The sum of the squares of these
elements is least where L is closest to a normal matrix, which amplifies nothing.
"""

from collections import Counter
from functools import reduce

import numpy as np
from scipy.optimize import minimize

from lightning_oqs.physics.generator.bases import in_operator_basis
from lightning_oqs.physics.generator.blocks import Generator
from lightning_oqs.physics.sites.povm import REGULAR, Stretch


def balanced_stretch(
    generator: Generator, weights: np.ndarray, readout: float, least: float
) -> Stretch:
    """The s = √3 v that minimises Σ (v_P L_PQ / v_Q)² · (Σ 1/v²)^`readout`, with Σ v² = 1.

    The second factor stands for the noise of reading a spin. No entry of s is below `least`.
    """
    squares = _squared_elements(generator, weights)
    if not any(one.any() for one in squares.values()):
        return REGULAR

    def cost(s_squared: np.ndarray) -> float:
        letters = np.r_[1, s_squared / 3]
        strings = {spins: reduce(np.kron, [letters] * spins) for spins in squares}
        norm = sum(v @ squares[spins] @ (1 / v) for spins, v in strings.items())
        return float(np.log(norm) + readout * np.log((1 / s_squared).sum()))

    pure = {"type": "eq", "fun": lambda s_squared: s_squared.sum() - 3}
    found = minimize(cost, np.ones(3), bounds=[(least**2, 3)] * 3, constraints=pure, tol=1e-10)
    # Ranks on different processors must agree, so the result is rounded.
    rounded = np.sqrt(found.x).round(2)
    x, y, z = (rounded / np.sqrt(np.square(rounded).mean())).round(12).tolist()
    return x, y, z


def _squared_elements(generator: Generator, weights: np.ndarray) -> dict[int, np.ndarray]:
    """For each number of spins, L_PQ² summed over such blocks and divided by their size."""
    squares: dict[int, np.ndarray] = {}
    for weight, part in zip(weights, generator.parts, strict=True):
        counts = Counter(map(id, part.values()))  # Equal terms share one array.
        for support, block in part.items():
            if count := counts.pop(id(block), 0):
                matrix = in_operator_basis(block, generator.povms_at(support))
                own = np.square(weight * matrix) * count / len(block)
                squares[len(support)] = squares.get(len(support), 0) + own
    return squares
