"""Problems, with their generators as dense matrices."""

import itertools

import numpy as np
import torch

from lightning_oqs import Config
from lightning_oqs.problem import Problem
from lightning_oqs.solvers.registry import solver_class


def problem_of(system, scramble=0.0, method=None, stored=None, **settings):
    span = {} if settings.get("task") == "steady_state" else {"time": {"end": 1}}
    config = Config(system=system, **span | settings)
    method = method or solver_class(config.solver.method, on_table=config.on_table, may_import=True)
    problem = Problem.of(config, method, 0, stored)
    with torch.no_grad():
        for parameter in problem.state.parameters() if scramble else ():
            parameter += scramble * torch.randn_like(parameter)
    return problem


def all_outcomes(size):
    """Of so many spins, or of sites with a list of these numbers of outcomes."""
    counts = size if isinstance(size, list) else [4] * size
    return torch.tensor(list(itertools.product(*map(range, counts))), dtype=torch.uint8)


def dense_generator(problem, time=0.0):
    """L as one matrix, with each entry placed by hand from the blocks."""
    generator, outcomes = (
        problem.generator,
        all_outcomes(problem.generator.counts).numpy().astype(int),
    )
    matrix = 0
    for support, block in generator.blocks(generator.weights(time)).items():
        inside = np.ravel_multi_index(outcomes[:, support].T, generator.counts_at(support))
        outside = np.delete(outcomes, support, 1)
        matrix = matrix + block[np.ix_(inside, inside)] * (outside[:, None] == outside).all(-1)
    return torch.tensor(matrix, dtype=torch.float32)
