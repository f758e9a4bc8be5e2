"""The targets of a channel's fit, against the table of all outcomes."""

import pytest
import torch
from support.dense import problem_of
from support.margins import SEED, below
from support.systems import ring

from lightning_oqs import Operation
from lightning_oqs.networks.distribution import outcome_index
from lightning_oqs.physics.generator.table import mapped
from lightning_oqs.solvers.regression.operation import operated
from lightning_oqs.solvers.regression.table import TableProduct

DAMPING = [[[0.6, 0], [0, 1]], [[0, 0], [0.8j, 0]]]


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("keys", "first"),
    [
        ({"kraus": DAMPING, "sites": [0, 2, 3]}, 0),
        ({"kraus": {"-": 1, "I": 0.7j}, "sites": [2], "postselect": True}, 2),
    ],
)
def test_samples_and_targets_are_those_of_the_mapped_table(keys, first):
    problem = problem_of(ring(5, initial="mixed"), scramble=0.03, network={"width": 16})
    network, povm = problem.state.requires_grad_(False).network, problem.povm.of(2)
    maps = Operation(time=0, **keys).maps(problem.config.system.lattice, "")
    table = mapped(network.table(), maps, [povm] * 5)
    assert table.min() > 0  # A network that is scrambled more holds no physical state.
    on_outcomes = {k: torch.tensor(povm.on_outcomes(m)).float() for k, m in maps.items()}
    found = operated(network, on_outcomes, 20_000, torch.Generator().manual_seed(SEED))
    samples, weights = found["samples"], found["weight"]
    expected = TableProduct({tuple(range(5)): table}, [4] * 5).conditionals(samples)
    assert torch.allclose(found["target"][:, first:], expected[:, first:], atol=1e-4)
    prefixes = table.view(4**first, -1).sum(1)[outcome_index(samples[:, :first], [4] * first)]
    assert torch.allclose(found["prefix"].exp(), prefixes, rtol=1e-4)
    counted = torch.bincount(outcome_index(samples[:, 1:4], [4] * 3), weights, 64) / len(samples)
    below((counted - table.view(4, 64, 4).sum((0, 2))).abs().sum() / table.sum(), 0.12)
