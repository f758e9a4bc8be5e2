import pytest
import torch
from support.dense import all_outcomes, dense_generator, problem_of
from support.systems import plane, random_system, ring
from support.windows import windowed_state

from lightning_oqs.networks.kernel import bridge
from lightning_oqs.networks.lattice import LatticeTransformer
from lightning_oqs.physics.generator.table import table_change
from lightning_oqs.rates.local_estimator import LocalEstimator, SharedLocalEstimator
from lightning_oqs.rates.long_range.pair_estimator import PairEstimator
from lightning_oqs.rates.short_range.token_estimator import TokenEstimator

PULSE = {"op": "XZ", "strength": 1, "envelope": {"shape": "sine", "omega": 2}}


def rates(estimator, state, samples):
    estimator.load(0.3, 1.0)
    return estimator(state, samples)


@pytest.mark.parametrize("seed", range(3))
def test_the_plain_estimator_and_the_table_equal_the_dense_matrix(seed):
    problem = problem_of(random_system(seed, 4), scramble=0.05, network={"layers": 2})
    table, generator = problem.state.table().detach(), problem.generator
    expected = dense_generator(problem) @ table
    plain = rates(LocalEstimator(generator), problem.state, all_outcomes(4))
    assert torch.allclose(plain * table, expected, atol=1e-5)
    assert torch.allclose(table_change(generator, table, 0, 1), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("system", "network"),
    [
        (ring(30), {"window": 3}),
        (ring(54), {}),
        (ring(9, lattice={"shape": [9]}, hamiltonian=[PULSE]), {}),
        (plane(4, 5), {}),
        (plane(3, 3), {"strings": 4}),
        (random_system(0, 7), {}),
        (ring(24, jumps=[{"op": "+Z-", "rate": 1, "sites": [[9, 7, 8]]}]), {}),
    ],
)
def test_the_shared_estimator_equals_the_plain_one(system, network, monkeypatch):
    monkeypatch.setattr(SharedLocalEstimator, "_chunk", lambda *_: 48)
    problem = problem_of(system, scramble=0.05, network={"width": 16, **network})
    state = problem.state
    samples = state.sample(60, torch.Generator().manual_seed(0))
    fast = rates(SharedLocalEstimator(problem.generator), state, samples)
    plain = rates(LocalEstimator(problem.generator), state, samples)
    assert torch.allclose(fast, plain, atol=2e-3, rtol=1e-4)


def token_rates(problem, samples, unbiased):
    estimator = TokenEstimator(problem.generator)
    estimator.load(0.3, 1.0)
    return estimator.of_tokens(problem.state, samples, unbiased)


@pytest.mark.parametrize(
    "system",
    [
        ring(lattice={"shape": [5]}, jumps=[{"op": "+-", "rate": 0.7}, {"op": "-", "rate": 1}]),
        ring(6, hamiltonian=[PULSE, {"op": "Y", "strength": 0.4}]),
        plane(2, 3),
        ring(5, hamiltonian=[{"op": "XY", "strength": 1, "power": 1}]),
    ],
    ids=["chain", "ring", "plane", "long range"],
)
def test_the_mean_rate_of_each_conditional_is_that_of_the_dense_equation(system):
    problem = problem_of(system, scramble=0.05, network={"width": 16})
    size, table = problem.state.size, problem.state.table().detach()
    change = dense_generator(problem, 0.3) @ table
    found = token_rates(problem, all_outcomes(size), unbiased=True)
    for token in range(size):
        # Axes: the outcomes before the token, and its own.
        joint, flux = (x.view(4**token, 4, -1).sum(2) for x in (table, change))
        exact = flux / joint - flux.sum(1, keepdim=True) / joint.sum(1, keepdim=True)
        weighted = (table[:, None] * found[:, token]).view(4**token, -1, 4).sum(1)
        assert torch.allclose(weighted / joint.sum(1, keepdim=True), exact, atol=2e-3, rtol=1e-3)


