"""The symmetries of a system, found by testing each candidate on the blocks of its generator."""

import math
from collections.abc import Iterator

import numpy as np
import torch

from lightning_oqs.physics.generator.blocks import Generator, Support
from lightning_oqs.physics.geometry.lattice import Lattice
from lightning_oqs.weyl import shift_table

_TOLERANCE = 1e-9  # of a tensor's largest entry
_DRAWS_FOR_PARITY = 64


class SymmetryTest:
    """Decides whether a ↦ a[permutation] + flip leaves L and the `others` unchanged.

    A flip shifts the outcomes of every site alike, so it needs sites of one dimension. For the cube
    POVM it is a rotation by π about the x, y or z axis, and on a larger site a displacement, such
    as a phase exp(2πin/d). Each of the `others` holds tensors by their support, such as the factors
    of the initial state or the maps of a layer of operations.

    In a family the draws move with the sites. With a flip, random parameters may also be reversed,
    z ↦ -z, as a field of mean zero is when the spins are turned over.

    Equal tensors share a number, so that each comparison of arrays is made only once. Most
    candidates are rejected before that, because a symmetry must preserve Σ max|tensor| over the
    tensors on each spin.
    """

    def __init__(self, generator: Generator, *others: dict[Support, np.ndarray]) -> None:
        self._family, self._order = generator.family, np.array(generator.order)
        self._tensors: list[np.ndarray] = []
        self._counts = np.array(generator.counts)
        self.flips = generator.counts[0] if len(set(generator.counts)) == 1 else 1
        numbers: dict[object, int] = {}
        self._parts: list[dict[Support, int]] = []
        terms = generator.parts_by_term()
        self._reversals = [
            (signs, [*parities[list(terms)].tolist(), *[1] * len(others)])
            for signs, parities in _parities(generator)
        ]
        for part in [*terms.values(), *others]:
            self._parts.append({})
            for support, block in part.items():
                counts = generator.counts_at(support)
                number = numbers.setdefault((counts, block.tobytes()), len(numbers))
                if number == len(self._tensors):
                    is_matrix = block.size > math.prod(counts)
                    self._tensors.append(block.reshape(counts * (1 + is_matrix)))
                self._parts[-1][support] = number
        self._known: dict[tuple[int, int, Support, int, int], bool] = {}
        largest = [np.abs(tensor).max() for tensor in self._tensors]
        self._sums = np.zeros((len(self._parts), generator.size))
        for sums, numbered in zip(self._sums, self._parts, strict=True):
            for support, number in numbered.items():
                sums[list(support)] += largest[number]

    def __call__(self, permutation: np.ndarray, flip: int = 0) -> bool:
        return self.reversal(permutation, flip) is not None

    def reversal(self, permutation: np.ndarray, flip: int) -> np.ndarray | None:
        """The signs on the variables with which this is a symmetry, or None if it is none."""
        if (np.abs(self._sums[:, permutation] - self._sums) > 2 * _TOLERANCE * self._sums).any():
            return None
        if (self._counts[permutation] != self._counts).any():
            return None
        for signs, parities in self._reversals[: None if flip else 1]:
            if self._maps_parts(permutation.tolist(), flip, parities):
                return None if self.of_variables(permutation) is None else signs
        return None

    def of_variables(self, permutation: np.ndarray) -> list[int] | None:
        """The same permutation on the variables of a family. None if one of them has no image."""
        return self._family.permuted(self._order[permutation][np.argsort(self._order)])

    def _maps_parts(self, image: list[int], flip: int, signs: list[int]) -> bool:
        """Whether each part becomes itself, times its sign."""
        for part, sign in zip(self._parts, signs, strict=True):
            for support, number in part.items():
                moved = [image[k] for k in support]
                target = tuple(sorted(moved))
                if target not in part:
                    return False
                key = (number, part[target], tuple(map(moved.index, target)), flip, sign)
                if key not in self._known:
                    self._known[key] = self._same(*key)
                if not self._known[key]:
                    return False
        return True

    def _same(self, source: int, target: int, axes: Support, flip: int, sign: int) -> bool:
        tensor = self._tensors[source]
        tensor = tensor.transpose([k + o for o in range(0, tensor.ndim, len(axes)) for k in axes])
        if flip:
            tensor = tensor[np.ix_(*[shift_table(math.isqrt(len(tensor)))[flip]] * tensor.ndim)]
        difference = np.abs(sign * tensor - self._tensors[target]).max()
        return bool(difference <= _TOLERANCE * np.abs(tensor).max())


