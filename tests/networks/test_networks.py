import numpy as np
import pytest
import torch
from scipy import stats
from support.dense import all_outcomes, problem_of
from support.levels import idle
from support.margins import SEED, above, below
from support.oracle import qutip_model
from support.systems import plane, ring
from support.windows import windowed_state

from lightning_oqs import InputError
from lightning_oqs.networks.base import ForecastAxes
from lightning_oqs.networks.distribution import outcome_index
from lightning_oqs.networks.kernel import bridge
from lightning_oqs.solvers.regression.sampled import SampledSolver

NETWORKS = [{"kind": kind, "layers": layers} for kind in ("lattice", "paper") for layers in (1, 2)]
STRINGS = [{"strings": count} for count in (1, 2, 4, 8)]


@pytest.mark.statistical
@pytest.mark.parametrize("network", NETWORKS + STRINGS, ids=str)
def test_probabilities_are_normalised_and_samples_follow_them(network):
    state = problem_of(plane(2, 2), scramble=0.06, network=network).state.requires_grad_(False)
    table = state.table().double()
    assert table.sum() == pytest.approx(1, abs=1e-5)
    assert torch.allclose(state.log_prob(all_outcomes(4)).exp().double(), table, rtol=1e-4)
    samples = state.sample(100_000, torch.Generator().manual_seed(SEED))
    counts = torch.bincount(outcome_index(samples, [4] * 4), minlength=256).numpy()
    expected = 100_000 * (table / table.sum()).numpy()
    # χ² per outcome is 1 ± 0.09, and far more if the outcomes of one spin are mixed up.
    below(abs(stats.chisquare(counts, expected).statistic / 255 - 1), 0.7)
    swapped = expected.reshape(-1, 4)[:, [1, 0, 2, 3]].ravel()
    above(stats.chisquare(counts, swapped).statistic / 255 - 1, 0.7, "swapped", margin=1)


def test_eight_strings_have_the_symmetry_of_the_square():
    state = problem_of(plane(3, 3), scramble=0.1, network={"strings": 8}).state
    by_site = torch.randint(4, (20, 3, 3), dtype=torch.uint8)
    logs = [
        state.log_prob(a.flatten(1)[:, state.order]) for a in (by_site, by_site.mT, by_site.flip(1))
    ]
    assert torch.allclose(logs[0], logs[1], atol=1e-4)
    assert torch.allclose(logs[0], logs[2], atol=1e-4)


@pytest.mark.parametrize(
    "system",
    [
        plane(2, 3),
        plane(2, 2, initial=["+z", "-z", "+z", "+z"]),
        plane(3, 3, hamiltonian=[{"op": "XY", "strength": 1}]),
    ],
)
def test_strings_are_refused_for_a_system_without_their_symmetry(system):
    with pytest.raises(InputError, match=r"network\.strings"):
        problem_of(system, network={"strings": 4})


@pytest.mark.parametrize("povm", ["cube", "tetrahedral", "pauli4"])
@pytest.mark.parametrize("network", NETWORKS, ids=str)
def test_the_start_is_exact_also_where_an_outcome_is_impossible(network, povm):
    system = ring(4, initial=["-z", "-x", "+y", "-y"])
    problem = problem_of(system, network=network, solver={"povm": povm})
    exact = problem.povm.probabilities(qutip_model(system)[2].full(), [2] * 4).ravel()
    assert np.abs(problem.state.table().detach().numpy() - exact).sum() < 1e-6


def test_the_kernel_was_built_for_this_processor():
    capability = torch.backends.cpu.get_cpu_capability().lower()
    best = capability if capability.startswith("avx") else "default"
    assert next(iter(bridge.builds()), None) == best, "install a C compiler, and the package again"


