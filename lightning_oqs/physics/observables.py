"""Observables as sums of Pauli strings."""

import itertools
from collections.abc import Sequence
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from lightning_oqs.physics import emission, pauli
from lightning_oqs.physics.generator import Generator
from lightning_oqs.physics.lattice import Lattice
from lightning_oqs.physics.pauli import Operator, PauliSum
from lightning_oqs.physics.povm import Povm
from lightning_oqs.physics.system import System
from lightning_oqs.physics.terms import Sites, placements
from lightning_oqs.schema import Flag, Spec

SPINS = ("sx", "sy", "sz")


class Pairs(NamedTuple):
    """The mean of ⟨A_i B_j⟩ - ⟨A_i⟩⟨B_j⟩ over the rows (i, j) of `sites`. A and B count from 1."""

    letters: tuple[int, int]
    sites: np.ndarray


class Quantity(NamedTuple):
    """Σ_d weight_d(t) ⟨parts[d]⟩, where d numbers a drive and None has weight 1; or a correlation.

    Attributes:
        family: Quantities of one family are alike, and have errors of a like size.
        spectrum: Its least and largest value, where these are known.
        ceilings: If no part can be negative, the largest value that each can have.
    """

    parts: dict[int | None, PauliSum]
    pairs: Pairs | None = None
    family: str = ""
    spectrum: tuple[float, float] | None = None
    ceilings: dict[int, float] | None = None

    @property
    def scale(self) -> float:
        """The sum of its Pauli coefficients, or half of its range if it has `ceilings`."""
        if self.ceilings is not None:
            return sum(self.ceilings.values()) / 2
        sizes = (abs(c) for part in self.parts.values() for c in part.values())
        return 1.0 if self.pairs else sum(sizes)

    @property
    def terms(self) -> int:
        """How many Pauli strings or pairs of spins it averages over."""
        return len(self.pairs.sites) if self.pairs else sum(map(len, self.parts.values()))

    def limits(self, weights: np.ndarray) -> tuple[float, float]:
        """No state has a value outside these."""
        if self.spectrum:
            return self.spectrum
        if self.ceilings is not None:
            return 0.0, sum(weights[drive] * top for drive, top in self.ceilings.items())
        centre = radius = 0.0
        for drive, part in self.parts.items():
            weight = 1.0 if drive is None else weights[drive]
            centre += weight * part.get((), 0).real
            radius += abs(weight) * sum(abs(c) for string, c in part.items() if string)
        return centre - radius, centre + radius


def _read_pair(value: object) -> str | None:
    word = None if value is None else pauli.read_word(value)
    if word is not None and (len(word) != 2 or set(word) - set("XYZ")):
        raise ValueError(f"{value!r} must be two of the letters X, Y and Z, such as ZZ")
    return word


class Observable(Spec):
    """Something to measure besides sx, sy and sz.

    Give one of `op`, `correlation`, `energy` and `emission`.

    Attributes:
        name: Its column in the results.
        op: A Hermitian operator, written as in a `Term`. The mean over its placements is measured.
        sites: The placements. By default every site for one letter, every bond for two.
        each: Measure every placement apart, as `name_0`, `name_1`, ...
        correlation: Two letters AB: ⟨A_i B_j⟩ - ⟨A_i⟩⟨B_j⟩, averaged over the pairs that are
            1, 2, ... bonds apart, as `name_1`, `name_2`, ...
        energy: Measure ⟨H(t)⟩ of the whole system.
        emission: Measure the photons per unit time from the whole system, Σ Γ_ij ⟨σ⁺_j σ⁻_i⟩,
            summed over the jumps whose op is a multiple of `"-"`.
    """

    name: Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]*$")]
    op: Operator | None = None
    sites: Sites = None
    each: Flag = False
    correlation: Annotated[str | None, PlainValidator(_read_pair)] = None
    energy: Flag = False
    emission: Flag = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.op is not None) + (
            self.correlation is not None
        ) + self.energy + self.emission != 1:
            raise ValueError(
                f"`{self.name}` needs exactly one of op, correlation, energy and emission"
            )
        if self.op is None and (self.each or self.sites is not None):
            raise ValueError(f"`{self.name}` has sites or each, which go with op; remove them")
        return self

    def quantities(self, system: System, key: str) -> dict[str, Quantity]:
        if self.energy:
            return {self.name: Quantity(dict(enumerate(d.hamiltonian for d in system.drives())))}
        if self.emission:
            return {self.name: _emission(system, key)}
        if self.op is None:
            return self._correlations(system.lattice, key)
        where = placements(system.lattice, len(next(iter(self.op))), self.sites, key)
        operators = [pauli.place(self.op, sites) for sites in where]
        if not all(map(pauli.is_hermitian, operators)):
            raise ValueError(
                f"{key}.op: {' + '.join(self.op)} is not Hermitian; measure its real and imaginary "
                'parts, as in {"+-": 0.5, "-+": 0.5}'
            )
        spectrum = None
        if len(where[0]) <= pauli.MAX_TERM_SITES:
            levels = np.linalg.eigvalsh(pauli.matrix_of(operators[0], where[0]))
            spectrum = float(levels[0]), float(levels[-1])
        if self.each:
            return {
                f"{self.name}_{k}": Quantity({None: operator}, spectrum=spectrum)
                for k, operator in enumerate(operators)
            }
        return {self.name: _mean(self.op, where)._replace(spectrum=spectrum)}

    def _correlations(self, lattice: Lattice, key: str) -> dict[str, Quantity]:
        hops = lattice.hops()
        first, second = map(pauli.LETTERS.index, str(self.correlation))
        quantities = {
            f"{self.name}_{distance}": Quantity(
                {}, Pairs((first, second), np.argwhere(hops == distance)), spectrum=(-1.0, 1.0)
            )
            for distance in range(1, int(hops[np.isfinite(hops)].max()) + 1)
        }
        if not quantities:
            raise ValueError(f"{key}.correlation: this lattice has no bonds; remove it")
        return quantities


