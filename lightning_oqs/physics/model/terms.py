"""Hamiltonian terms and jump operators, and where they act on a lattice.

A placement of an operator is a list of the sites that it acts on, one for each of its names. For
example, "ZZ" has by default one placement for each bond.
"""

import itertools
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, PlainValidator, ValidationInfo, model_validator

from lightning_oqs.physics.geometry.lattice import Lattice, read_placements
from lightning_oqs.physics.model.envelopes import OptionalEnvelope
from lightning_oqs.physics.model.parameters import or_formula
from lightning_oqs.physics.model.shared_jumps import RateMatrix, SharedJump
from lightning_oqs.physics.sites.space import Space
from lightning_oqs.physics.sites.strings import OperatorSum, scaled
from lightning_oqs.physics.sites.words import (
    MAX_TERM_SITES,
    MatrixWords,
    Operator,
    Words,
    word_length,
)
from lightning_oqs.schema import (
    LARGEST_NUMBER,
    ROUND_OFF,
    AsPlain,
    Flag,
    Integer,
    Real,
    Spec,
    as_many,
    brief,
    one_or_many,
    to_complex,
    to_direction,
    to_list,
    to_real,
)

MAX_PLACEMENTS = 20_000


def _read_sites(value: Any, info: ValidationInfo) -> Any:
    return read_placements(value, word_length(info.data.get("op") or ["I"]))


def _read_rates(value: Any) -> Any:
    """A negative or imaginary part that is only round-off counts as 0."""
    value = to_list(value)
    listed = list(map(or_formula(to_complex), value if isinstance(value, list) else [value]))
    rates = [rate for rate in listed if not isinstance(rate, str)]
    slack = ROUND_OFF * max([1, *map(abs, rates)])
    for rate in rates:
        if abs(rate.imag) > slack:
            raise ValueError(f"{rate:g} is complex; give a real number")
        if rate.real < -slack:
            raise ValueError(f"{rate.real:g} is negative; a rate is 0 or more")
    reals = [rate if isinstance(rate, str) else max(rate.real, 0.0) for rate in listed]
    return reals if isinstance(value, list) else reals[0]


Sites = Annotated[list[list[Integer]], BeforeValidator(_read_sites)] | None
Axis = Annotated[Any, PlainValidator(lambda v: to_direction(v, to_real, "[0, 0, 1]")), AsPlain]


def placements(lattice: Lattice, length: int, sites: Sites, key: str) -> list[tuple[int, ...]]:
    """Where an operator on `length` sites acts: as listed, or else on every site or bond."""
    if sites is not None:
        if not sites:
            raise ValueError(f"{key}.sites: [] places it nowhere; name sites, or remove the entry")
        lattice.check_placements(sites, length, f"{key}.sites")
        return [tuple(placement) for placement in sites]
    if length == 1:
        return [(site,) for site in range(lattice.size)]
    if length == 2 and lattice.pairs():
        return lattice.pairs()
    raise ValueError(
        f"{key}.sites: an op on {length} sites has no default sites on this lattice; "
        f"list where it acts, as in [{list(range(length))}]"
    )


def distinct_sites(lattice: Lattice, sites: Sites, key: str) -> list[int]:
    """The placements of a one-site operator that may act on each site only once."""
    found = [site for (site,) in placements(lattice, 1, sites, key)]
    if len(set(found)) < len(found):
        raise ValueError(f"{key}.sites: {brief(found)} names a site twice; name each once")
    return found


def resolve_matrix(
    op: Words, sites: Sites, lattice: Lattice, space: Space, key: str
) -> dict[str, Any]:
    """The keys `op` and `sites` of an entry, with a matrix read for the sites that it acts on.

    Its size may belong to one large site or to several small ones. That also decides whether a flat
    list of sites has one placement or many. A matrix that fits spins ½ has been read for them.
    """
    is_read = space.has_only_qubits and set("".join(op)) <= set("IXYZ")
    if is_read or not isinstance(op, MatrixWords):
        return {"op": dict(op), "sites": sites}
    choices: list[Sites] = [sites]
    if sites and (len(sites) == 1 or all(len(one) == 1 for one in sites)):
        flat = [site for one in sites for site in one]
        choices += [[[site] for site in flat], [flat]]
    faults = []
    for choice in choices:
        for length in [len(choice[0])] if choice else [1, 2]:
            try:
                words = space.resolved(op, placements(lattice, length, choice, key), f"{key}.op")
                return {"op": words, "sites": choice}
            except ValueError as error:
                faults.append(error)
    raise faults[0]


class Placed(NamedTuple):
    """The sites of each placement of an operator, and its strength or rate there."""

    sites: list[tuple[int, ...]]
    numbers: np.ndarray


