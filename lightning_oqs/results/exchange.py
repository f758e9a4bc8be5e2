"""A system as QuTiP objects."""

from collections.abc import Callable
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lightning_oqs.errors import InputError
from lightning_oqs.physics.generator.table import MAX_TABLE_SPINS
from lightning_oqs.physics.model.drives import Weights
from lightning_oqs.physics.model.system import System
from lightning_oqs.physics.sites.basis import letters
from lightning_oqs.physics.sites.space import Space
from lightning_oqs.physics.sites.strings import OperatorSum
from lightning_oqs.results.state import State

if TYPE_CHECKING:
    from qutip import Qobj, QobjEvo

_MAX_EXPORT_SPINS = MAX_TABLE_SPINS + 2


class QutipModel(NamedTuple):
    """The arguments of `qutip.mesolve`, as `to_qutip` gives them.

    Attributes:
        H: The Hamiltonian.
        c_ops: The collapse operators, each multiplied by the square root of its rate.
        rho0: The initial density matrix.

    Example:
        >>> import qutip
        >>> import lightning_oqs as oqs
        >>> atom = oqs.System(lattice={"shape": [1]}, jumps={"op": "-", "rate": 1}, initial="up")
        >>> H, c_ops, rho0 = oqs.to_qutip(atom)
        >>> qutip.mesolve(H, rho0, [0, 0.1], c_ops, e_ops=[qutip.sigmaz()]).expect[0].round(2)
        array([1.  , 0.81])
    """

    H: "Qobj | QobjEvo"
    c_ops: "list[Qobj | QobjEvo]"
    rho0: "Qobj"


def operator_to_qobj(operator: OperatorSum, space: Space) -> "Qobj":
    import qutip

    bases = {d: [qutip.Qobj(one).to("csr") for one in letters(d)] for d in set(space.dimensions)}
    total = qutip.qzero(list(space.dimensions), dtype="csr")
    with qutip.CoreOptions(auto_tidyup=False):  # That would drop all entries below 1e-14.
        for string, c in operator.items():
            own = dict(string)
            total += c * qutip.tensor(
                [bases[d][own.get(k, 0)] for k, d in enumerate(space.dimensions)]
            )
        return total.to("csr")


def to_qutip(system: System, start: float = 0.0) -> QutipModel:
    """A system of up to 12 spins, or 4,096 states, as QuTiP's objects, with site 0 first.

    Args:
        system: The physics, without `operations`.
        start: The time of the initial state. Only a thermal one under a drive depends on it.

    Returns:
        A `QutipModel`: H, the collapse operators and the initial density matrix.

    Example:
        >>> import lightning_oqs as oqs
        >>> chain = oqs.System(lattice={"shape": [3]}, jumps={"op": "-", "rate": 1}, initial="up")
        >>> model = oqs.to_qutip(chain)
        >>> model.rho0.dims, len(model.c_ops)
        ([[2, 2, 2], [2, 2, 2]], 3)
    """
    if system.varies:
        raise InputError(
            f"system.parameters: `{next(iter(system.family().varying))}` is scanned or random, and "
            "QuTiP solves one system; choose its value with `system.at`"
        )
    if system.operations:
        raise InputError(
            "system.operations: the arguments of `mesolve` cannot hold them; export a system "
            "without them, or compare with `exact=True`"
        )
    return model_of(system, start, unit=1.0)


def model_of(
    system: System,
    start: float,
    unit: float,
    clock: Callable[[float], float] = float,
    rho: "Qobj | None" = None,
) -> QutipModel:
    """The model with time measured in `unit`s. `clock` maps QuTiP's time to that of envelopes.

    `rho` takes the place of the initial state.
    """
    import qutip

    space = system.space
    if space.dimension > 2**_MAX_EXPORT_SPINS:
        raise InputError(
            f"system.lattice: {space.describe()} do not fit QuTiP's ρ; use up to "
            f"{_MAX_EXPORT_SPINS} spins, or {2**_MAX_EXPORT_SPINS} states"
        )
    drives = system.drives()
    weights = lru_cache(maxsize=1)(Weights(drives))

    def driven(operator: OperatorSum, k: int, power: float) -> Any:
        matrix = operator_to_qobj({s: c * unit**power for s, c in operator.items()}, space)
        if drives[k].envelope is None:
            return matrix
        return qutip.QobjEvo(
            [matrix, lambda t: abs(w := weights(clock(t))[k]) ** power * np.sign(w)]
        )

    with qutip.CoreOptions(auto_tidyup=False):
        terms = [driven(d.hamiltonian, k, 1) for k, d in enumerate(drives) if d.hamiltonian]
        hamiltonian = sum(terms, operator_to_qobj({}, space))
        c_ops = [
            driven(j, k, 0.5)
            for k, drive in enumerate(drives)
            for j in drive.independent_jumps(space)
        ]
    if rho is not None:
        return QutipModel(hamiltonian, c_ops, rho)
    if system.checkpoint is not None:
        return QutipModel(hamiltonian, c_ops, State.load(system.checkpoint).to_qobj())
    factors = system.factors(start)
    rho = qutip.tensor(
        [qutip.Qobj(f.rho, dims=[[space.dimensions[k] for k in f.sites]] * 2) for f in factors]
    )
    order = np.argsort([site for factor in factors for site in factor.sites]).tolist()
    return QutipModel(hamiltonian, c_ops, rho.permute(order) if space.size > 1 else rho)
