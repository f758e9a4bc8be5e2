import numpy as np
import pytest
import qutip
import torch
from support.dense import problem_of
from support.margins import SEED, below
from support.oracle import embed, qutip_model, spin_operators
from support.systems import plane, ring

from lightning_oqs import Observable
from lightning_oqs.measuring import batch
from lightning_oqs.measuring.expectations import Expectations, MeanAndError
from lightning_oqs.physics.observables.equations_of_motion import EquationsOfMotion
from lightning_oqs.physics.observables.observable import named_quantities

OBSERVABLES = [
    Observable(name="y", op="Y", each=True),
    Observable(name="word", op="XYZ", sites=[[3, 0, 2]]),
    Observable(name="c", correlation="XZ"),
    Observable(name="e", energy=True),
]


@pytest.mark.statistical
@pytest.mark.parametrize("strings", [0, 1, 4])
def test_exact_values_are_qutips_and_sampled_ones_scatter_by_their_errors(strings):
    problem = problem_of(plane(2, 2), scramble=0.1, network={"strings": strings, "width": 16})
    state, weights = problem.state.requires_grad_(False), problem.generator.weights(0)
    quantities = list(named_quantities(problem.config.system, OBSERVABLES).values())
    of_spins = EquationsOfMotion(problem.generator, problem.equation.order.tolist()).by_drive(
        quantities[:3]
    )
    expectations = Expectations(quantities + of_spins, problem.povm, state)
    by_site = state.table().view([4] * 4).permute(state.order.argsort().tolist()).double().numpy()
    rho = qutip.Qobj(problem.povm.density_matrix(by_site, [2] * 4), dims=[[2] * 4] * 2)
    hamiltonian, jumps, _ = qutip_model(plane(2, 2))

    def mean(word, *sites):
        return qutip.expect(embed(word, sites, 4), rho)

    def connected(pairs):
        both_ways = pairs + [pair[::-1] for pair in pairs]
        return np.mean([mean("XZ", i, j) - mean("X", i) * mean("Z", j) for i, j in both_ways])

    expected = [
        *qutip.expect(spin_operators(4), rho),
        *(mean("Y", site) for site in range(4)),
        mean("XYZ", 3, 0, 2),
        connected([(0, 1), (0, 2), (1, 3), (2, 3)]),
        connected([(0, 3), (1, 2)]),
        qutip.expect(hamiltonian, rho),
    ]
    exact = expectations.exact(state.table(), weights)
    assert np.allclose(exact[:11], expected, atol=1e-5)
    velocity = qutip.expect(spin_operators(4), qutip.liouvillian(hamiltonian, jumps)(rho))
    assert np.allclose(exact[11:].reshape(-1, 3).sum(0), velocity, atol=1e-5)

    random = torch.Generator().manual_seed(SEED)
    runs = [expectations.sampled(state, 600, random, weights) for _ in range(250)]
    scores = np.array([(values - exact)[:11] / (errors[:11] + 1e-6) for values, errors in runs])
    below(np.abs(scores.mean(0)).max(), 0.5, "bias")
    below(abs(scores.std() - 1), 0.2, "scatter")


@pytest.mark.statistical
def test_the_control_variate_keeps_the_mean_of_distant_pairs_and_cuts_their_error(monkeypatch):
    problem = problem_of(ring(lattice={"shape": [7]}), scramble=0.15, network={"width": 16})
    state, weights = problem.state.requires_grad_(False), problem.generator.weights(0)
    asked = [Observable(name="c", correlation="XZ")]
    quantities = list(named_quantities(problem.config.system, asked).values())
    expectations = Expectations(quantities, problem.povm, state)

    def sampled():
        return expectations.sampled(state, 100_000, torch.Generator().manual_seed(SEED), weights)

    values, errors = sampled()
    below(np.abs((values - expectations.exact(state.table(), weights)) / errors).max(), 6, "bias")
    monkeypatch.setattr(batch, "_REGRESSION_SPANS", ())
    assert errors[-1] < sampled()[1][-1]


def test_the_metric_keeps_digits_and_does_not_hide_a_nan():
    metric = MeanAndError(2)
    metric.update(torch.tensor([[1e4 + 1, 1e4 - 1], [1.0, float("nan")]]))
    mean, error = metric.compute()
    assert (mean[0].item(), error[0].item()) == (1e4, 1.0)
    assert mean[1].isnan()
