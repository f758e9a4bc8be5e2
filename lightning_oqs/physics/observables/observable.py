"""What a user can ask to have measured."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from lightning_oqs.physics.model.free_space import Dipoles
from lightning_oqs.physics.model.system import System
from lightning_oqs.physics.model.terms import Sites, placements, resolve_matrix
from lightning_oqs.physics.observables import derived_columns, light
from lightning_oqs.physics.observables.emission import emission
from lightning_oqs.physics.observables.quantities import Place, Quantity
from lightning_oqs.physics.observables.standard import mean_over, standard_columns
from lightning_oqs.physics.sites import strings
from lightning_oqs.physics.sites.words import Operator, names_in, read_word, word_length
from lightning_oqs.schema import AsPlain, Flag, Integer, Lowered, Many, Spec

_LARGEST_SPECTRUM = 125  # The eigenvalues of an op with more states are only bounded.

# Each kind of observable, and the other keys that go with it.
_KINDS = {
    "op": ("sites", "each"),
    "correlation": ("by",),
    "structure_factor": ("k", "connected"),
    "mode": ("sites", "weights", "k"),
    "pattern": ("directions",),
    **dict.fromkeys(("energy", "emission", "moments", "squeezing"), ()),
    **dict.fromkeys(("purity", "renyi2", "entropy", "mutual_information", "negativity"), ()),
}


def _read_two_names(value: object) -> str | None:
    word = None if value is None else read_word(value)
    if word is not None and (len(names_in(word)) != 2 or "I" in names_in(word)):
        raise ValueError(f'{value!r} must be two one-site operators other than I, as ZZ or "n n"')
    return word


_TwoNames = Annotated[str | None, PlainValidator(_read_two_names)]


class Observable(Spec):
    """Something to measure besides the standard columns. Give it a name and one kind, as `op`.

    Attributes:
        name: Its column in the results.
        op: A Hermitian operator, written as in a `Term`. The mean over its placements is measured.
        sites: The placements of `op` or `mode`. By default every site for one letter, every bond
            for two.
        each: Measure every placement separately, as `name_0`, `name_1`, ...
        correlation: Two letters AB, or two names as in `"n n"`: Re(⟨A_i B_j⟩ - ⟨A_i⟩⟨B_j⟩),
            averaged over the pairs that are 1, 2, ... bonds apart, as `name_1`, `name_2`, ...
        by: In place of that `distance`: each `displacement` from i to j, as `name_0`, `name_1`,
            ...; or each `pair`, as `name_i_j`.
        energy: Measure ⟨H(t)⟩ of the whole system.
        emission: Measure the photons per unit time from the whole system, Σ Γ_ij ⟨σ⁺_j σ⁻_i⟩,
            summed over the jumps whose op is a multiple of `"-"`, `"S-"` or `"a"`.
        structure_factor: Two letters or names AB: (1/n) Σ_ij cos(k·(r_i - r_j)) Re ⟨A_i B_j⟩, with
            i = j included, as `name_0`, `name_1`, ...
        k: Its wave vectors. By default, or with `zone`, they cover the Brillouin zone. For a
            `mode`, one wave vector, which multiplies each weight by exp(-i k·r).
        connected: Subtract ⟨A_i⟩⟨B_j⟩ from each term of the structure factor.
        moments: Measure ⟨J_a⟩ and ½⟨J_a J_b + J_b J_a⟩ of J = ½ Σ σ, as `name_x`, `name_xy`, ...
        squeezing: Measure Wineland's ξ² = n Var(J⊥) / |⟨J⟩|². Below 1 the spin is squeezed.
        purity: Up to six sites: Tr ρ² of their reduced state.
        renyi2: Up to six sites: -ln Tr ρ².
        mutual_information: Two groups A and B of six sites in all: S(A) + S(B) - S(AB), with von
            Neumann's entropy and the natural logarithm.
        negativity: Two sites, or two groups of six sites in all: the negativity of their reduced
            state, ½ for a singlet.
        entropy: Up to six sites: von Neumann's -Tr ρ ln ρ of their reduced state.
        mode: A one-site op A, for the light E = Σ w_i A_i. Its columns are the intensity ⟨E†E⟩ as
            `name`, ⟨E†E†EE⟩ / ⟨E†E⟩² as `name_g2`, and ⟨E⟩ as `name_re` and `name_im`.
        weights: Its complex w_i, one for each site. By default all are 1.
        pattern: What `free_space` has returned, or a mapping of its arguments. Measure the photons
            per unit of time and of solid angle in each direction, as `name_0`, `name_1`, ...
        directions: Those directions, each as [x, y, z]. By default they cover the sphere.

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
    correlation: _TwoNames = None
    energy: Flag = False
    emission: Flag = False
    by: Annotated[Literal["distance", "displacement", "pair"] | None, Lowered] = None
    structure_factor: _TwoNames = None
    k: Annotated[Any, PlainValidator(derived_columns.read_wave_vectors), AsPlain] = None
    connected: Flag = False
    moments: Flag = False
    squeezing: Flag = False
    purity: Many[Integer] | None = None
    renyi2: Many[Integer] | None = None
    mutual_information: Many[Many[Integer]] | None = None
    negativity: Annotated[Any, PlainValidator(derived_columns.read_sites_or_groups), AsPlain] = None
    entropy: Many[Integer] | None = None
    mode: Operator | None = None
    weights: Annotated[Any, PlainValidator(light.read_weights), AsPlain] = None
    pattern: Dipoles | None = None
    directions: Annotated[Any, PlainValidator(light.read_directions), AsPlain] = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = [key for key, value in self if value is not None and value is not False]
        if len(kinds := [key for key in given if key in _KINDS]) != 1:
            raise ValueError(f"`{self.name}` needs exactly one of {', '.join(_KINDS)}")
        for key in given:
            owners = [kind for kind, keys in _KINDS.items() if key in keys]
            if owners and kinds[0] not in owners:
                raise ValueError(
                    f"`{self.name}` has {key}, which can only go with {' or '.join(owners)}; "
                    f"remove {key}"
                )
        return self

    def on(self, system: System, key: str) -> Self:
        """The observable as it is read in this system."""
        if (words := self.op or self.mode) is None:
            return self
        op, sites = resolve_matrix(words, self.sites, system.lattice, system.space, key).values()
        return self.model_copy(update={"mode" if self.mode else "op": op, "sites": sites})

    def quantities(self, system: System, key: str) -> dict[str, Quantity]:
        """Its columns, by the suffix that each adds to the name."""
        if self.op is not None:
            return self.on(system, key)._placed(system, key)
        if self.mode is not None:
            read: Any = self.on(system, key)
            return light.mode_columns(read.mode, read.sites, self.weights, self.k, system, key)
        if self.pattern:
            return light.pattern_columns(self.pattern, self.directions, system, key)
        if self.energy:
            parts: Any = dict(enumerate(drive.hamiltonian for drive in system.drives()))
            return {"": Quantity(parts, letter_norm=(max(system.space.dimensions) - 1) ** 0.5)}
        if self.emission:
            return {"": emission(system, f"{key}.emission")}
        if self.correlation and self.by in (None, "distance"):
            return derived_columns.by_distance(self.correlation, system, f"{key}.correlation")
        if self.correlation:
            return derived_columns.correlation_map(self.correlation, self.by, system, key)
        if word := self.structure_factor:
            return derived_columns.structure_factor(word, self.k, self.connected, system, key)
        if self.moments:
            return derived_columns.moments(system.space, f"{key}.moments")
        if self.squeezing:
            return {"": derived_columns.squeezing(system.space, f"{key}.squeezing")}
        kind, sites = next((k, v) for k, v in self if k in _KINDS and isinstance(v, list))
        return {"": derived_columns.of_sites(kind, sites, system, f"{key}.{kind}")}

    def _placed(self, system: System, key: str) -> dict[str, Quantity]:
        op: Any = self.op
        lattice, space = system.lattice, system.space
        where = placements(lattice, word_length(op), self.sites, key)
        operators = [space.place(op, sites, key=f"{key}.op") for sites in where]
        if not all(map(strings.is_hermitian, operators)):
            raise ValueError(
                f"{key}.op: {' + '.join(op)} is not Hermitian; measure its real and imaginary "
                'parts, as in {"+-": 0.5, "-+": 0.5}'
            )
        spectrum = None
        kinds = {tuple(space.sites[site] for site in sites): k for k, sites in enumerate(where)}
        if max(math.prod(site.dimension for site in kind) for kind in kinds) <= _LARGEST_SPECTRUM:
            matrices = (space.matrix_of(operators[k], where[k]) for k in kinds.values())
            levels = np.concatenate([*map(np.linalg.eigvalsh, matrices)])
            spectrum = float(levels.min()), float(levels.max())
        known: Any = {"spectrum": spectrum, "letter_norm": (max(space.dimensions) - 1) ** 0.5}
        if not self.each:
            return {"": mean_over(op, where, space)._replace(**known)}
        places = [Place("placement", list(sites)) for sites in where]
        if len(where[0]) == 1:
            points = lattice.coordinates().tolist()
            places = [Place("site", points[site], site) for (site,) in where]
        return {
            f"_{k}": Quantity({None: operator}, place=place, **known)
            for k, (operator, place) in enumerate(zip(operators, places, strict=True))
        }


def named_quantities(
    system: System, observables: Sequence[Observable], reserved: Sequence[str] = ()
) -> dict[str, Quantity]:
    """The standard columns and the user's observables, by column name."""
    named = standard_columns(system.space)
    for k, observable in enumerate(observables):
        for ending, quantity in observable.quantities(system, f".observables[{k}]").items():
            name = observable.name + ending
            if name in named or name in reserved or name.endswith("_err"):
                raise ValueError(f".observables[{k}].name: `{name}` is taken; choose another")
            named[name] = quantity._replace(family=observable.name + quantity.family)
    return named
