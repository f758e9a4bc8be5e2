"""The measurement of a family, against sums over the table of each member."""

import itertools

import numpy as np
import pytest
import qutip
import torch
from support.dense import problem_of
from support.margins import SEED, below
from support.systems import ring

from lightning_oqs import System, to_qutip
from lightning_oqs.measuring.expectations import Expectations
from lightning_oqs.measuring.measurements import Measurements
from lightning_oqs.measuring.symmetrised import symmetrised
from lightning_oqs.physics.observables.observable import named_quantities
from lightning_oqs.results.exchange import operator_to_qobj

OBSERVABLES = [
    {"name": "zz", "correlation": "ZZ"},
    {"name": "energy", "energy": True},
    {"name": "light", "emission": True},
    {"name": "s", "structure_factor": "XX", "k": [[0]], "connected": True},
    {"name": "purity", "purity": [0, 2]},
]
TERMS = {"hamiltonian": {"op": "XZ", "strength": "a*b"}, "jumps": {"op": "-", "rate": "b^2"}}


def family(samples, **parameters):
    system = ring(parameters=parameters, **TERMS)
    keys = {"observables": OBSERVABLES, "solver": {"measurement_samples": samples}}
    problem = problem_of(system, scramble=0.03, **keys)
    problem.state.requires_grad_(False)
    problem.state.network.embedding.weight *= (
        0.5  # This makes its curves as smooth as trained ones.
    )
    return problem


def of_table(problem, table, **values):
    """The columns of one member, with the energy and the emission of its own numbers."""
    member = problem.config.system.at(**values)
    quantities = list(named_quantities(member, problem.config.observables).values())
    weights = np.ones(len(member.drives()))
    return Expectations(quantities, problem.povm, problem.state).exact(table, weights)


def table_at(problem, **values):
    return problem.state.given(torch.tensor(problem.family.read(values))[None]).table()


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("a", "b"),
    [
        ({"range": [-1, 3], "points": 5}, 0.7),
        ({"range": [-1, 3], "points": 60}, 0.7),
        pytest.param(
            {"range": [-1, 3], "points": 3}, {"range": [1, 2], "points": 2}, marks=pytest.mark.slow
        ),
    ],
    ids=["at the nodes", "between the nodes", "two parameters"],
)
def test_values_and_derivatives_are_within_their_errors(a, b):
    problem = family(1500, a=a, b=b)
    measurements, names = Measurements(problem), list(problem.family.scanned)
    reading = measurements.read(0.0, problem.state, torch.Generator().manual_seed(SEED), None)

    def exact(point):
        values = dict(zip(names, point, strict=True))
        return of_table(problem, table_at(problem, **values), **values)

    grid = measurements.grid
    parts = reading.scan.values, np.hypot(reading.scan.errors, reading.spline_errors)
    values, errors = (part.reshape(1 + len(names), len(grid.points), -1) for part in parts)
    for k in np.linspace(0, len(grid.points) - 1, 5).astype(int):
        steps = np.diag(np.where(grid.draws[k] > 0, -1e-3, 1e-3))  # They point into the ranges.
        here = exact(grid.points[k])
        slopes = [(exact(grid.points[k] + step) - here) / step.sum() for step in steps]
        misses = np.abs(values[:, k] - [here, *slopes])
        below((misses / (errors[:, k] + 1e-3)).max(), 7)
    # The errors are small enough for the comparison to tell.
    assert np.median(errors[1:]) < 0.3 * np.median(np.abs(values[1:]))


@pytest.mark.statistical
def test_a_random_family_is_measured_as_its_averaged_state():
    problem = family(40_000, a={"uniform": [-1, 3]}, b=0.7)
    nodes, weights = np.polynomial.legendre.leggauss(16)
    tables = [table_at(problem, a=1 + 2 * z) for z in nodes]
    expected = of_table(problem, sum(w / 2 * t for w, t in zip(weights, tables, strict=True)), a=1)
    members = np.array(
        [of_table(problem, t, a=1 + 2 * z) for z, t in zip(nodes, tables, strict=True)]
    )
    measurements = Measurements(problem)
    energy = measurements.names.index("energy")
    expected[energy] = weights @ members[:, energy] / 2  # Each member has an H of its own.
    values, errors = measurements.read(
        0.0, problem.state, torch.Generator().manual_seed(SEED), None
    ).observables
    below(np.abs((values - expected) / errors).max(), 6)
    # The mean of the members' connected correlations or purities is another number.
    assert np.abs((values - weights @ members / 2) / errors).max() > 8


@pytest.mark.parametrize("povm", ["cube", pytest.param("pauli4", marks=pytest.mark.slow)])
def test_a_symmetrised_observable_has_the_same_mean_in_the_exact_averaged_state(povm):
    """A domain wall in random fields is symmetric under the mirror, with all spins turned over."""
    terms = [{"op": {"XX": 1, "YY": 1}, "strength": 0.5}, {"op": "Z", "strength": "2*w - 1"}]
    system = System(
        lattice={"shape": [2, 2]},
        parameters={"w": {"bernoulli": 0.5, "each": True}},
        hamiltonian=terms,
        jumps={"op": "Z", "rate": 0.2},
        initial=["up", "up", "down", "down"],
    )
    words = [{"name": w, "op": w, "each": True} for w in ("N", "X", "XY", "ZZ", "NZ")]
    equation = problem_of(system, observables=words, solver={"povm": povm}).equation
    draws = itertools.product([0, 1], repeat=4)
    models = (to_qutip(system.at(w=w)) for w in draws)
    rho = (
        sum(qutip.mesolve(h, start, [0, 0.7], jumps).states[-1] for h, jumps, start in models) / 16
    )
    plain = list(equation.model.observables.values())
    averaged = symmetrised(plain, equation)
    before, after = (
        qutip.expect([operator_to_qobj(q.parts[None], system.space) for q in own], rho)
        for own in (plain, averaged)
    )
    np.testing.assert_allclose(after, before, atol=1e-5)
    assert np.ptp(np.real(before)) > 0.5
    if povm == "cube":
        assert averaged[3].parts[None] == {(): 0.5} | {
            ((k, 3),): 0.125 - k // 2 / 4 for k in range(4)
        }
