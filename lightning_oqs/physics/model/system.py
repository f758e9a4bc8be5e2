"""An open quantum system, as a user writes it down."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    PlainSerializer,
    PlainValidator,
    TypeAdapter,
    ValidationInfo,
    field_validator,
    model_validator,
)

from lightning_oqs.errors import InputError
from lightning_oqs.notebook import html_image, html_table, new_figure
from lightning_oqs.physics.geometry.lattice import Lattice
from lightning_oqs.physics.geometry.site_map import SiteMap
from lightning_oqs.physics.model import description, formulas
from lightning_oqs.physics.model.drives import Drive, Weights
from lightning_oqs.physics.model.envelopes import Pulse, with_args
from lightning_oqs.physics.model.family import Family
from lightning_oqs.physics.model.grouping import hamiltonian_drives, jump_drives
from lightning_oqs.physics.model.initial import Factor, Initial, product_factors, thermal_factors
from lightning_oqs.physics.model.operations import Operation, OperationLayer, layers_of
from lightning_oqs.physics.model.parameters import MOST_SCANNED, Parameters
from lightning_oqs.physics.model.terms import Jump, Term
from lightning_oqs.physics.sites import strings
from lightning_oqs.physics.sites.site import SPIN_HALF, Site
from lightning_oqs.physics.sites.space import Space
from lightning_oqs.schema import Many, Spec, brief, plain, to_list

_MOST_ROWS = 20


def _read_site(value: Any) -> Site | list[Site] | None:
    if isinstance(value := to_list(value), list):
        sites = [SPIN_HALF if one is None else one for one in value]
        return TypeAdapter(list[Site]).validate_python(sites)
    return None if value is None else Site.model_validate(value)


def _dumped_site(value: Site | list[Site] | None) -> Any:
    if isinstance(value, list):
        return [*map(_dumped_site, value)]
    return value and value.model_dump(exclude_none=True)


def _space(site: Site | list[Site] | None, size: int) -> Space:
    return Space(site if isinstance(site, list) else [site or SPIN_HALF] * size)


class System(Spec):
    """An open system on a lattice: its sites, its Lindblad equation and its initial state.

        dρ/dt = -i[H, ρ] + Σ rate · (Γ ρ Γ† - ½{Γ†Γ, ρ})

    There is one Γ for each placement of each jump. A dict of its keys may stand for any part.

    Attributes:
        lattice: The sites and bonds.
        site: The levels of every site, such as `{"boson": 3}`, `{"spin": 1}` or
            `{"levels": ["g", "e", "r"]}`; or a list with one for each site. By default a spin ½.
        hamiltonian: The terms of H. Their sum must be Hermitian.
        jumps: The jump operators Γ and their rates.
        initial: One state for all sites, or a list of states for consecutive sites. A state is
            a label such as `"+z"` or `"singlet"`, a `Qobj`, or a mapping with `level`,
            `bloch`, `ket` or `rho`. The whole may also be `{"temperature": T}` or
            `{"checkpoint": path}`.
        operations: Rotations and channels that act at chosen times. Those at one time act in
            the order of the list.
        parameters: Named numbers, in which any strength or rate may be a formula. In place of a
            number, `{"range": [low, high], "points": 11}` scans one. `{"normal": [mean, sigma]}`,
            `{"uniform": [low, high]}` and `{"bernoulli": p}` average over it, and with
            `"each": True` every site or bond has a draw of its own.

    Example:
        >>> import lightning_oqs as oqs
        >>> system = oqs.System(
        ...     lattice=oqs.Lattice(shape=[4, 4], periodic=True),
        ...     hamiltonian=[oqs.Term(op="ZZ", strength=0.5), oqs.Term(op="X", strength=1.0)],
        ...     jumps=[oqs.Jump(op="-", rate=1.0)],
        ...     initial="down",
        ... )
        >>> system.size
        16
    """

    lattice: Lattice
    site: Annotated[Any, PlainValidator(_read_site), PlainSerializer(_dumped_site)] = None
    parameters: Parameters = {}
    hamiltonian: Many[Term] = []
    jumps: Many[Jump] = []
    initial: Initial
    operations: Many[Operation] = []

    @field_validator("site")
    @classmethod
    def _count_sites(cls, site: Any, info: ValidationInfo) -> Any:
        lattice = info.data.get("lattice")
        if lattice and isinstance(site, list) and len(site) != lattice.size:
            raise ValueError(
                f"it lists {len(site)} sites, and the lattice has {lattice.size}; give one for "
                "all, or one for each"
            )
        return site

    @field_validator("hamiltonian", "jumps", "operations")
    @classmethod
    def _read_matrices(cls, entries: list[Any], info: ValidationInfo) -> list[Any]:
        if not {"lattice", "site"} <= info.data.keys():  # They have their own errors.
            return entries
        lattice = info.data["lattice"]
        space = _space(info.data["site"], lattice.size)
        return [entry.on(lattice, space, f"[{k}]") for k, entry in enumerate(entries)]

    @field_validator("hamiltonian", "jumps")
    @classmethod
    def _read_formulas(cls, entries: list[Any], info: ValidationInfo) -> list[Any]:
        if (parameters := info.data.get("parameters")) is None:  # They have their own error.
            return entries
        for k, entry in enumerate(entries):
            formulas.check_names(entry, parameters, f"[{k}]")
        return [formulas.without_constants(e, parameters, f"[{k}]") for k, e in enumerate(entries)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        """A thermal state under a drive depends on the start time, so `Config` checks that one."""
        self._check_parameters()
        driven = any(drive.envelope is not None for drive in self.drives())
        for example in self.examples() if self.varies else ():
            example.drives()
        if not (driven and self._is_thermal):
            self.factors()
        self.instants()
        return self

    @property
    def size(self) -> int:
        """The number of sites."""
        return self.lattice.size

    @property
    def space(self) -> Space:
        """Its Hilbert space, which has the `sites` and their `dimensions`."""
        return _space(self.site, self.size)

    @property
    def checkpoint(self) -> str | None:
        """The file of the kept state that this system starts from, if it does."""
        return self.initial.get("checkpoint") if isinstance(self.initial, dict) else None

    @property
    def varies(self) -> bool:
        """Whether a parameter is scanned or random, so that this is a family of systems."""
        return not all(isinstance(value, float) for value in self.parameters.values())

    def at(self, /, **values: Any) -> Self:
        """The single system in which the scanned and the random parameters have these values.

        A parameter with `each` takes a list, in the order of the placements that use it.

        Example:
            >>> import lightning_oqs as oqs
            >>> atoms = oqs.System(
            ...     lattice={"shape": [1]},
            ...     parameters={"g": {"range": [0, 4]}},
            ...     hamiltonian={"op": "X", "strength": "g/2"},
            ...     initial="up",
            ... )
            >>> atoms.at(g=3).hamiltonian[0].strength.real
            1.5
        """
        family = self.family()
        draw = family.read(values)
        if missing := [name for name in family.varying if name not in values]:
            raise InputError(f"{missing[0]}: a single system needs its value too; add it")
        return self._member(family, draw)

    def family(self) -> Family:
        """The variables that tell its members apart. A single system has none."""
        uses = (formulas.uses_in(entry, self.lattice, key) for key, entry in self._entries())
        return Family(self.parameters, [use for own in uses for use in own] if self.varies else [])

    def examples(self) -> list[Self]:
        """The members at `Family.examples`, with numbers for formulas; for one system just that."""
        family = self.family()
        return [self._member(family, draw) for draw in family.examples()]

    def drives(self) -> list[Drive]:
        """All terms, grouped by their dependence on time and on the member of a family."""
        where = self.lattice, self.space, self.family()
        return hamiltonian_drives(self.hamiltonian, *where) + jump_drives(self.jumps, *where)

    def instants(self, order: Sequence[int] | None = None) -> list[OperationLayer]:
        """The layers of operations. With `order`, a site is numbered by its position in that."""
        return layers_of(self.operations, self.lattice, self.space, order or range(self.size))

    def factors(self, time: float = 0.0) -> list[Factor]:
        """The state at the start, `time`, as a product. Empty when it comes from a checkpoint."""
        if self.checkpoint is not None:
            return []
        if self._is_thermal:
            drives = hamiltonian_drives(self.hamiltonian, self.lattice, self.space, self.family())
            terms = (drive.hamiltonian for drive in drives)
            hamiltonian = strings.add(map(strings.scaled, terms, Weights(drives)(time)))
            return thermal_factors(hamiltonian, self.initial["temperature"], self.space)
        return product_factors(self.initial, self.space)

    def parts_in_words(self) -> list[tuple[str, str]]:
        """A heading and a line for each term, jump and operation, and for the start."""
        return [
            *description.describe_positions(self.lattice),
            *description.describe_sites(self.space),
            *(("Parameter", description.describe_parameter(*p)) for p in self.parameters.items()),
            *(("H", description.describe_term(one, self.lattice)) for one in self.hamiltonian),
            *(("Jump", description.describe_term(one, self.lattice)) for one in self.jumps),
            *(("Operation", description.describe_operation(one)) for one in self.operations),
            ("Start", brief(plain(self.initial))),
        ]

    def _repr_html_(self) -> str:
        rows, figure = self.parts_in_words(), new_figure(4.4, 3.6)
        if (more := len(rows) - _MOST_ROWS) > 1:
            rows[-more - 1 : -1] = [("", f"and {more} more")]
        SiteMap(figure, (1, 1, 1), self.lattice, "").numbered_with_bonds()
        table = html_table(description.describe_lattice(self.lattice, self.space), rows)
        return table + html_image(figure, "The sites and their bonds")

    @property
    def _is_thermal(self) -> bool:
        return isinstance(self.initial, dict) and "temperature" in self.initial

    def _entries(self) -> Iterator[tuple[str, Any]]:
        for name in ("hamiltonian", "jumps"):
            yield from ((f".{name}[{k}]", entry) for k, entry in enumerate(getattr(self, name)))

    def _member(self, family: Family, draw: np.ndarray) -> Self:
        entries = {
            name: [
                formulas.of_member(one, self.lattice, family, draw) for one in getattr(self, name)
            ]
            for name in ("hamiltonian", "jumps")
        }
        return self.model_copy(update={"parameters": {}, **entries})

    def _check_parameters(self) -> None:
        used = formulas.used_parameters(self.parameters, (e.amount for _, e in self._entries()))
        for name in self.parameters:
            if name not in used:
                fix = f"they have {', '.join(used)}; " if used else ""
                raise ValueError(
                    f".parameters.{name}: no strength or rate has it; {fix}use it, or remove it"
                )
        family = Family(self.parameters)
        if len(family.scanned) > MOST_SCANNED:
            raise ValueError(
                f".parameters: {', '.join(family.scanned)} all have a `range`; scan up to "
                f"{MOST_SCANNED}, and fix the others"
            )
        in_hamiltonian = (formula for term in self.hamiltonian for formula in term.formulas)
        if self._is_thermal and any(map(family.names_in, in_hamiltonian)):
            raise ValueError(
                ".initial: the members of a family start in one state, but their thermal states "
                "differ; give a `rho`, or use `sweep`"
            )


def bind_args(system: System, args: Mapping[str, Any]) -> System:
    """The system with QuTiP's `args` given to each envelope that is a Python function."""
    bound: dict[int, Any] = {}

    def of_term(term: Term | Jump) -> Term | Jump:
        if term.envelope is None or isinstance(term.envelope, Pulse):
            return term
        envelope = bound.setdefault(id(term.envelope), with_args(term.envelope, args))
        return term.model_copy(update={"envelope": envelope})

    keys = ("hamiltonian", "jumps")
    return system.model_copy(update={key: list(map(of_term, getattr(system, key))) for key in keys})