@pytest.mark.parametrize("build", bridge.builds())
@pytest.mark.parametrize(("threads", "may_round"), [(1, False), (2, False), (2, True)])
@pytest.mark.parametrize(
    ("system", "width"),
    [
        (ring(52), 16),
        (plane(3, 4), 40),
        (ring(1, hamiltonian=[]), 72),
        (idle([3] * 12), 24),
        (idle([5, 2, 3, 4, 2] * 10 + [2, 3]), 16),
    ],
)
def test_the_kernel_equals_its_torch_twin(
    system, width, threads, may_round, build, monkeypatch, request
):
    monkeypatch.setattr(bridge, "library", bridge.builds()[build])
    request.addfinalizer(lambda: torch.set_num_threads(1))
    torch.set_num_threads(threads)
    problem = problem_of(system, scramble=0.1, network={"width": width})
    network = problem.state.network
    pairs = torch.ones(network.size, network.size).tril(-1).nonzero()
    tokens, spins = pairs[:: 1 + len(pairs) // 40].T
    counts, most = network.outcome_space.lengths, network.outcome_space.most
    shifts = 1 + spins % (most - 1), spins % most * (tokens > 1)
    changes = torch.stack([spins, shifts[0], (spins + 1) % tokens, shifts[1]], 1)
    means = torch.randn(network.size, most).softmax(1) * network.outcome_space.exists
    ends, axes = torch.arange(network.size)[4::7], ForecastAxes(3, 4, 2, most, most)
    network = network.rounded() if may_round else network
    samples = (torch.rand(53, network.size) * counts).byte()
    weights = torch.randn(53, network.size, most)

    def everything():
        conditionals = network.conditionals(samples)
        gradients = torch.autograd.grad((weights * conditionals).sum(), network.parameters())
        limits = weights.abs() / most * network.outcome_space.exists
        loss = network.clipped_loss(samples, weights.softmax(2), limits)
        pulls = torch.autograd.grad(3 * loss, network.parameters())
        changed = []
        if len(tokens):
            changed.append(network.variants(samples, tokens, changes.view(-1, 2, 2)))
            changed.append(network.responses(samples, tokens, spins))
            changed += network.forecasts(samples, ends, axes, means)
        return [conditionals, *changed, loss, *gradients, *pulls]

    compiled = everything()
    monkeypatch.setattr(bridge, "library", None)
    for fast, plain in zip(compiled, everything(), strict=True):
        # Rounding can move an input across a kink of the gate, where a single derivative jumps.
        norm, limit = (2, 5e-3) if may_round else (torch.inf, 1e-4)
        assert (fast - plain).flatten().norm(norm) <= limit * plain.flatten().norm(norm)


def test_large_weights_do_not_overflow_the_blocks():
    state = problem_of(plane(3, 4), scramble=3.0).state
    assert state.log_prob(torch.randint(4, (200, 12), dtype=torch.uint8)).isfinite().all()


@pytest.mark.parametrize("is_pooled", [False, True])
def test_responses_and_forecasts_are_the_derivatives_of_the_conditionals(is_pooled):
    network = windowed_state(6, 2, is_pooled).network.double()
    sample, token = torch.tensor([[0, 3, 1, 2, 2, 1]], dtype=torch.uint8), torch.tensor([5])
    drawn = torch.eye(4).double()[sample[0].long()]
    value, slopes = network.forecasts(sample, token, ForecastAxes(4, 4, 4, 4, 4), drawn)
    shifted = sample ^ torch.eye(6, dtype=torch.uint8)[0] * torch.arange(4).byte()[:, None]
    torch.testing.assert_close(value[0, :, :, 0], network(shifted)[:, 5])
    for spin in (1, 4):
        step = torch.zeros_like(drawn)
        step[spin] = drawn[spin][[2, 3, 0, 1]] - drawn[spin]
        moved, _ = network.forecasts(
            sample, token, ForecastAxes(4, 1, 1, 4, 4), drawn + 1e-7 * step
        )
        derivative = (moved - value[:, :1]).flatten() / 1e-7
        response = network.responses(sample, token, torch.tensor([spin]))[0, 1, [1, 0, 3, 2], 0]
        for found in (slopes[0, spin - 1, 0, :, :, 0] @ step[spin], response):
            torch.testing.assert_close(found, derivative, atol=1e-6, rtol=0)
        assert (derivative.abs().max() > 1e-4) == (is_pooled or spin == 4)


def test_the_companion_sees_less_only_if_the_user_has_set_a_window():
    def windows(window):
        run = problem_of(ring(lattice={"shape": [7, 7]}), network={"window": window, "width": 8})
        companion = run.cheaper(SampledSolver, 1, None, has_own_start=True)
        return run.state.network.window, companion.state.network.window

    assert (windows(None), windows(3)) == ((48, 48), (12, 6))


def test_the_network_grows_with_accuracy_and_with_disorder():
    def weights(spread, accuracy):
        terms = [{"op": "X", "strength": np.linspace(1, 1 + spread, 12).tolist()}]
        network = problem_of(ring(12, hamiltonian=terms), accuracy=accuracy).state.network
        return network.mixers.numel()

    assert weights(0, 0.1) < weights(0, 1) < weights(1, 1) < weights(0, 4) < weights(0, 16)


def test_untying_the_weights_leaves_the_distribution_alone():
    state = problem_of(ring(30), scramble=0.1, network={"window": 10}).state
    samples = torch.randint(4, (10, 30), dtype=torch.uint8)
    before, kinds = state.log_prob(samples), len(state.network.bias)
    state.network.untie()
    assert (kinds, len(state.network.bias)) == (21, 30)
    assert torch.equal(state.log_prob(samples), before)
