"""The equation of motion of a linear observable, d⟨A⟩/dt = ⟨L†A⟩, as a sum of basis strings."""

from collections import defaultdict
from collections.abc import Sequence
from functools import reduce

import numpy as np

from lightning_oqs.physics.generator.bases import along_axes
from lightning_oqs.physics.generator.blocks import Generator, Support
from lightning_oqs.physics.observables.quantities import Quantity
from lightning_oqs.physics.sites.strings import OperatorSum

# One letter, counted from I = 0, for each site of a block.
Word = tuple[int, ...]


class EquationsOfMotion:
    """Applies L† to observables. `order` is the site of each of the generator's spins."""

    def __init__(self, generator: Generator, order: Sequence[int]) -> None:
        self._generator, self._order = generator, order
        self._known: dict[tuple[int, Word], list[tuple[Word, float]]] = {}
        # For each site, the drive and the support of each block that acts on it.
        self._blocks_at: dict[int, list[tuple[int, Support]]] = defaultdict(list)
        for drive, blocks in enumerate(generator.parts):
            for support in blocks:
                for position in support:
                    self._blocks_at[order[position]].append((drive, support))

    def cost(self, quantity: Quantity) -> int:
        """The number of pairs of a string and a block that `velocity` has to evaluate, at most."""
        strings = (string for part in quantity.parts.values() for string in part)
        return sum(len(self._blocks_at[site]) for string in strings for site, _ in string)

    def applies_to(self, quantity: Quantity) -> bool:
        """Whether it is linear in the state, with the same coefficients for all t and members."""
        drives = self._generator.drives
        parts = [drive for drive, part in quantity.parts.items() if part]
        own = [drives[number] for number in parts if number is not None]
        return bool(parts) and not any(d.envelope is not None or d.variation for d in own)

    def velocity(self, quantity: Quantity) -> Quantity:
        """L†A, with one part for each drive."""
        sums: dict[int | None, OperatorSum] = defaultdict(lambda: defaultdict(complex))
        for part in quantity.parts.values():
            for string, coefficient in part.items():
                letters = dict(string)
                touching = (block for site in letters for block in self._blocks_at[site])
                for drive, support in dict.fromkeys(touching):
                    sites = [self._order[position] for position in support]
                    others = [(site, w) for site, w in string if site not in sites]
                    word = tuple(letters.get(site, 0) for site in sites)
                    for image, factor in self._images(drive, support, word):
                        placed = [(site, w) for site, w in zip(sites, image, strict=True) if w]
                        sums[drive][tuple(sorted(others + placed))] += coefficient * factor
        return Quantity({drive: dict(part) for drive, part in sums.items()})

    def by_drive(self, quantities: Sequence[Quantity]) -> list[Quantity]:
        """For each drive at weight 1, its part of the velocity of each of the quantities.

        In a family that includes the weight x of each member.
        """
        velocities = [self.velocity(quantity) for quantity in quantities]
        return [
            Quantity({drive: velocity.parts.get(drive, {})}, has_envelopes=False)
            for drive in range(len(self._generator.drives))
            for velocity in velocities
        ]

    def _images(self, drive: int, support: Support, word: Word) -> list[tuple[Word, float]]:
        """L†(word) for one block, as basis strings on its spins with their coefficients.

        Equal blocks are one array, so the results are cached by the identity of the block.
        """
        block = self._generator.parts[drive][support]
        if (key := (id(block), word)) not in self._known:
            each = [povm.basis_values for povm in self._generator.povms_at(support)]
            values = reduce(np.kron, (own[:, w] for own, w in zip(each, word, strict=True)))
            change = along_axes((values @ block)[None], [np.linalg.inv(own).T for own in each])
            change = change.reshape([*map(len, each)])
            found = np.argwhere(np.abs(change) > 1e-12 * np.abs(block).max()).tolist()
            self._known[key] = [(image, change[image]) for image in map(tuple, found)]
        return self._known[key]


def velocity_sizes(velocities: Sequence[Quantity], columns: Sequence[Quantity]) -> np.ndarray:
    """`[2, drives, columns]`: how fast each drive damps a column, and couples it to other means.

    `velocities` are `by_drive` of the `columns`. Write a column as Σ a_P ⟨P⟩ over basis strings P
    other than the identity, and the drive's part of its velocity as Σ c_P ⟨P⟩. The damping is
    -Σ a_P c_P / Σ a_P², or 0 if that is negative. The coupling is √(Σ c_P² / Σ a_P²), over the
    strings P that the column lacks.
    """
    sizes = np.zeros((2, len(velocities)))
    owns = [{s: a.real for s, a in column.parts[None].items() if s} for column in columns]
    for k, velocity in enumerate(velocities):
        drive, number = divmod(k, len(columns))
        own = owns[number]
        for string, coefficient in velocity.parts[drive].items():
            if string in own:
                sizes[0, k] -= own[string] * coefficient.real
            elif string:
                sizes[1, k] += abs(coefficient) ** 2
        sizes[:, k] /= sum(a * a for a in own.values())
    return np.stack([sizes[0].clip(min=0), np.sqrt(sizes[1])]).reshape(2, -1, len(columns))
