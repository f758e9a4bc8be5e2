"""One site: its levels, and the operators that have a name on it."""

import re
from functools import cache, reduce
from typing import Annotated, Any, Self

import numpy as np
from pydantic import PlainValidator, model_validator

from lightning_oqs.physics.sites import qubit
from lightning_oqs.physics.sites.povm import MOST_LEVELS
from lightning_oqs.physics.sites.words import BOSON_NAMES, SPIN_NAMES, TRANSITION
from lightning_oqs.schema import Integer, Real, Spec, brief, to_integer, to_list


def _read_levels(value: Any) -> list[str] | None:
    if (listed := to_list(value)) is None:
        return None
    if not isinstance(listed, list):
        return [str(level) for level in range(min(to_integer(listed), MOST_LEVELS + 1))]
    for number, name in enumerate(listed):
        is_name = isinstance(name, str) and re.fullmatch("[A-Za-z0-9]+", name) and name != "err"
        if str(name).isdigit() and str(name) != str(number):
            raise ValueError(
                f"{name} would be level number {number}; move it to its own place, or begin it "
                f"with a letter, as in g{name}"
            )
        if not (is_name or str(name).isdigit()):
            raise ValueError(
                f"{brief(name)} cannot name a level; use letters and digits, in quotes"
            )
    if len(set(map(str, listed))) < len(listed):
        raise ValueError(f"{brief(listed)} has a name twice; name each level once")
    return [*map(str, listed)]


class Site(Spec):
    """The levels of a site, of which there can be two to eight. Give it exactly one key.

    Every site has the operators `I` and `|g><e|`, with the names or the numbers of its levels.

    Attributes:
        spin: A spin s, with `Sx`, `Sy`, `Sz`, `S+` and `S-` as QuTiP's `jmat` gives them. Level 0
            is m = +s. A spin ½ also has the letters X, Y, Z, +, - and N.
        boson: The number of Fock states of a mode, with `a`, `adag` and `n`.
        levels: The names of an atom's levels, or their number.

    Example:
        >>> import lightning_oqs as oqs
        >>> cavity = oqs.Site(boson=4)
        >>> cavity.dimension, cavity.operator("adag*a").real.diagonal().round(3)
        (4, array([0., 1., 2., 3.]))
    """

    spin: Real | None = None
    boson: Integer | None = None
    levels: Annotated[list[str] | None, PlainValidator(_read_levels)] = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(given := [(key, value) for key, value in self if value is not None]) != 1:
            raise ValueError("a site needs exactly one of spin, boson and levels")
        ((key, value),) = given
        if self.spin is not None and self.spin % 0.5:
            raise ValueError(f".spin: {self.spin:g} is no spin; give 0.5, 1, 1.5, ...")
        if not 2 <= self.dimension <= MOST_LEVELS:
            fix = "give two or more" if self.dimension < 2 else f"the limit is {MOST_LEVELS}"
            many = "too few" if self.dimension < 2 else "too many"
            raise ValueError(f".{key}: {brief(value)} makes {many} levels; {fix}")
        return self

    def __hash__(self) -> int:
        return hash((self.spin, self.boson, *(self.levels or ())))

    def __str__(self) -> str:
        if self.spin:
            return f"a spin {self.spin:g}" if self.spin % 1 == 0 else f"a spin {2 * self.spin:g}/2"
        if self.boson:
            return f"a boson with {self.boson} levels"
        return f"a site with the levels {', '.join(level_names(self))}"

    @property
    def dimension(self) -> int:
        """The number of levels."""
        if self.spin is not None:
            return round(2 * self.spin + 1)
        return len(self.levels or ()) if self.boson is None else self.boson

    def operator(self, name: str) -> np.ndarray:
        """The matrix of a name such as `"Sz"`, `"|g><e|"` or `"adag*a"`."""
        return reduce(np.matmul, map(self._factor, name.split("*"))).astype(complex)

    def _factor(self, name: str) -> np.ndarray:
        if transition := TRANSITION.fullmatch(name):
            ket, bra = np.eye(self.dimension)[[level_of(self, x) for x in transition.groups()]]
            return np.outer(ket, bra)
        if name not in (known := _operators(self)):
            first, *_, last = level_names(self)
            letters = qubit.LETTERS if self == SPIN_HALF else ["I"]
            names = [*letters, *(SPIN_NAMES if self.spin else BOSON_NAMES if self.boson else ())]
            raise ValueError(
                f"{self} has no operator `{name}`; use {' '.join(names)} or transitions such as "
                f"|{first}><{last}|"
            )
        return known[name]


SPIN_HALF = Site(spin=0.5)


def level_names(site: Site) -> list[str]:
    return site.levels or [str(level) for level in range(site.dimension)]


def level_of(site: Site, given: object) -> int:
    """The number of a level, from that or from its name."""
    for number, name in enumerate(level_names(site)):
        if str(given) in (name, str(number)):
            return number
    raise ValueError(f"{site} has no level `{given}`; use {', '.join(level_names(site))}")


def lowering_name(site: Site) -> str | None:
    """The operator that takes a quantum out of the site. Named levels have no order."""
    return "S-" if site.spin else "a" if site.boson else None


@cache
def _operators(site: Site) -> dict[str, np.ndarray]:
    """A matrix of two rows is read as Pauli letters, so any site of two levels knows these."""
    d = site.dimension
    known = qubit.LETTERS if site == SPIN_HALF else qubit.PAULI if d == 2 else {"I": np.eye(d)}
    if site.boson:
        a, n = np.diag(np.arange(1, d) ** 0.5, 1), np.diag(np.arange(d))
        # The word "n n" has only letters, and so becomes "NN".
        return known | {"a": a, "adag": a.T, "n": n, "N": n}
    if s := site.spin:
        m = s - np.arange(d)
        up = np.diag(np.sqrt(s * (s + 1) - m[1:] * (m[1:] + 1)), 1)
        matrices = (up + up.T) / 2, (up - up.T) / 2j, np.diag(m), up, up.T
        return known | dict(zip(SPIN_NAMES, matrices, strict=True))
    return known
