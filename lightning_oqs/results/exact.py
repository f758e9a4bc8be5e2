"""Solves a small system exactly, with QuTiP's matrices."""

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse.linalg import gcrotmk

from lightning_oqs.errors import RunError
from lightning_oqs.physics.model.drives import Weights
from lightning_oqs.physics.model.operations import OperationLayer
from lightning_oqs.physics.model.system import System
from lightning_oqs.physics.observables.derived import one_and_two
from lightning_oqs.physics.observables.quantities import Quantity
from lightning_oqs.physics.sites.basis import matrix_with, means_of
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
_REPEATS_WITHIN = 1e-5
_MOST_RELAXATION_TIMES = 200
_NODES_PER_ROW = 4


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
            rho = qutip.Qobj(_after_operations(rho, next(layers)), dims=rho.dims)
            solver.start(rho, interval.end / unit)
        else:
            if driven:
                solver.options = _OPTIONS | {"max_step": interval.length / unit / _STEPS_PER_ROW}
                solver.start(rho, interval.start / unit)
            rho = solver.step(interval.end / unit)
        rows.append(measure(rho, interval.end))
    return {name: [row[name] for row in rows] for name in quantities}, rho


def _after_operations(rho: "Qobj", layer: OperationLayer) -> np.ndarray:
    """ρ after a layer of operations, normalised again in case they postselect."""
    means = means_of(rho.full(), rho.dims[0])
    for site, matrix in layer.maps().items():
        means = np.moveaxis(np.tensordot(matrix, means, (1, site)), 0, site)
    return matrix_with(means / means.flat[0])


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


def exact_cycle(
    system: System,
    times: np.ndarray,
    quantities: dict[str, Quantity],
    slowest_time: float,
    rho: "Qobj | None" = None,
) -> tuple[dict[str, float], "Qobj"]:
    """The means over the cycle that ρ₀ leads to, and the state at its start.

    `times` go from 0 to the period, and resolve the envelopes. `rho` takes the place of ρ₀.
    """
    cycles = max(slowest_time / times[-1], 1.0)  # So many periods make one relaxation time.
    _, rho = exact_evolution(system, times.tolist(), {}, rho)
    for _ in range(math.ceil(_MOST_RELAXATION_TIMES * cycles)):
        before, (_, rho) = rho, exact_evolution(system, times.tolist(), {}, rho)
        if cycles * (rho - before).norm("fro") < _REPEATS_WITHIN:
            break
    else:
        raise RunError(
            "exact: QuTiP's state does not repeat with the period of the envelopes; the run's own "
            "results are written, and resuming without `exact` ends it"
        )
    nodes, weights = np.polynomial.legendre.leggauss(_NODES_PER_ROW)
    gaps = np.diff(times)[:, None]
    grid = np.r_[0, np.c_[times[:-1, None] + gaps * (1 + nodes) / 2, times[1:]].ravel()]
    shares = np.r_[0, (gaps * np.r_[weights, 0]).ravel()] / (2 * times[-1])
    values, _ = exact_evolution(system, grid.tolist(), quantities, rho)
    return {name: float(shares @ own) for name, own in values.items()}, rho


class _Measure:
    """Evaluates the quantities on a density matrix."""

    def __init__(self, system: System, quantities: dict[str, Quantity]) -> None:
        self._weights, self._quantities = Weights(system.drives()), quantities
        strings = {s for q in quantities.values() for part in q.parts.values() for s in part}
        self._functions = {q.column.function for q in quantities.values() if q.column}
        self._operators = {s: operator_to_qobj({s: 1}, system.space) for s in strings}
        self._needs_all = any(q.pairs or q.column for q in quantities.values())

    def __call__(self, rho: "Qobj", time: float) -> dict[str, float]:
        import qutip

        weights = {None: 1.0} | dict(enumerate(self._weights(time)))
        means = {s: np.real(qutip.expect(op, rho)) for s, op in self._operators.items()}
        every = means_of(rho.full(), rho.dims[0]).real.copy() if self._needs_all else np.zeros(0)
        derived = {f: f.values(f.means_from(every)) for f in self._functions}
        values = {}
        for name, quantity in self._quantities.items():
            parts, pairs, column = quantity.parts, quantity.pairs, quantity.column
            terms = [weights[d] * c.real * means[s] for d in parts for s, c in parts[d].items()]
            if pairs:
                terms.append(pairs.from_means(*one_and_two(every, pairs.letters)))
            if column:
                terms.append(derived[column.function][column.number])
            values[name] = float(sum(terms))
        return values
