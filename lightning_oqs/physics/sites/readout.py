"""A projective measurement of each site, and the path that deforms a POVM into it.

A site of d levels has d results b, and d² outcomes a. Each result is given d of the outcomes. The
matrix F(a, a′) = ⟨b(a)| N^a′ |b(a)⟩ / d then turns the probabilities of the POVM into those of the
measurement, spread evenly over the outcomes of each result. Every T(s) = (1 - s) + s F with
0 ≤ s ≤ 1 is a mixture of two measurements, so T(s) ⊗ … ⊗ T(s) p is a probability distribution.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment

from lightning_oqs.physics.sites.basis import coefficients_of
from lightning_oqs.physics.sites.site import Site


def eigenstates(site: Site, basis: str) -> np.ndarray:
    """`[result, level]`: the state of each result 0, 1, ….

    For a spin the result is m + s along the axis `basis`, so up is 1 for a spin ½. For any other
    site it is the number of the level.
    """
    if site.spin:
        return np.linalg.eigh(site.operator(f"S{basis.lower()}"))[1].T
    if basis != "Z":
        raise ValueError(f"{basis} is an axis of a spin, and the system has {site}; use Z")
    return np.eye(site.dimension)


class SiteReadout:
    """The measurement of one site in these `eigenstates`.

    Args:
        kets: The eigenstates.
        basis_values: `[outcome, letter]`, Tr(σ N^a) in the laboratory.

    Attributes:
        projectors: `[result, outcome]`, ⟨b| N^a |b⟩.
        results: For each outcome, the result that it stands for at s = 1.
    """

    def __init__(self, kets: np.ndarray, basis_values: np.ndarray) -> None:
        letters = [coefficients_of(np.outer(ket, ket.conj())).real for ket in kets]
        self.projectors, d = letters @ basis_values.T, len(kets)
        # After rounding, sites that are images of each other break a tie alike.
        fit = self.projectors.round(6).repeat(d, 0)
        self.results = linear_sum_assignment(fit.T, maximize=True)[1] // d

    @property
    def amplification(self) -> float:
        """The largest eigenvalue λ of F, which is √3 for the cube POVM."""
        return float(np.abs(np.linalg.eigvals(self.between(0, 1))).max())

    def between(self, start: float, end: float) -> np.ndarray:
        """T(`end`) T(`start`)⁻¹."""
        final = self.projectors[self.results] / len(self.projectors)
        early, late = ((1 - s) * np.eye(len(final)) + s * final for s in (start, end))
        return np.linalg.solve(early.T, late.T).T
