"""An open spin system, as a user writes it down."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from pydantic import model_validator

from lightning_oqs.notebook import html_image, html_table, new_figure
from lightning_oqs.physics.geometry.lattice import Lattice
from lightning_oqs.physics.geometry.site_map import SiteMap
from lightning_oqs.physics.model import description
from lightning_oqs.physics.model.drives import Drive, Weights
from lightning_oqs.physics.model.envelopes import Pulse, same_envelope, with_args
from lightning_oqs.physics.model.initial import Factor, Initial, product_factors, thermal_factors
from lightning_oqs.physics.model.operations import Operation, OperationLayer, layers_of
from lightning_oqs.physics.model.terms import Jump, Term
from lightning_oqs.physics.sites import pauli
from lightning_oqs.physics.sites.pauli import PauliSum
from lightning_oqs.schema import Many, Spec, brief, plain

_MOST_ROWS = 20


class System(Spec):
    """An open system of spins ½: its lattice, its Lindblad equation and its initial state.

        dρ/dt = -i[H, ρ] + Σ rate · (Γ ρ Γ† - ½{Γ†Γ, ρ})

    There is one Γ for each placement of each jump. A dict of its keys may stand for any part.

    Attributes:
        lattice: The sites and bonds.
        hamiltonian: The terms of H. Their sum must be Hermitian.
        jumps: The jump operators Γ and their rates.
        initial: One state for all sites, or a list of states for consecutive sites. A state is
            a label such as `"+z"` or `"singlet"`, a `Qobj`, or a mapping with `bloch`, `ket` or
            `rho`. The whole may also be `{"temperature": T}` or `{"checkpoint": path}`.
        operations: Rotations and channels that act at chosen times. Those at one time act in
            the order of the list.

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
    hamiltonian: Many[Term] = []
    jumps: Many[Jump] = []
    initial: Initial
    operations: Many[Operation] = []

    @model_validator(mode="after")
    def _check(self) -> Self:
        """A thermal state under a drive depends on the start time, so `Config` checks that one."""
        driven = any(drive.envelope is not None for drive in self.drives())
        if not (driven and self._is_thermal):
            self.factors()
        self.instants()
        return self

    @property
    def size(self) -> int:
        """The number of spins."""
        return self.lattice.size

    @property
    def checkpoint(self) -> str | None:
        """The file of the kept state that this system starts from, if it does."""
        return self.initial.get("checkpoint") if isinstance(self.initial, dict) else None

    def drives(self) -> list[Drive]:
        """All terms, grouped by their dependence on time."""
        drives = self._hamiltonian_drives()
        for k, jump in enumerate(self.jumps):
            operators = jump.operators(self.lattice, f".jumps[{k}]")
            shared = jump.shared(self.lattice, f".jumps[{k}]") if operators else None
            drives.append(Drive(f"jumps[{k}]", jump.envelope, {}, operators, shared=shared))
        return drives

    def instants(self, order: Sequence[int] | None = None) -> list[OperationLayer]:
        """The layers of operations. With `order`, a site is numbered by its position in that."""
        return layers_of(self.operations, self.lattice, order or range(self.size))

    def factors(self, time: float = 0.0) -> list[Factor]:
        """The state at the start, `time`, as a product. Empty when it comes from a checkpoint."""
        if self.checkpoint is not None:
            return []
        if self._is_thermal:
            drives = self._hamiltonian_drives()
            terms = (drive.hamiltonian for drive in drives)
            hamiltonian = pauli.add(map(pauli.scaled, terms, Weights(drives)(time)))
            return thermal_factors(hamiltonian, self.initial["temperature"], self.size)
        return product_factors(self.initial, self.size)

    def parts_in_words(self) -> list[tuple[str, str]]:
        """A heading and a line for each term, jump and operation, and for the start."""
        return [
            *description.describe_positions(self.lattice),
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
        table = html_table(description.describe_lattice(self.lattice), rows)
        return table + html_image(figure, "The sites and their bonds")

    @property
    def _is_thermal(self) -> bool:
        return isinstance(self.initial, dict) and "temperature" in self.initial

    def _hamiltonian_drives(self) -> list[Drive]:
        groups: dict[int, dict[int, PauliSum]] = {}
        for k, term in enumerate(self.hamiltonian):
            same = (j for j in groups if same_envelope(self.hamiltonian[j].envelope, term.envelope))
            operator = pauli.add(term.operators(self.lattice, f".hamiltonian[{k}]"))
            groups.setdefault(next(same, k), {})[k] = operator
        drives = []
        for first, terms in groups.items():
            key, envelope = f"hamiltonian[{first}]", self.hamiltonian[first].envelope
            total = pauli.add(terms.values())
            real: PauliSum = {string: c.real for string, c in total.items() if c.real}
            if pauli.is_hermitian(total):
                drives.append(Drive(key, envelope, real, []))
            elif envelope is None or isinstance(envelope, Pulse):
                k = next((k for k, term in terms.items() if not pauli.is_hermitian(term)), first)
                raise ValueError(
                    f".hamiltonian[{k}]: {' + '.join(self.hamiltonian[k].op)} leaves H not "
                    "Hermitian; make its strength real, or add the conjugate term with the same "
                    "envelope"
                )
            else:
                skew: PauliSum = {string: c.imag for string, c in total.items() if c.imag}
                drives.append(Drive(key, envelope, real, [], skew))
                drives.append(Drive(key, envelope, {s: -c for s, c in skew.items()}, [], {}, True))
        return drives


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
