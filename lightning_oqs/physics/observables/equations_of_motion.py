"""The equation of motion of a linear observable, d⟨A⟩/dt = ⟨L†A⟩, as a sum of Pauli strings."""

from collections import defaultdict
from collections.abc import Sequence
from functools import reduce

import numpy as np

from lightning_oqs.physics.generator.blocks import Generator, Support
from lightning_oqs.physics.observables.quantities import Quantity
from lightning_oqs.physics.sites.pauli import PauliSum

# One Pauli letter, counted from I = 0, for each spin of a block.
Word = tuple[int, ...]


class EquationsOfMotion:
    """Applies L† to observables. `order` is the site of each of the generator's spins."""

    def __init__(self, generator: Generator, order: Sequence[int]) -> None:
        self._generator, self._order = generator, order
        self._to_pauli = np.linalg.inv(generator.povm.pauli_values)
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
        sums: dict[int | None, PauliSum] = defaultdict(lambda: defaultdict(complex))
        for part in quantity.parts.values():
            for string, coefficient in part.items():
                letters = dict(string)
                touching = (block for site in letters for block in self._blocks_at[site])
                for drive, support in dict.fromkeys(touching):
                    sites = [self._order[position] for position in support]
                    others = [(site, w) for site, w in string if site not in sites]
                    word = tuple(letters.get(site, 0) for site in sites)
                    for image, factor in self._images(self._generator.parts[drive][support], word):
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

    def _images(self, block: np.ndarray, word: Word) -> list[tuple[Word, float]]:
        """L†(word) for one block, as Pauli strings on its spins with their coefficients.

        Equal blocks are one array, so the results are cached by the identity of the block.
        """
        if (key := (id(block), word)) not in self._known:
            values = reduce(np.kron, self._generator.povm.pauli_values.T[list(word)])
            change = (values @ block).reshape([4] * len(word))
            for _ in word:
                change = np.tensordot(change, self._to_pauli, (0, 1))
            found = np.argwhere(np.abs(change) > 1e-12 * np.abs(block).max()).tolist()
            self._known[key] = [(image, change[image]) for image in map(tuple, found)]
        return self._known[key]


def velocity_sizes(velocities: Sequence[Quantity], size: int) -> np.ndarray:
    """`[2, drives, 3]`: how fast each drive damps sx, sy and sz, and couples them to other means.

    Write the drive's part of d⟨s_a⟩/dt as Σ c_P ⟨P⟩ over Pauli strings P. The damping is -Σ c_P
    over the strings σ_i^a, or 0 if that is negative. The coupling is √(n Σ |c_P|²) over all other
    strings except the identity.
    """
    sizes = np.zeros((2, len(velocities)))
    for k, velocity in enumerate(velocities):
        for string, coefficient in velocity.parts[k // 3].items():
            if [w for _, w in string] == [1 + k % 3]:
                sizes[0, k] -= coefficient.real
            elif string:
                sizes[1, k] += size * abs(coefficient) ** 2
    return np.stack([sizes[0].clip(min=0), np.sqrt(sizes[1])]).reshape(2, -1, 3)
