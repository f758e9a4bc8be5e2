"""Each gradient against the supplement's sum over all outcomes."""

import copy

import pytest
import torch
from support.dense import all_outcomes, dense_generator, problem_of
from support.systems import random_system

from lightning_oqs.solvers.base import Networks, Step
from lightning_oqs.solvers.paper.steady import (
    FixedPointSolver,
    InterpolatedSolver,
    VariationalSolver,
)
from lightning_oqs.solvers.paper.time_step import PaperSolver

STEP, MIXING = 0.05, 0.3
SOLVERS = {
    "evolution": PaperSolver,
    "variational": VariationalSolver,
    "interpolated": InterpolatedSolver,
    "fixed_point": FixedPointSolver,
}


@pytest.mark.parametrize("path", ["table", "sampled"])
@pytest.mark.parametrize("kind", ["paper", "lattice"])
@pytest.mark.parametrize("stage", SOLVERS)
def test_the_gradient_is_the_supplements(stage, kind, path):
    settings = {
        "task": "steady_state",
        "network": {"kind": kind},
        "solver": {"method": "paper", "povm": "cube", "path": path},
    }
    frozen = problem_of(random_system(1), scramble=0.03, **settings).state.requires_grad_(False)
    problem = problem_of(random_system(1), scramble=0.03, **settings)
    state, parameters = problem.state, list(problem.state.parameters())
    solver = SOLVERS[stage](
        problem, Networks(state, frozen, copy.deepcopy(frozen)), torch.optim.Adam(parameters)
    )
    length = STEP if stage in ("evolution", "interpolated") else 0.0
    solver.begin(Step(0.0, length, span=(0.0, MIXING)), torch.Generator())

    # Every outcome once, weighted by its probability, stands for infinitely many samples.
    p, matrix = state.table(), dense_generator(problem)
    costs = solver.cost(*solver.terms(solver.batch_of(all_outcomes(3))))
    found = torch.autograd.grad((p.detach() * costs).sum(), parameters)

    backward, forward = (torch.eye(64) + sign * STEP / 2 * matrix for sign in (-1, 1))
    dynamics = backward.T @ (backward @ p - forward @ frozen.table()).sign()
    signs = (matrix @ p).sign()
    variational = matrix.T @ signs / problem.generator.decay_rate(0)
    mixing = problem.config.steady.mixing
    by_outcome = {
        "evolution": dynamics,
        "variational": variational,
        "interpolated": MIXING * dynamics + (1 - MIXING) * variational,
        "fixed_point": mixing * variational - (1 - mixing) * signs,
    }[stage]
    expected = torch.autograd.grad(p, parameters, by_outcome.detach())
    scale = max(gradient.abs().max() for gradient in expected)
    assert all((a - b).abs().max() < 1e-4 * scale for a, b in zip(found, expected, strict=True))