def _emission(system: System, key: str) -> Quantity:
    if not any(emission.lowers(jump.op) for jump in system.jumps):
        raise ValueError(
            f'{key}.emission: no jump has the op "-" or a multiple of it, so nothing is emitted; '
            "add such a jump, or remove the observable"
        )
    matrices = (emission.decay_rates(drive, system.size) for drive in system.drives())
    rates = {drive: matrix for drive, matrix in enumerate(matrices) if matrix is not None}
    return Quantity(
        {drive: emission.operator(matrix) for drive, matrix in rates.items()},
        ceilings={drive: emission.ceiling(matrix) for drive, matrix in rates.items()},
    )


def _mean(words: dict[str, complex], where: Sequence[Sequence[int]]) -> Quantity:
    return Quantity({None: pauli.add(pauli.place(words, s, 1 / len(where)) for s in where)})


def named_quantities(
    system: System, observables: Sequence[Observable], reserved: Sequence[str] = ()
) -> dict[str, Quantity]:
    """sx, sy, sz and the user's observables, by column name."""
    sites = [(site,) for site in range(system.size)]
    named = {
        name: _mean({name[1].upper(): 1}, sites)._replace(spectrum=(-1.0, 1.0)) for name in SPINS
    }
    for k, observable in enumerate(observables):
        for name, quantity in observable.quantities(system, f".observables[{k}]").items():
            if name in named or name in reserved or name.endswith("_err"):
                raise ValueError(f".observables[{k}].name: `{name}` is taken; choose another")
            named[name] = quantity._replace(family=observable.name)
    return named


def bond_words(lattice: Lattice) -> list[Quantity]:
    """The 16 Pauli words of two spins, II, IX, ... ZZ, each averaged over the bonds."""
    words = ["".join(letters) for letters in itertools.product(pauli.LETTERS, repeat=2)]
    return [_mean({word: 1}, lattice.pairs()) for word in words]


def spin_velocities(generator: Generator, povm: Povm, order: Sequence[int]) -> list[Quantity]:
    """For each drive at weight 1, its part of d sx/dt, d sy/dt and d sz/dt."""
    to_pauli = np.linalg.inv(povm.pauli_values)
    quantities = []
    for blocks, values in itertools.product(generator.parts, povm.pauli_values.T[1:]):
        terms: list[PauliSum] = []
        for support, block in blocks.items():
            outcomes = np.indices([4] * len(support))
            change = (values[outcomes].sum(0).ravel() @ block).reshape(outcomes.shape[1:])
            for _ in support:
                change = np.tensordot(change, to_pauli, (0, 1))
            for word in np.argwhere(np.abs(change) > 1e-12 * np.abs(block).max()).tolist():
                string = sorted((order[k], w) for k, w in zip(support, word, strict=True) if w)
                terms.append({tuple(string): change[tuple(word)] / generator.size})
        quantities.append(Quantity({None: pauli.add(terms)}))
    return quantities


def velocity_sizes(velocities: Sequence[Quantity], size: int) -> np.ndarray:
    """`[2, drives, 3]`: how fast each drive damps sx, sy and sz, and mixes them with the rest."""
    sizes = np.zeros((2, len(velocities)))
    for k, velocity in enumerate(velocities):
        for string, coefficient in velocity.parts[None].items():
            if [w for _, w in string] == [1 + k % 3]:
                sizes[0, k] -= coefficient.real
            elif string:
                sizes[1, k] += size * abs(coefficient) ** 2
    return np.stack([sizes[0].clip(min=0), np.sqrt(sizes[1])]).reshape(2, -1, 3)
