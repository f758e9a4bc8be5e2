"""What a user can ask to have measured."""

import itertools
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from lightning_oqs.physics.geometry.lattice import Lattice
from lightning_oqs.physics.model.system import System
from lightning_oqs.physics.model.terms import Sites, placements
from lightning_oqs.physics.observables import derived_columns, emission
from lightning_oqs.physics.observables.quantities import Pairs, Place, Quantity
from lightning_oqs.physics.sites import pauli
from lightning_oqs.physics.sites.pauli import Operator
from lightning_oqs.schema import AsPlain, Flag, Integer, Lowered, Many, Spec

SPINS = ("sx", "sy", "sz")
# Each kind of observable, and the other keys that go with it.
_KINDS = {
    "op": ("sites", "each"),
    "correlation": ("by",),
    "structure_factor": ("k", "connected"),
    **dict.fromkeys(("energy", "emission", "moments", "squeezing"), ()),
    **dict.fromkeys(("purity", "renyi2", "mutual_information", "negativity"), ()),
}


def _two_of(letters: str) -> PlainValidator:
    def read(value: object) -> str | None:
        word = None if value is None else pauli.read_word(value)
        if word is not None and (len(word) != 2 or set(word) - set(letters)):
            listed = f"{', '.join(letters[:-1])} and {letters[-1]}"
            raise ValueError(f"{value!r} must be two of the letters {listed}, such as ZZ")
        return word

    return PlainValidator(read)