def _parities(generator: Generator) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The reversals under which each drive's weight x becomes ±x, with that sign for each drive."""
    shape = _DRAWS_FOR_PARITY, len(generator.family.variables)
    draws = torch.tensor(np.random.default_rng(0).uniform(-1, 1, shape))
    weights = generator.varying_weights(draws).numpy()
    for signs in generator.family.reversals():
        reversed_weights = generator.varying_weights(draws * torch.tensor(signs)).numpy()
        parities = np.where((reversed_weights * weights).sum(1) < 0, -1, 1)
        if np.allclose(reversed_weights, parities[:, None] * weights, rtol=0, atol=_TOLERANCE):
            yield signs, parities


def exchange_classes(test: SymmetryTest, strengths: np.ndarray) -> np.ndarray:
    """For each spin, the first spin such that exchanging just these two is a symmetry.

    `strengths` is the `[n, n]` matrix of couplings, which rules out most candidates cheaply. Two
    exchangeable spins are coupled equally to every third one. So a candidate must be either the
    spin's most strongly coupled partner, or coupled to that partner as strongly as the spin is.
    """
    size = len(strengths)
    classes = np.arange(size)
    for spin in range(size):
        firsts, partner = np.unique(classes[:spin]), strengths[spin].argmax()
        is_alike = np.isclose(strengths[spin, partner], strengths[firsts, partner], atol=0)
        for first in firsts[is_alike | (firsts == partner)]:
            swap = np.arange(size)
            swap[[first, spin]] = spin, first
            if np.allclose(strengths[spin, swap], strengths[first], atol=0) and test(swap):
                classes[spin] = first
                break
    return classes


class Symmetries:
    """Which products of a point-group element, a translation and a flip are symmetries.

    If every translation is a symmetry, the result is the same for each, so only one is tried.

    Attributes:
        found: `[point group, translations, flips]`, true for each symmetry.
    """

    def __init__(self, test: SymmetryTest, lattice: Lattice, order: np.ndarray) -> None:
        position = np.argsort(order)
        self._point_group = position[np.array(lattice.turns())[:, order]]
        self._translations = position[np.array(lattice.translations())[:, order]]
        self._periodic = all(lattice.closed)
        units = [position[unit[order]] for unit in lattice.unit_translations()]
        tried = self._translations[:1] if all(map(test, units)) else self._translations
        found = [
            [[test(element[shift], flip) for flip in range(test.flips)] for shift in tried]
            for element in self._point_group
        ]
        shape = len(found), len(self._translations), test.flips
        self.found = np.broadcast_to(found, shape).copy()

    @property
    def uniform(self) -> bool:
        """Whether all axes are periodic and every translation is a symmetry."""
        return self._periodic and bool(self.found[0, :, 0].all())

    @property
    def has_translation(self) -> bool:
        """Whether some translation is a symmetry, alone or with a flip."""
        return bool(self.found[0, 1:].any())

    def elements(self, move_sites: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The distinct permutations `[count, n]` of positions, and the flip that goes with each."""
        element, shift, flip = np.nonzero(self.found if move_sites else self.found[:1, :1])
        permutations = np.take_along_axis(self._point_group[element], self._translations[shift], 1)
        distinct = np.unique(np.c_[permutations, flip], axis=0)
        return distinct[:, :-1], distinct[:, -1]
