"""Averages an observable over the symmetries of a random family.

No single draw has these symmetries, so the network learns each site apart, and errs differently on
each. The averaged state has them exactly. So ⟨A⟩ equals the mean of ⟨A⟩ over its images, in which a
part of those errors cancels.
"""

from collections.abc import Sequence

import numpy as np

from lightning_oqs.equation import Equation
from lightning_oqs.physics.observables.quantities import Quantity
from lightning_oqs.physics.sites import strings
from lightning_oqs.physics.sites.strings import BasisString, OperatorSum
from lightning_oqs.weyl import shift_table


def symmetrised(quantities: Sequence[Quantity], equation: Equation) -> list[Quantity]:
    """Only a fixed sum of basis strings is averaged. Other quantities stay as they are."""
    images = _Images(equation)
    return [
        q._replace(parts={None: images.mean_of(q.parts[None])}) if list(q.parts) == [None] else q
        for q in quantities
    ]


class _Images:
    """The symmetries as they act on basis strings: each moves the sites, and may flip the sign."""

    def __init__(self, equation: Equation) -> None:
        permutations, flips = equation.symmetries.elements()
        largest = max(equation.generator.dimensions)
        values, self._most = equation.povm.of(largest).basis_values, largest**2
        flipped = values[shift_table(largest)[flips]]
        signs = np.sign((flipped * values).sum(1))
        # In some POVMs, and on most larger sites, a flip also mixes the letters.
        is_rotation = np.isclose(flipped, signs[:, None] * values).all((1, 2))
        self._signs = signs[is_rotation]
        self._sites = equation.order[permutations[is_rotation]][:, np.argsort(equation.order)]
        self._means: dict[BasisString, tuple[OperatorSum, float]] = {}

    def mean_of(self, operator: OperatorSum) -> OperatorSum:
        """Strings that are images of each other share their mean, up to a sign."""
        totals: dict[int, tuple[OperatorSum, complex]] = {}
        for string, coefficient in operator.items():
            if string not in self._means:
                self._add_images(string)
            mean, sign = self._means[string]
            totals[id(mean)] = mean, totals.get(id(mean), (mean, 0))[1] + sign * coefficient
        return strings.add(strings.scaled(mean, total) for mean, total in totals.values())

    def _add_images(self, string: BasisString) -> None:
        sites, letters = [site for site, _ in string], [letter for _, letter in string]
        codes = np.sort(self._most * self._sites[:, sites] + np.array(letters, dtype=int), 1)
        distinct, first, which = np.unique(codes, True, True, axis=0)
        signs = self._signs[:, letters].prod(1)
        images = [tuple(divmod(code, self._most) for code in row) for row in distinct.tolist()]
        shares = np.bincount(which.ravel(), signs) / len(signs)
        mean = strings.add([dict(zip(images, shares.tolist(), strict=True))])
        self._means |= {image: (mean, signs[k]) for image, k in zip(images, first, strict=True)}