class Observable(Spec):
    """Something to measure besides sx, sy and sz. Give it a name and one kind, such as `op`.

    Attributes:
        name: Its column in the results.
        op: A Hermitian operator, written as in a `Term`. The mean over its placements is measured.
        sites: The placements. By default every site for one letter, every bond for two.
        each: Measure every placement separately, as `name_0`, `name_1`, ...
        correlation: Two letters AB: ⟨A_i B_j⟩ - ⟨A_i⟩⟨B_j⟩, averaged over the pairs that are
            1, 2, ... bonds apart, as `name_1`, `name_2`, ...
        by: In place of that `distance`: each `displacement` from i to j, as `name_0`, `name_1`,
            ...; or each `pair`, as `name_i_j`.
        energy: Measure ⟨H(t)⟩ of the whole system.
        emission: Measure the photons per unit time from the whole system, Σ Γ_ij ⟨σ⁺_j σ⁻_i⟩,
            summed over the jumps whose op is a multiple of `"-"`.
        structure_factor: Two letters AB: (1/n) Σ_ij cos(k·(r_i - r_j)) Re ⟨A_i B_j⟩, with i = j
            included, as `name_0`, `name_1`, ...
        k: Its wave vectors. By default, or with `zone`, they cover the Brillouin zone.
        connected: Subtract ⟨A_i⟩⟨B_j⟩ from each term of the structure factor.
        moments: Measure ⟨J_a⟩ and ½⟨J_a J_b + J_b J_a⟩ of J = ½ Σ σ, as `name_x`, `name_xy`, ...
        squeezing: Measure Wineland's ξ² = n Var(J⊥) / |⟨J⟩|². Below 1 the spin is squeezed.
        purity: Up to six sites: Tr ρ² of their reduced state.
        renyi2: Up to six sites: -ln Tr ρ².
        mutual_information: Two groups A and B of six sites in all: S(A) + S(B) - S(AB), with von
            Neumann's entropy and the natural logarithm.
        negativity: Two sites: the negativity of their reduced state, ½ for a singlet.

    Example:
        >>> import lightning_oqs as oqs
        >>> bonds = oqs.Observable(name="zz", op="ZZ")  # the mean over all bonds
        >>> sites = oqs.Observable(name="n", op="N", each=True)  # n_0, n_1, ...
        >>> order = oqs.Observable(name="s", structure_factor="XX", k=[[0, 0], ["pi", "pi"]])
        >>> len(order.k)  # s_0 and s_1
        2
    """

    name: Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]*$")]
    op: Operator | None = None
    sites: Sites = None
    each: Flag = False
    correlation: Annotated[str | None, _two_of("XYZ")] = None
    energy: Flag = False
    emission: Flag = False
    by: Annotated[Literal["distance", "displacement", "pair"] | None, Lowered] = None
    structure_factor: Annotated[str | None, _two_of("XYZ+-N")] = None
    k: Annotated[Any, PlainValidator(derived_columns.read_wave_vectors), AsPlain] = None
    connected: Flag = False
    moments: Flag = False
    squeezing: Flag = False
    purity: Many[Integer] | None = None
    renyi2: Many[Integer] | None = None
    mutual_information: Many[Many[Integer]] | None = None
    negativity: Many[Integer] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = [key for key, value in self if value is not None and value is not False]
        if len(kinds := [key for key in given if key in _KINDS]) != 1:
            raise ValueError(f"`{self.name}` needs exactly one of {', '.join(_KINDS)}")
        for kind, keys in _KINDS.items():
            if kind not in kinds and set(keys) & set(given):
                raise ValueError(
                    f"`{self.name}` has {' or '.join(keys)}, which can only go with {kind}; "
                    f"remove {' and '.join(key for key in keys if key in given)}"
                )
        return self

    def quantities(self, system: System, key: str) -> dict[str, Quantity]:
        """Its columns, by the suffix that each adds to the name."""
        lattice = system.lattice
        if self.op is not None:
            return self._placed(self.op, lattice, key)
        if self.energy:
            return {"": Quantity(dict(enumerate(d.hamiltonian for d in system.drives())))}
        if self.emission:
            return {"": _emission(system, key)}
        if self.correlation and self.by in (None, "distance"):
            return _by_distance(self.correlation, lattice, key)
        if self.correlation:
            return derived_columns.correlation_map(self.correlation, self.by, lattice, f"{key}.by")
        if word := self.structure_factor:
            return derived_columns.structure_factor(word, self.k, self.connected, lattice, key)
        if self.moments:
            return derived_columns.moments(system.size)
        if self.squeezing:
            return {"": derived_columns.squeezing(system.size)}
        kind, sites = next((k, v) for k, v in self if k in _KINDS and isinstance(v, list))
        return {"": derived_columns.of_sites(kind, sites, lattice, f"{key}.{kind}")}

    def _placed(self, op: dict[str, complex], lattice: Lattice, key: str) -> dict[str, Quantity]:
        where = placements(lattice, pauli.word_length(op), self.sites, key)
        operators = [pauli.place(op, sites) for sites in where]
        if not all(map(pauli.is_hermitian, operators)):
            raise ValueError(
                f"{key}.op: {' + '.join(op)} is not Hermitian; measure its real and imaginary "
                'parts, as in {"+-": 0.5, "-+": 0.5}'
            )
        spectrum = None
        if len(where[0]) <= pauli.MAX_TERM_SITES:
            levels = np.linalg.eigvalsh(pauli.matrix_of(operators[0], where[0]))
            spectrum = float(levels[0]), float(levels[-1])
        if not self.each:
            return {"": _mean(op, where)._replace(spectrum=spectrum)}
        places = [Place("placement", list(sites)) for sites in where]
        if len(where[0]) == 1:
            points = lattice.coordinates().tolist()
            places = [Place("site", points[site], site) for (site,) in where]
        return {
            f"_{k}": Quantity({None: operator}, spectrum=spectrum, place=place)
            for k, (operator, place) in enumerate(zip(operators, places, strict=True))
        }


def _by_distance(word: str, lattice: Lattice, key: str) -> dict[str, Quantity]:
    hops = lattice.hops()
    first, second = map(pauli.LETTERS.index, word)
    quantities = {
        f"_{distance}": Quantity(
            {},
            Pairs((first, second), np.argwhere(hops == distance)),
            spectrum=(-1.0, 1.0),
            place=Place("distance", [distance]),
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
        unit=1.0,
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
        for ending, quantity in observable.quantities(system, f".observables[{k}]").items():
            name = observable.name + ending
            if name in named or name in reserved or name.endswith("_err"):
                raise ValueError(f".observables[{k}].name: `{name}` is taken; choose another")
            named[name] = quantity._replace(family=observable.name + quantity.family)
    return named


def bond_words(bonds: Sequence[Sequence[int]]) -> list[Quantity]:
    """The 16 Pauli strings of two spins, II, IX, ... ZZ, each averaged over these bonds."""
    words = ["".join(letters) for letters in itertools.product(pauli.LETTERS, repeat=2)]
    return [_mean({word: 1}, bonds) for word in words]