class _Entry(Spec):
    op: Operator
    sites: Sites = None
    power: Real | None = None
    envelope: OptionalEnvelope = None

    amount_key: ClassVar[str]

    @property
    def amount(self) -> Any:
        """The strength or the rate: a number, a formula, or a list of these."""
        return getattr(self, self.amount_key)

    @property
    def formulas(self) -> list[str]:
        return list(dict.fromkeys(one for one in as_many(self.amount) if isinstance(one, str)))

    def on(self, lattice: Lattice, space: Space, key: str) -> Self:
        """The entry as it is read in a system with these sites."""
        return self.model_copy(update=resolve_matrix(self.op, self.sites, lattice, space, key))

    def with_amount(self, amount: Any) -> Self:
        return self.model_copy(update={self.amount_key: amount})

    def with_numbers(self, numbers: Mapping[str, complex]) -> Self:
        """A copy with these numbers in place of their formulas."""
        listed = [numbers.get(one, one) for one in as_many(self.amount)]
        return self.with_amount(listed if isinstance(self.amount, list) else listed[0])

    def with_ones(self) -> Self:
        """The entry with 1 in place of each formula, so that it can be placed on the lattice."""
        return self.with_numbers(dict.fromkeys(self.formulas, 1.0)) if self.formulas else self

    def _numbers(self, lattice: Lattice, key: str) -> Placed:
        """The strength or the rate of each placement, divided by distance^power."""
        length, name = word_length(self.op), self.amount_key
        if length > MAX_TERM_SITES:
            raise ValueError(f"{key}.op: it acts on {length} sites; the limit is {MAX_TERM_SITES}")
        if self.power is not None and (length != 2 or not 0 <= self.power <= 50):
            raise ValueError(f"{key}.power: {self.power:g} needs a two-site op, and 0 to 50")
        if self.power is not None and self.sites is None:
            where: list[tuple[int, ...]] = list(itertools.combinations(range(lattice.size), 2))
        else:
            where = placements(lattice, length, self.sites, key)
        if len(where) > MAX_PLACEMENTS:
            raise ValueError(f"{key}: {len(where)} placements exceed the limit, {MAX_PLACEMENTS}")
        numbers = self.amount
        if isinstance(numbers, list) and len(numbers) != len(where):
            raise ValueError(
                f"{key}.{name}: {len(numbers)} values for {len(where)} placements; "
                "give one value, or one for each"
            )
        numbers = np.broadcast_to(numbers, len(where))
        if self.power is not None and where:
            distances = lattice.distances()[tuple(zip(*where, strict=True))]
            with np.errstate(all="ignore"):
                numbers = numbers / distances**self.power
            if not (np.abs(numbers) <= LARGEST_NUMBER).all():
                raise ValueError(
                    f"{key}.power: {self.power:g} makes the {name} too large at the distance "
                    f"{distances.min():g}; give the positions in a smaller unit"
                )
        return Placed(where, numbers)


class Term(_Entry):
    """A part of the Hamiltonian: envelope(t) · Σ strength · op, summed over its placements.

    A placement is a site, a bond or a longer list of sites on which the operator acts.

    Attributes:
        op: A word of the letters I X Y Z + - N such as `"XX"`, a mapping of words to
            coefficients, a matrix or a `Qobj`. X, Y and Z are Pauli matrices, ± is (X ± iY)/2,
            and N is (I + Z)/2. A word can also have the names of a `Site`, as `"adag a"` has: a
            space separates sites, and `*` multiplies on one site.
        strength: One number, or one for each placement. It may be complex if H is Hermitian, and
            it may be a formula in the system's `parameters`, such as `"g/2"`.
        sites: The placements, each a list of sites. By default every site for one letter, and
            every bond for two.
        power: Act on every pair of sites, divided by their distance to this power.
        envelope: A factor that depends on time: a named shape, or in Python any function.
        axis: With `power`, multiply each pair by 1 - 3 cos²θ, for its angle θ to this [x, y, z].

    Example:
        >>> import lightning_oqs as oqs
        >>> hopping = oqs.Term(op={"+-": 1, "-+": 1}, strength=0.5)
        >>> van_der_waals = oqs.Term(op="NN", strength=10, power=6)
        >>> pulse = oqs.Term(op="X", strength=2, envelope={"shape": "ramp", "start": 0, "stop": 2})
        >>> pulse.envelope(0.5)
        0.25
    """

    strength: Annotated[Any, one_or_many(or_formula(to_complex)), AsPlain]
    axis: Axis | None = None

    amount_key = "strength"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.axis is not None and self.power is None:
            raise ValueError(f".axis: {self.axis} goes with `power`; add `power: 3` for dipoles")
        return self

    def placed(self, lattice: Lattice, key: str) -> Placed:
        sites, strengths = self._numbers(lattice, key)
        if self.axis is not None and lattice.is_graph:
            raise ValueError(
                f"{key}.axis: {self.axis} needs angles, and a `shape` with `bonds` is a graph that "
                "has none; give `positions` in place of `shape`"
            )
        if self.axis is not None and sites:
            factors = lattice.dipolar_factors(self.axis)[tuple(zip(*sites, strict=True))]
            strengths = strengths * factors
        return Placed(sites, strengths)

    def operators(
        self, lattice: Lattice, key: str, space: Space | None = None
    ) -> list[OperatorSum]:
        """strength · op for each placement. By default the sites are spins ½."""
        where, strengths = self.placed(lattice, key)
        space = space or Space.of_spins(lattice.size)
        placed = zip(where, strengths.tolist(), strict=True)
        return [scaled(space.place(self.op, at, key=f"{key}.op"), c) for at, c in placed]


