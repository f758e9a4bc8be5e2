"""Hamiltonian terms and jump operators, and where they sit on a lattice."""

import itertools
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, PlainValidator, ValidationInfo, model_validator

from lightning_oqs.physics.correlated import RateMatrix, SharedJump
from lightning_oqs.physics.envelopes import OptionalEnvelope
from lightning_oqs.physics.lattice import Lattice, read_placements
from lightning_oqs.physics.pauli import MAX_TERM_SITES, Operator, PauliSum, place
from lightning_oqs.schema import (
    ROUND_OFF,
    AsPlain,
    Flag,
    Integer,
    Real,
    Spec,
    brief,
    one_or_many,
    to_complex,
    to_list,
)

MAX_PLACEMENTS = 20_000


def _read_sites(value: Any, info: ValidationInfo) -> Any:
    length = len(next(iter(info.data.get("op") or "I")))
    return read_placements(value, length)


def _read_rates(value: Any) -> float | list[float] | None:
    """What round-off has left of a zero counts as 0."""
    if value is None:
        return None
    value = to_list(value)
    rates = [to_complex(rate) for rate in (value if isinstance(value, list) else [value])]
    slack = ROUND_OFF * max([1, *map(abs, rates)])
    for rate in rates:
        if abs(rate.imag) > slack:
            raise ValueError(f"{rate:g} is complex; give a real number")
        if rate.real < -slack:
            raise ValueError(f"{rate.real:g} is negative; a rate is 0 or more")
    reals = [max(rate.real, 0.0) for rate in rates]
    return reals if isinstance(value, list) else reals[0]


Sites = Annotated[list[list[Integer]] | None, BeforeValidator(_read_sites)]


def placements(lattice: Lattice, length: int, sites: Sites, key: str) -> list[tuple[int, ...]]:
    """Where an operator on `length` spins acts: as listed, or else on every site or bond."""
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
        f"{key}.sites: an op on {length} spins has no place of its own on this lattice; "
        f"list where it acts, as in [{list(range(length))}]"
    )


class _Placed(Spec):
    op: Operator
    sites: Sites = None
    power: Real | None = None
    envelope: OptionalEnvelope = None

    def _placed(self, lattice: Lattice, key: str, name: str) -> list[tuple[Any, PauliSum]]:
        """The number under `name`, and the operator, for each placement."""
        length = len(next(iter(self.op)))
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
        numbers = getattr(self, name)
        if isinstance(numbers, list) and len(numbers) != len(where):
            raise ValueError(
                f"{key}.{name}: {len(numbers)} values for {len(where)} placements; "
                "give one value, or one for each"
            )
        numbers = np.broadcast_to(numbers, len(where))
        if self.power is not None and where:
            numbers = numbers / lattice.distances()[tuple(zip(*where, strict=True))] ** self.power
        return [
            (n, place(self.op, sites)) for n, sites in zip(numbers.tolist(), where, strict=True)
        ]


class Term(_Placed):
    """A part of the Hamiltonian: envelope(t) · Σ strength · op over its placements.

    Attributes:
        op: Letters (`"XX"`), a mapping of words to coefficients, a matrix or a `Qobj`.
        strength: One number, or one for each placement.
        sites: The placements. By default every site for one letter, every bond for two.
        power: Act on every pair of sites, divided by distance to this power.
        envelope: A function of time, or a mapping that names a pulse shape.
    """

    strength: Annotated[Any, one_or_many(to_complex), AsPlain]

    def operators(self, lattice: Lattice, key: str) -> list[PauliSum]:
        return [
            {string: strength * coefficient for string, coefficient in operator.items()}
            for strength, operator in self._placed(lattice, key, "strength")
        ]


class Jump(_Placed):
    """One jump operator Γ = op for each placement, with rate · envelope(t). See `Term`.

    Attributes:
        rate: One number, or one for each placement.
        collective: Make one jump operator of the sum of a one-site op over the sites.
        rate_matrix: In place of `rate`, a Hermitian and positive matrix Γ with a row for each site.
            It adds Σ Γ_ij (A_i ρ A_j† - ½{A_j† A_i, ρ}) for the one-site op A.
    """

    rate: Annotated[Any, PlainValidator(_read_rates), AsPlain] = None
    collective: Flag = False
    rate_matrix: RateMatrix = None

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
        if self.is_shared and (len(next(iter(self.op))) != 1 or self.power is not None):
            raise ValueError(
                f".{'collective' if self.collective else 'rate_matrix'}: it needs a one-site op "
                f'such as "-", not {" + ".join(self.op)}, and no `power`'
            )
        return self

    @property
    def is_shared(self) -> bool:
        return self.collective or self.rate_matrix is not None

    def shared(self, lattice: Lattice, key: str) -> SharedJump | None:
        """For a collective jump or a rate matrix, the rates between all sites."""
        if not self.is_shared:
            return None
        sites = [site for (site,) in placements(lattice, 1, self.sites, key)]
        if len(set(sites)) < len(sites):
            raise ValueError(f"{key}.sites: {brief(sites)} names a site twice; name each once")
        if not self.collective and len(self.rate_matrix) != len(sites):
            raise ValueError(
                f"{key}.rate_matrix: {len(self.rate_matrix)} rows for {len(sites)} sites; give one "
                "row and one column for each, or name its `sites`"
            )
        rates = np.zeros((lattice.size,) * 2, dtype=complex)
        rates[np.ix_(sites, sites)] = self.rate if self.collective else self.rate_matrix
        return SharedJump(self.op, (rates + rates.conj().T) / 2)

    def operators(self, lattice: Lattice, key: str) -> list[PauliSum]:
        """√rate · Γ for each placement where that is not zero. Of a rate matrix, the diagonal."""
        if shared := self.shared(lattice, key):
            rates = shared.rates.diagonal().real.clip(min=0).tolist()
            placed = [(rate, place(self.op, [site])) for site, rate in enumerate(rates)]
        else:
            placed = self._placed(lattice, key, "rate")
        return [
            {string: rate**0.5 * coefficient for string, coefficient in operator.items()}
            for rate, operator in placed
            if rate and any(operator)
        ]
