"""A system as QuTiP objects, and QuTiP's solution of it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lightning_oqs.errors import InputError
from lightning_oqs.physics.envelopes import Pulse
from lightning_oqs.physics.observables import Quantity
from lightning_oqs.physics.pauli import PauliSum
from lightning_oqs.physics.system import Drive, System
from lightning_oqs.physics.table import MAX_TABLE_SPINS
from lightning_oqs.results.state import State

if TYPE_CHECKING:
    from qutip import Qobj, QobjEvo

_MAX_EXPORT_SPINS = MAX_TABLE_SPINS + 2
_OPTIONS = {"rtol": 1e-7, "atol": 1e-10, "nsteps": 10**7, "matrix_form": True}


class QutipModel(NamedTuple):
    """The arguments of `qutip.mesolve`: `mesolve(H, rho0, times, c_ops)`."""

    H: "Qobj | QobjEvo"
    c_ops: "list[Qobj | QobjEvo]"
    rho0: "Qobj"


def operator_to_qobj(operator: PauliSum, size: int) -> "Qobj":
    import qutip

    letters = [qutip.qeye(2), qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()]
    total = qutip.qzero([2] * size, dtype="csr")
    for string, coefficient in operator.items():
        total += coefficient * qutip.tensor([letters[dict(string).get(k, 0)] for k in range(size)])
    return total.to("csr")


def to_qutip(system: System) -> QutipModel:
    """H, the collapse operators and the initial density matrix, with site 0 first in `dims`."""
    import qutip

    size = system.size
    if size > _MAX_EXPORT_SPINS:
        raise InputError(
            f"system.lattice: {size} spins do not fit QuTiP's ρ; use up to {_MAX_EXPORT_SPINS}"
        )

    def driven(operator: PauliSum, drive: Drive, power: float) -> Any:
        matrix = operator_to_qobj(operator, size)
        if drive.envelope is None:
            return matrix
        return qutip.QobjEvo([matrix, lambda t: np.abs(w := drive.weight(t)) ** power * np.sign(w)])

    drives = system.drives()
    hamiltonian = sum(
        (driven(d.hamiltonian, d, 1) for d in drives if d.hamiltonian), operator_to_qobj({}, size)
    )
    c_ops = [driven(jump, drive, 0.5) for drive in drives for jump in drive.jumps]
    if system.checkpoint is not None:
        return QutipModel(hamiltonian, c_ops, State.load(system.checkpoint).to_qobj())
    factors = system.factors()
    rho = qutip.tensor([qutip.Qobj(f.rho, dims=[[2] * len(f.sites)] * 2) for f in factors])
    order = np.argsort([site for factor in factors for site in factor.sites]).tolist()
    return QutipModel(hamiltonian, c_ops, rho.permute(order) if size > 1 else rho)


def exact_evolution(
    system: System, times: Sequence[float], quantities: dict[str, Quantity]
) -> tuple[dict[str, list[float]], "Qobj"]:
    """The quantities at `times`, and the last state."""
    import qutip

    model, measure = to_qutip(system), _Measure(system, quantities)
    options = dict(_OPTIONS)
    envelopes = [drive.envelope for drive in system.drives() if drive.envelope]
    marks = {
        t for e in envelopes if isinstance(e, Pulse) for t in e.landmarks() if 0 < t < times[-1]
    }
    if envelopes:
        # An adaptive solver can step clean over a pulse.
        options["max_step"] = max(np.diff(sorted({*times, *marks})).min() / 2, times[-1] * 1e-5)
    solver = qutip.MESolver(model.H, model.c_ops, options=options)
    solver.start(model.rho0, 0.0)
    rows = []
    for time in times:
        rho = solver.step(time)
        rows.append(measure(rho, time))
    return {name: [row[name] for row in rows] for name in quantities}, rho


def exact_steady_state(
    system: System, quantities: dict[str, Quantity], relaxation_time: float
) -> tuple[dict[str, float], "Qobj"]:
    """The state that the initial one leads to, which need not be the only steady state."""
    import qutip

    model = to_qutip(system)
    solver = qutip.MESolver(model.H, model.c_ops, options=_OPTIONS)
    solver.start(model.rho0, 0.0)
    rho = model.rho0
    for growth in range(24):
        before, rho = rho, solver.step(4 * relaxation_time * 1.5**growth)
        if (rho - before).norm("fro") < 1e-4 * rho.norm("fro"):
            break
    return _Measure(system, quantities)(rho, 0.0), rho


class _Measure:
    def __init__(self, system: System, quantities: dict[str, Quantity]) -> None:
        self._drives, self._quantities = system.drives(), quantities
        self._parts = {
            name: {d: operator_to_qobj(part, system.size) for d, part in quantity.parts.items()}
            for name, quantity in quantities.items()
        }
        strings = {s for q in quantities.values() for _, *pair in q.products for s in pair}
        self._singles = {s: operator_to_qobj({s: 1}, system.size) for s in strings}

    def __call__(self, rho: "Qobj", time: float) -> dict[str, float]:
        import qutip

        weights = {None: 1.0} | {d: drive.weight(time) for d, drive in enumerate(self._drives)}
        singles = {s: qutip.expect(op, rho) for s, op in self._singles.items()}
        values = {}
        for name, parts in self._parts.items():
            value = sum(weights[d] * qutip.expect(op, rho) for d, op in parts.items())
            value -= sum(c * singles[a] * singles[b] for c, a, b in self._quantities[name].products)
            values[name] = float(np.real(value))
        return values