@pytest.mark.parametrize("system", [ring(30), plane(4, 5), plane(2, 3)])
def test_the_rates_of_the_drawn_outcomes_add_up_to_the_plain_estimator(system):
    problem = problem_of(system, scramble=0.05, network={"width": 16})
    samples = problem.state.sample(40, torch.Generator().manual_seed(0))
    drawn = token_rates(problem, samples, unbiased=False).gather(2, samples[..., None].long())
    plain = rates(LocalEstimator(problem.generator), problem.state, samples)
    assert torch.allclose(drawn.sum((1, 2)), plain, atol=5e-3, rtol=1e-3)


@pytest.mark.parametrize("kind", [TokenEstimator, PairEstimator])
@pytest.mark.parametrize("is_pooled", [False, True])
def test_evaluating_a_random_part_of_the_changes_adds_noise_and_no_bias(
    kind, is_pooled, monkeypatch
):
    """Without any remainders the rate is biased. With a few, the mean over chunks is right."""
    generator, state = (
        problem_of(plane(2, 3)).generator,
        windowed_state(6, 5 - 4 * is_pooled, is_pooled),
    )
    samples = state.sample(48, torch.Generator().manual_seed(0))
    monkeypatch.setattr(kind, "_pair_chunk" if kind is PairEstimator else "_chunk", lambda *_: 48)
    exact = rates(LocalEstimator(generator), state, samples)
    noisy = rates(kind(generator, 2 if is_pooled else 6), state, samples.repeat(100, 1))
    noisy, linear = noisy.view(100, 48), rates(kind(generator, 1e-9), state, samples)
    bias = (noisy.mean(0) - exact).abs().mean()
    assert bias < 0.25 * (noisy - exact).abs().mean()
    assert bias < 0.4 * (linear - exact).abs().mean()


@pytest.mark.parametrize("kind", [SharedLocalEstimator, TokenEstimator, PairEstimator])
def test_the_estimates_are_the_same_without_the_kernel(kind, monkeypatch):
    three_sites = [{"op": "+Z-", "rate": 1, "sites": [[3, 0, 1]]}]
    system = plane(2, 3, jumps=three_sites) if kind is SharedLocalEstimator else plane(2, 3)
    estimator, state = kind(problem_of(system).generator, 4), windowed_state(6, 2, is_pooled=True)
    samples = state.sample(20, torch.Generator().manual_seed(0))
    estimator.load(0.3, 1.0)
    method = getattr(estimator, "of_tokens", estimator)
    compiled = method(state, samples)
    monkeypatch.setattr(bridge, "library", None)
    torch.testing.assert_close(method(state, samples), compiled, atol=2e-3, rtol=1e-3)


def test_the_work_for_a_token_does_not_grow_with_the_length(monkeypatch):
    counts = {"variants": [], "responses": []}

    def counted(name, method):
        return lambda *args: counts[name].append(len(args[2])) or method(*args)

    for name in counts:
        method = counted(name, getattr(LatticeTransformer, name))
        monkeypatch.setattr(LatticeTransformer, name, method)
    problem = problem_of(ring(200), network={"width": 8})
    samples = problem.state.sample(2, torch.Generator().manual_seed(0))
    rates(SharedLocalEstimator(problem.generator, 20), problem.state, samples)
    assert 10 < sum(counts["variants"]) / 200 < 40
    assert sum(counts["responses"]) / 200 < 48 + 2 * 20


def test_the_forecast_removes_most_of_the_noise_of_the_bonds_that_pass_a_token(monkeypatch):
    problem = problem_of(ring(lattice={"shape": [4, 4]}), scramble=0.05)
    samples = problem.state.sample(96, torch.Generator().manual_seed(0))

    def residuals():
        return (token_rates(problem, samples, True) - token_rates(problem, samples, False)).abs()

    small, forecasts = residuals().mean(), LatticeTransformer.forecasts
    monkeypatch.setattr(LatticeTransformer, "forecasts", lambda *a: [0 * x for x in forecasts(*a)])
    assert small < 0.6 * residuals().mean()