class Jump(_Entry):
    """A part of the dissipator: envelope(t) · Σ rate · (Γ ρ Γ† - ½{Γ†Γ, ρ}).

    The sum is over the placements of Γ = op. The matching entry of QuTiP's `c_ops` is √rate · Γ.

    Attributes:
        op: A word of the letters I X Y Z + - N such as `"XX"`, a mapping of words to
            coefficients, a matrix or a `Qobj`. X, Y and Z are Pauli matrices, ± is (X ± iY)/2,
            and N is (I + Z)/2. A word can also have the names of a `Site`, as `"adag a"` has: a
            space separates sites, and `*` multiplies on one site.
        rate: One number, or one for each placement. It may be a formula, as in a `Term`.
        sites: The placements, each a list of sites. By default every site for one letter, and
            every bond for two.
        power: Act on every pair of sites, divided by their distance to this power.
        envelope: A factor on the rate that depends on time, as in a `Term`.
        collective: Make one jump operator of the sum of a one-site op over the sites.
        rate_matrix: In place of `rate`, a Hermitian and positive matrix Γ with a row for each site.
            It adds Σ Γ_ij (A_i ρ A_j† - ½{A_j† A_i, ρ}) for the one-site op A.

    Example:
        >>> import lightning_oqs as oqs
        >>> pump_at_one_end = oqs.Jump(op="+", rate=2.0, sites=[0])
        >>> superradiance = oqs.Jump(op="-", rate=0.1, collective=True)
        >>> pump_at_one_end.sites
        [[0]]
    """

    rate: Annotated[Any, PlainValidator(_read_rates), AsPlain] | None = None
    collective: Flag = False
    rate_matrix: RateMatrix | None = None

    amount_key = "rate"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.rate_matrix is None and self.rate is None:
            raise ValueError(".rate: this key is missing; add it")
        if self.rate_matrix is not None and (self.rate is not None or self.collective):
            other = "collective" if self.collective else "rate"
            raise ValueError(f".rate_matrix: it holds all the rates; remove `{other}`")
        if self.collective and isinstance(self.rate, list):
            raise ValueError(
                f".rate: {brief(self.rate)} is a list, and a collective jump has one rate; give "
                "one number, or use `rate_matrix`"
            )
        if not isinstance(self.op, MatrixWords):  # Only its system can tell the sites of a matrix.
            self._check_shared("")
        return self

    def _check_shared(self, key: str) -> None:
        if self.is_shared and (word_length(self.op) != 1 or self.power is not None):
            raise ValueError(
                f"{key}.{'collective' if self.collective else 'rate_matrix'}: it needs a "
                f'one-site op such as "-", not {" + ".join(self.op)}, and no `power`'
            )

    @property
    def is_shared(self) -> bool:
        return self.collective or self.rate_matrix is not None

    def with_amount(self, amount: Any) -> Self:
        """The formula of a rate has been checked, so an imaginary or negative part is round-off."""
        listed = [one if isinstance(one, str) else max(one.real, 0.0) for one in as_many(amount)]
        return super().with_amount(listed if isinstance(amount, list) else listed[0])

    def shared(self, lattice: Lattice, key: str) -> SharedJump | None:
        """For a collective jump or a rate matrix, the rates between all sites."""
        if not self.is_shared:
            return None
        self._check_shared(key)
        sites = distinct_sites(lattice, self.sites, key)
        if self.rate_matrix is not None and len(self.rate_matrix) != len(sites):
            raise ValueError(
                f"{key}.rate_matrix: {len(self.rate_matrix)} rows for {len(sites)} sites; give one "
                "row and one column for each, or name its `sites`"
            )
        rates = np.zeros((lattice.size,) * 2, dtype=complex)
        rates[np.ix_(sites, sites)] = self.rate if self.collective else self.rate_matrix
        return SharedJump(self.op, (rates + rates.conj().T) / 2)

    def placed(self, lattice: Lattice, key: str) -> Placed:
        """The placements and rates. For a collective jump or a rate matrix, the diagonal Γ_ii."""
        if shared := self.shared(lattice, key):
            rates = shared.rates.diagonal().real.clip(min=0)
            return Placed([(site,) for site in range(lattice.size)], rates)
        return self._numbers(lattice, key)

    def operators(
        self, lattice: Lattice, key: str, space: Space | None = None
    ) -> list[OperatorSum]:
        """√rate · Γ for each placement where that is not zero."""
        where, rates = self.placed(lattice, key)
        space = space or Space.of_spins(lattice.size)
        # A shared jump has the rate 0 on the other sites, which need not have its op.
        placed = [
            (space.place(self.op, sites, key=f"{key}.op"), rate)
            for sites, rate in zip(where, rates.tolist(), strict=True)
            if rate or not self.is_shared
        ]
        return [scaled(operator, rate**0.5) for operator, rate in placed if rate and any(operator)]
