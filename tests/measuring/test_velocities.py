"""The equations of motion of observables, and their exact values at the start, against QuTiP."""

import numpy as np
import pytest
import qutip
import torch
from support.dense import problem_of
from support.margins import SEED, below
from support.oracle import liouvillian_of
from support.systems import plane, random_system, ring

from lightning_oqs.measuring.measurements import Measurements
from lightning_oqs.physics.generator.table import product_table

SMOOTH = [
    {"name": "y", "op": "Y", "each": True},
    {"name": "word", "op": "XYZ", "sites": [[3, 0, 2]]},
    {"name": "e", "energy": True},
    {"name": "c", "correlation": "XZ"},
    {"name": "pair", "correlation": "YZ", "by": "pair"},
    {"name": "s", "structure_factor": "+-", "connected": True},
    {"name": "j", "moments": True},
]
OTHERS = [{"name": "xi", "squeezing": True}, {"name": "p", "purity": [2, 0, 1]}]


def table_of(problem, rho):
    return torch.tensor(
        problem.povm.probabilities(rho.full(), [2] * 4).transpose(problem.equation.order).ravel()
    )


def rho_of(problem):
    by_site = (
        problem.state.table().detach().view([4] * 4).permute(problem.state.order.argsort().tolist())
    )
    return qutip.Qobj(
        problem.povm.density_matrix(by_site.double().numpy(), [2] * 4), dims=[[2] * 4] * 2
    )


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("system", "strings"),
    [(random_system(SEED, size=4), 0), (plane(2, 2), 4)],
    ids=["any", "mixed"],
)
def test_sampled_velocities_are_the_derivatives_under_qutips_liouvillian(system, strings):
    settings = {"observables": SMOOTH + OTHERS, "network": {"strings": strings, "width": 16}}
    solver = {"path": "sampled", "measurement_samples": 100_000, "povm": "cube"}
    problem = problem_of(system, scramble=0.1, solver=solver, **settings)
    exact = Measurements(problem_of(system, solver={"povm": "cube"}, **settings))
    rho = rho_of(problem)
    move = 1e-4 * liouvillian_of(system)(rho)
    later, earlier = (
        exact.read(0, problem.state, None, table_of(problem, rho + sign * move)).observables.values
        for sign in (1, -1)
    )
    random = torch.Generator().manual_seed(SEED)
    values, errors = Measurements(problem).read(0, problem.state, random, None).column_velocities
    asked = slice(3, -len(OTHERS))
    assert np.isinf(np.delete(errors, asked)).all()
    misses = np.abs(values - (later - earlier) / 2e-4)[asked]
    below((misses / (errors[asked] + 1e-3)).max(), 10, "bias")
    below(np.median(errors[asked]) / np.median(np.abs(values[asked])), 0.25, "noise")


def test_the_exact_start_is_what_its_table_gives():
    random = np.random.default_rng(SEED)
    ket = random.normal(size=16) + 1j * random.normal(size=16)
    for initial in {"ket": (ket / np.linalg.norm(ket)).tolist()}, ["+x", "-y", "+z", "+y"]:
        problem = problem_of(ring(4, initial=initial), observables=SMOOTH + OTHERS)
        measurements = Measurements(problem)
        reading = measurements.read(0, problem.state, None, product_table(problem.equation.start))
        assert measurements.exact_start() == pytest.approx(reading.observables.values, abs=1e-4)
