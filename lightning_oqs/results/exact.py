"""Solves a small system exactly, with QuTiP's matrices."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse.linalg import gcrotmk

from lightning_oqs.errors import RunError
from lightning_oqs.physics.model.drives import Weights
from lightning_oqs.physics.model.operations import OperationLayer
from lightning_oqs.physics.model.system import System
from lightning_oqs.physics.observables.quantities import Pairs, Quantity
from lightning_oqs.physics.sites.pauli import PAULI, contract_sites, expand_sites
from lightning_oqs.results.exchange import model_of, operator_to_qobj
from lightning_oqs.solvers.base import Step

if TYPE_CHECKING:
    from qutip import Qobj

_OPTIONS = {"rtol": 1e-7, "atol": 1e-10, "nsteps": 10**7, "matrix_form": True}
_STEPS_PER_ROW = 8
_STEADY_WITHIN = 1e-6
_KRYLOV_NUMBERS = 2**25  # Half a gigabyte in each of the three sets of vectors.
_KRYLOV_VECTORS = 100
_MOST_RESTARTS = 300


def exact_evolution(
    system: System,
    times: Sequence[float],
    quantities: dict[str, Quantity],
    start: "Qobj | None" = None,
) -> tuple[dict[str, list[float]], "Qobj"]:
    """The quantities at `times`, the first of them the start, and the last state.

    `times` must resolve the envelopes and repeat the time of each operation, as the rows of a run
    do. `start` takes the place of the initial state.
    """
    import qutip

    measure, unit = _Measure(system, quantities), times[-1] - times[0]
    interval = Step(times[0], times[0])
    # An adaptive solver steps past the requested time, where an envelope may jump or be undefined.
    model = model_of(
        system, times[0], unit, lambda t: float(np.clip(t * unit, *interval.inside)), start
    )
    solver = qutip.MESolver(model.H, model.c_ops, options=_OPTIONS)
    rho, layers = model.rho0, iter(system.instants())
    solver.start(rho, times[0] / unit)
    rows, driven = [measure(rho, times[0])], bool(Weights(system.drives()).varying)
    for interval in itertools.starmap(Step, itertools.pairwise(times)):
        if not interval.length:
            rho = qutip.Qobj(_after_operations(rho.full(), next(layers)), dims=rho.dims)
            solver.start(rho, interval.end / unit)
        else:
            if driven:
                solver.options = _OPTIONS | {"max_step": interval.length / unit / _STEPS_PER_ROW}
                solver.start(rho, interval.start / unit)
            rho = solver.step(interval.end / unit)
        rows.append(measure(rho, interval.end))
    return {name: [row[name] for row in rows] for name in quantities}, rho


def _after_operations(rho: np.ndarray, layer: OperationLayer) -> np.ndarray:
    """ρ after a layer of operations, normalised again in case they postselect."""
    means = contract_sites(rho, PAULI)
    for matrix in layer.maps(means.ndim):
        means = np.tensordot(means, matrix, (0, 1))
    return expand_sites(means / means.flat[0], PAULI / 2)


def exact_steady_state(
    system: System, quantities: dict[str, Quantity], slowest_time: float, rho: "Qobj | None" = None
) -> tuple[dict[str, float], "Qobj"]:
    """The steady state that ρ₀ leads to: its projection onto the null space of L.

    The null space may hold many steady states. A Krylov method for L δ = -L ρ₀ builds δ from the
    range of L, so ρ₀ + δ keeps every conserved quantity. With L in units of the slowest rate, the
    residual is about the remaining distance from the steady state. `rho` takes the place of ρ₀.
    """
    import qutip

    model = model_of(system, 0.0, slowest_time, rho=rho)
    generator = qutip.liouvillian(model.H, model.c_ops).to("csr").data.as_scipy()
    start = model.rho0.full().ravel("F")
    vectors = min(_KRYLOV_VECTORS, _KRYLOV_NUMBERS // len(start))
    limit = max(_STEADY_WITHIN / len(start) ** 0.25, 1e-14 * abs(generator).max())
    with np.errstate(divide="ignore"):  # SciPy divides by 0 if the Krylov space holds the solution.
        change, failed = gcrotmk(
            generator, -(generator @ start), rtol=0, atol=limit, m=vectors, maxiter=_MOST_RESTARTS
        )
    if failed:
        raise RunError(
            "exact: the search for the null space did not converge; the run's own results are "
            "written, and resuming without `exact` ends it"
        )
    matrix = (start + change).reshape(model.rho0.shape, order="F")
    rho = qutip.Qobj((matrix + matrix.conj().T) / 2, dims=model.rho0.dims)
    return _Measure(system, quantities)(rho, 0.0), rho


class _Measure:
    """Evaluates the quantities on a density matrix."""

    def __init__(self, system: System, quantities: dict[str, Quantity]) -> None:
        self._weights, self._quantities = Weights(system.drives()), quantities
        strings = {s for q in quantities.values() for part in q.parts.values() for s in part}
        for pairs in (q.pairs for q in quantities.values() if q.pairs):
            strings |= {string for triple in _strings_of(pairs) for string in triple}
        self._functions = {q.column.function for q in quantities.values() if q.column}
        self._operators = {s: operator_to_qobj({s: 1}, system.size) for s in strings}

    def __call__(self, rho: "Qobj", time: float) -> dict[str, float]:
        import qutip

        weights = {None: 1.0} | dict(enumerate(self._weights(time)))
        means = {s: np.real(qutip.expect(op, rho)) for s, op in self._operators.items()}
        pauli_means = contract_sites(rho.full(), PAULI).real if self._functions else np.zeros(0)
        derived = {f: f.values(f.means_from(pauli_means)) for f in self._functions}
        values = {}
        for name, quantity in self._quantities.items():
            parts, pairs, column = quantity.parts, quantity.pairs, quantity.column
            terms = [weights[d] * c.real * means[s] for d in parts for s, c in parts[d].items()]
            if pairs:
                connected = [means[ab] - means[a] * means[b] for a, b, ab in _strings_of(pairs)]
                terms.append(np.mean(connected))
            if column:
                terms.append(derived[column.function][column.number])
            values[name] = float(sum(terms))
        return values


def _strings_of(pairs: Pairs) -> list[tuple[tuple[tuple[int, int], ...], ...]]:
    """The Pauli strings A_i, B_j and A_i B_j of each pair (i, j)."""
    ends = (list(zip(sites, pairs.letters, strict=True)) for sites in pairs.sites.tolist())
    return [((a,), (b,), tuple(sorted((a, b)))) for a, b in ends]
