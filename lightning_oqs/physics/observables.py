"""Observables as sums of Pauli strings."""

import itertools
from collections.abc import Sequence
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from lightning_oqs.physics import pauli
from lightning_oqs.physics.generator import Generator
from lightning_oqs.physics.lattice import Lattice
from lightning_oqs.physics.pauli import Operator, PauliString, PauliSum
from lightning_oqs.physics.povm import Povm
from lightning_oqs.physics.system import System
from lightning_oqs.physics.terms import Sites, placements
from lightning_oqs.schema import Flag, Spec

SPINS = ("sx", "sy", "sz")


class Quantity(NamedTuple):
    """Σ_d weight_d(t) ⟨parts[d]⟩ - Σ c ⟨A⟩⟨B⟩, where d numbers a drive and None has weight 1."""

    parts: dict[int | None, PauliSum]
    products: tuple[tuple[float, PauliString, PauliString], ...] = ()


def _read_pair(value: object) -> str | None:
    word = None if value is None else pauli.read_word(value)
    if word is not None and (len(word) != 2 or set(word) - set("XYZ")):
        raise ValueError(f"{value!r} must be two of the letters X, Y and Z, such as ZZ")
    return word


class Observable(Spec):
    """Something to measure besides sx, sy and sz. Give one of `op`, `correlation` and `energy`.

    Attributes:
        name: Its column in the results.
        op: A Hermitian operator, written as in a `Term`. The mean over its placements is measured.
        sites: The placements. By default every site for one letter, every bond for two.
        each: Measure every placement apart, as `name_0`, `name_1`, ...
        correlation: Two letters AB: ⟨A_i B_j⟩ - ⟨A_i⟩⟨B_j⟩, averaged over the pairs that are
            1, 2, ... bonds apart, as `name_1`, `name_2`, ...
        energy: Measure ⟨H(t)⟩ of the whole system.
    """

    name: Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]*$")]
    op: Operator | None = None
    sites: Sites = None
    each: Flag = False
    correlation: Annotated[str | None, PlainValidator(_read_pair)] = None
    energy: Flag = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.op is not None) + (self.correlation is not None) + self.energy != 1:
            raise ValueError(f"`{self.name}` needs exactly one of op, correlation and energy")
        if self.op is None and (self.each or self.sites is not None):
            raise ValueError(f"`{self.name}` has sites or each, which go with op; remove them")
        return self

    def quantities(self, system: System, key: str) -> dict[str, Quantity]:
        if self.energy:
            return {self.name: Quantity(dict(enumerate(d.hamiltonian for d in system.drives())))}
        if self.op is None:
            return self._correlations(system.lattice, key)
        where = placements(system.lattice, len(next(iter(self.op))), self.sites, key)
        operators = [pauli.place(self.op, sites) for sites in where]
        if not all(map(pauli.is_hermitian, operators)):
            raise ValueError(
                f"{key}.op: {' + '.join(self.op)} is not Hermitian; measure its real and imaginary "
                'parts, as in {"+-": 0.5, "-+": 0.5}'
            )
        if self.each:
            return {f"{self.name}_{k}": Quantity({None: op}) for k, op in enumerate(operators)}
        return {self.name: _mean(self.op, where)}

    def _correlations(self, lattice: Lattice, key: str) -> dict[str, Quantity]:
        hops, word = lattice.hops(), str(self.correlation)
        first, second = map(pauli.LETTERS.index, word)
        quantities = {}
        for distance in range(1, int(hops[np.isfinite(hops)].max()) + 1):
            pairs = np.argwhere(hops == distance).tolist()
            products = tuple((1 / len(pairs), ((i, first),), ((j, second),)) for i, j in pairs)
            quantities[f"{self.name}_{distance}"] = Quantity(
                _mean({word: 1}, pairs).parts, products
            )
        if not quantities:
            raise ValueError(f"{key}.correlation: this lattice has no bonds; remove it")
        return quantities


def _mean(words: dict[str, complex], where: Sequence[Sequence[int]]) -> Quantity:
    return Quantity({None: pauli.add(pauli.place(words, s, 1 / len(where)) for s in where)})


def named_quantities(
    system: System, observables: Sequence[Observable], reserved: Sequence[str] = ()
) -> dict[str, Quantity]:
    """sx, sy, sz and the user's observables, by column name."""
    sites = [(site,) for site in range(system.size)]
    named = {name: _mean({name[1].upper(): 1}, sites) for name in SPINS}
    for k, observable in enumerate(observables):
        for name, quantity in observable.quantities(system, f".observables[{k}]").items():
            if name in named or name in reserved or name.endswith("_err"):
                raise ValueError(f".observables[{k}].name: `{name}` is taken; choose another")
            named[name] = quantity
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
