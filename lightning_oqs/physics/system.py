"""An open spin system, as a user writes it down."""

from typing import NamedTuple, Self

from pydantic import model_validator

from lightning_oqs.physics import pauli
from lightning_oqs.physics.envelopes import Envelope, evaluate
from lightning_oqs.physics.initial import Factor, Initial, product_factors, thermal_factors
from lightning_oqs.physics.lattice import Lattice
from lightning_oqs.physics.pauli import PauliSum
from lightning_oqs.physics.terms import Jump, Term
from lightning_oqs.schema import Many, Spec


class Drive(NamedTuple):
    """The terms that share an envelope. Each jump holds the square root of its rate."""

    key: str
    envelope: Envelope | None
    hamiltonian: PauliSum
    jumps: list[PauliSum]

    def weight(self, time: float) -> float:
        return evaluate(self.envelope, time, f"system.{self.key}", is_rate=bool(self.jumps))


class System(Spec):
    """dρ/dt = -i[H, ρ] + Σ rate · (Γ ρ Γ† - ½{Γ†Γ, ρ}) on a lattice of spins ½.

    Attributes:
        lattice: The sites and bonds.
        hamiltonian: The terms of H. Their sum must be Hermitian.
        jumps: The jump operators Γ and their rates.
        initial: One state for all sites, or a list of states for consecutive sites. A state is
            a label such as `"+z"` or `"singlet"`, a `Qobj`, or a mapping with `bloch`, `ket` or
            `rho`. The whole may also be `{"temperature": T}` or `{"checkpoint": path}`.
    """

    lattice: Lattice
    hamiltonian: Many[Term] = []
    jumps: Many[Jump] = []
    initial: Initial

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.drives()
        self.factors()
        return self

    @property
    def size(self) -> int:
        return self.lattice.size

    @property
    def checkpoint(self) -> str | None:
        """The file of the kept state that this system starts from, if it does."""
        return self.initial.get("checkpoint") if isinstance(self.initial, dict) else None

    def drives(self) -> list[Drive]:
        """All terms, grouped by their dependence on time."""
        return self._hamiltonian_drives() + [
            Drive(f"jumps[{k}]", jump.envelope, {}, jump.operators(self.lattice, f".jumps[{k}]"))
            for k, jump in enumerate(self.jumps)
        ]

    def factors(self) -> list[Factor]:
        """The initial state as a product. Empty when it comes from a checkpoint."""
        if self.checkpoint is not None:
            return []
        if isinstance(self.initial, dict) and "temperature" in self.initial:
            hamiltonian = pauli.add(
                {string: drive.weight(0.0) * c for string, c in drive.hamiltonian.items()}
                for drive in self._hamiltonian_drives()
            )
            return thermal_factors(hamiltonian, self.initial["temperature"], self.size)
        return product_factors(self.initial, self.size)

    def _hamiltonian_drives(self) -> list[Drive]:
        envelopes = [term.envelope for term in self.hamiltonian]
        drives = []
        for first in sorted({envelopes.index(envelope) for envelope in envelopes}):
            terms = {
                k: pauli.add(term.operators(self.lattice, f".hamiltonian[{k}]"))
                for k, term in enumerate(self.hamiltonian)
                if term.envelope == envelopes[first]
            }
            total = pauli.add(terms.values())
            if not pauli.is_hermitian(total):
                k = next((k for k, term in terms.items() if not pauli.is_hermitian(term)), first)
                raise ValueError(
                    f".hamiltonian[{k}]: {' + '.join(self.hamiltonian[k].op)} leaves H not "
                    "Hermitian; make its strength real, or add the conjugate term"
                )
            real: PauliSum = {string: c.real for string, c in total.items() if c.real}
            drives.append(Drive(f"hamiltonian[{first}]", envelopes[first], real, []))
        return drives
