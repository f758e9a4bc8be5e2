"""What every solver must do, and the parts of the default one."""

import copy
import math

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback
from support.dense import all_outcomes, dense_generator, problem_of
from support.margins import below
from support.running import (
    run_of,
    solve,
)
from support.systems import plane, ring
from support.windows import windowed_state
from torch.utils._python_dispatch import TorchDispatchMode

from lightning_oqs.networks.kernel import bridge
from lightning_oqs.rates.local_estimator import SharedLocalEstimator, local_estimator_for
from lightning_oqs.rates.long_range.pair_estimator import PairEstimator
from lightning_oqs.rates.short_range.token_estimator import TokenEstimator
from lightning_oqs.solvers.base import Networks, Step
from lightning_oqs.solvers.gradients import chunks_of, sum_over_chunks
from lightning_oqs.solvers.paper.time_step import PaperSolver
from lightning_oqs.solvers.regression.diagnosis import overfitting
from lightning_oqs.solvers.regression.sampled import RULES, SampledSolver
from lightning_oqs.solvers.regression.targets import ConditionalTargets, JointTargets, targets_for
from lightning_oqs.solvers.regression.time_rule import TimeRule
from lightning_oqs.solvers.soap import Soap


class Tables(Callback):
    def __init__(self):
        self.tables = []

    def on_train_epoch_end(self, trainer, module):
        self.tables.append(module.state.table().detach())


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("solver", "tolerance"),
    [
        ({}, 1e-3),
        ({"path": "sampled"}, 0.3),
        ({"method": "paper", "samples": 10_000}, 0.1),
        ({"method": "support.plugins.Euler"}, 0.3),
    ],
    ids=["table", "sampled", "paper", "outside"],
)
def test_every_solver_reports_the_papers_cost(solver, tolerance):
    watch = Tables()
    settings = {"iterations": 6, "povm": "cube", "measurement_samples": 100, **solver}
    time = {"end": 0.4, "step": 0.05}
    result = solve(ring(), time=time, trainer={"callbacks": [watch]}, solver=settings)
    half, tables = 0.025 * dense_generator(problem_of(ring())), torch.stack(watch.tables).T
    before, after = tables[:, :-1], tables[:, 1:]
    exact = (after - half @ after - before - half @ before).abs().sum(0)
    below(abs((result.loss[1:] / exact.numpy()).mean() - 1), tolerance)


@pytest.mark.parametrize("ratio", [0.5, 1.0, 2.0])
def test_the_time_rule_predicts_parabolas_and_corrects_cubics_exactly(ratio):
    rule, cubic = TimeRule(ratio), np.polynomial.Polynomial([1, 0.3, -0.7, 0.2])
    parabola = cubic.cutdeg(2)
    assert rule.predict(0.4, 0.3, parabola(-ratio)) == pytest.approx(parabola(0.4))
    assert rule.correct(cubic.deriv()(rule.middle), cubic(-ratio)) == pytest.approx(cubic(1))


@pytest.mark.parametrize(
    ("rate", "shift", "fitted", "is_stable"),
    [
        (1.45j, 0, 1, True),
        (-1.05, 0, 1, True),
        (1.8j, 0, 1, False),
        (1.45j, RULES.shift, 1, True),
        (-0.8, RULES.shift, 1, True),
        (0.9j - 0.03, 0, 0.75, False),
        (0.9j - 0.03, RULES.shift, 0.75, True),
    ],
)
def test_the_time_rule_is_stable_as_far_as_it_claims(rate, shift, fitted, is_stable):
    """The predictor's fit gets only the part `fitted` of its way."""
    rule, earlier, now = TimeRule(1.0, shift), np.exp(-rate), 1.0
    for _ in range(200):
        middle = 1 + fitted * (rule.predict(rule.middle, rate, earlier / now) - 1)
        earlier, now = now, now * rule.correct(rate * middle, earlier / now)
    assert (abs(now) < 1.5) == is_stable


@pytest.mark.parametrize(
    ("system", "network", "kind"),
    [
        (plane(4, 4), {}, ConditionalTargets),
        (ring(lattice={"shape": [7, 7], "periodic": True}), {"window": "all"}, ConditionalTargets),
        (ring(24, hamiltonian=[{"op": "ZZ", "strength": 1, "power": 1}]), {}, ConditionalTargets),
        (ring(lattice={"shape": [5, 5, 5], "periodic": True}), {}, JointTargets),
        (
            ring(5, hamiltonian=[{"op": "ZXZ", "strength": 1, "sites": [[0, 1, 2]]}]),
            {},
            JointTargets,
        ),
        (plane(2, 2), {"strings": 4}, JointTargets),
        (plane(2, 2), {"layers": 2}, JointTargets),
    ],
)
def test_tokens_get_their_own_targets_unless_those_are_noisy_or_unknown(system, network, kind):
    problem = problem_of(system, network=network, solver={"path": "sampled"})
    assert type(targets_for(problem)) is kind


def test_the_overfitting_is_measured_although_the_samples_differ_in_difficulty():
    random = torch.Generator().manual_seed(0)
    before = torch.randn(400, generator=random).exp()
    fitted = 0.5 * before + 0.02 * torch.randn(400, generator=random)
    gap = 0.2 * fitted[100:].mean() * (torch.arange(400) < 100)
    assert overfitting(before, fitted, 100) == pytest.approx(0, abs=0.01)
    assert overfitting(before, fitted + gap, 100) == pytest.approx(0.2, abs=0.01)


def test_the_loss_of_tokens_in_one_pass_equals_the_plain_one():
    problem = problem_of(plane(3, 4), scramble=0.1)
    state, samples = problem.state, torch.randint(4, (70, 12), dtype=torch.uint8)
    targets, (offset, change) = targets_for(problem), torch.randn(2, 70, 12, 4)
    logs, bound = targets.logs(state, samples), torch.linspace(0.1, 0.6, 12)[:, None]
    frozen = (logs.detach() + 0.3 * offset).exp()
    batch = {"samples": samples, "reference": frozen.log(), "target": 1 + change}
    value, output, slope = targets.loss(state, batch, bound)
    limit = bound.minimum(3 * frozen)
    residual = (logs.detach().exp() - frozen * (1 + change)).clamp(-limit, limit)
    found = [
        [value, *torch.autograd.grad((output * slope).sum(), state.parameters())],
        [residual.square().sum() / 2, *torch.autograd.grad(logs, state.parameters(), residual)],
    ]
    for fast, plain in zip(*found, strict=True):
        assert (fast - plain).abs().max() <= 1e-4 * plain.abs().max()


def test_a_loss_in_chunks_has_the_value_and_the_gradient_of_the_whole():
    state = problem_of(ring(), scramble=0.1).state
    batch = {"samples": all_outcomes(3), "weight": torch.randn(64)}

    def loss(chunk):
        return (chunk["weight"] * state.log_prob(chunk["samples"])).sum()

    chunks = chunks_of(batch, 20)
    assert [len(chunk["weight"]) for chunk in chunks] == [16] * 4
    whole, parts = loss(batch), sum_over_chunks(loss, chunks, state)
    assert parts.item() == pytest.approx(whole.item(), rel=1e-4)
    gradients = (torch.autograd.grad(value, state.parameters()) for value in (whole, parts))
    torch.testing.assert_close(*gradients, rtol=1e-3, atol=1e-4)


class OneDevice(TorchDispatchMode):
    """Fails on tensors of two devices, and counts what a GPU would have to launch, at most."""

    calls = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        tensors = [a for a in torch.utils._pytree.tree_leaves((args, kwargs)) if torch.is_tensor(a)]
        assert len({tensor.device for tensor in tensors if tensor.ndim}) <= 1, function
        self.calls += 1
        return function(*args, **(kwargs or {}))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [SampledSolver, PaperSolver])
@pytest.mark.parametrize(
    "lattice", [{"shape": [3]}, {"shape": [2, 2]}, {"shape": [28], "periodic": True}]
)
def test_the_hot_loop_has_no_stray_cpu_tensor_and_reads_no_value(kind, lattice, monkeypatch):
    """Tensors on the meta device have no data, so `.item()` or `if tensor` would raise.

    The rates must read their random choices, so the next test checks their devices.
    """

    def zeros(*shape):
        return lambda _, state, samples, *args, **kwargs: samples.new_zeros(
            len(samples), *shape
        ).float()

    size = math.prod(lattice["shape"])
    monkeypatch.setattr(SharedLocalEstimator, "forward", zeros())
    monkeypatch.setattr(TokenEstimator, "of_tokens", zeros(size, 4))
    settings = {"path": "sampled", "samples": 16, "iterations": 2}
    problem = problem_of(ring(lattice=lattice), network={"width": 16}, solver=settings)
    networks = Networks(*(copy.deepcopy(problem.state).requires_grad_(k == 0) for k in range(3)))
    solver = kind(problem, networks, None)
    assert solver.estimator  # It is built from the wiring, while that has values.
    for name, value in vars(solver).items():
        if isinstance(value, torch.Tensor | torch.nn.Module):
            setattr(solver, name, value.to("meta"))
    solver.optimizer = Soap(solver.state.parameters(), 0.1)
    solver.begin(Step(0.0, 0.1, previous=0.1), None)
    with OneDevice():
        for batch in solver.batches():
            (loss := solver.loss(batch)).backward()
            solver.optimizer.step()
    assert loss.is_meta


@pytest.mark.parametrize("kind", [TokenEstimator, PairEstimator])
def test_the_rates_make_every_tensor_on_the_device_of_the_samples(kind, monkeypatch):
    """A tensor that is made without naming a device lands on the meta device here."""
    monkeypatch.setattr(bridge, "library", None)
    estimator, state = kind(problem_of(plane(2, 3)).generator, 4), windowed_state(6, 2, True)
    samples = state.sample(8, torch.Generator().manual_seed(0))
    estimator.load(0.0, 0.1)
    with torch.device("meta"), OneDevice():
        rates = estimator(state, samples), estimator.of_tokens(state, samples)
    assert all(one.isfinite().all() for one in rates)


def test_a_long_ring_without_half_turns_keeps_the_samples_of_a_short_one():
    def drawn(size):
        problem = problem_of(ring(size), network={"width": 16}, solver={"iterations": 2})
        networks = Networks(*(copy.deepcopy(problem.state) for _ in range(3)))
        solver = SampledSolver(problem, networks, Soap(networks[0].parameters(), 0.1))
        solver.begin(Step(0.0, 0.01, previous=0.01), torch.Generator())
        list(solver.batches())
        return solver.samples_drawn

    assert drawn(60) > 0.6 * drawn(14)


def test_an_accelerator_gets_a_whole_pool_in_one_chunk():
    problem = problem_of(plane(4, 4))
    estimator = local_estimator_for(problem.generator, problem.state)
    assert estimator._chunk(problem.state, 1152) < 1152
    assert estimator._chunk(problem.state.to("meta"), 1152) == 1152


def test_the_learning_rate_falls_as_the_square_of_weights_that_have_grown():
    """Otherwise a long run of a 3 x 4 ferromagnet loses all its order within ten steps."""
    module = run_of(ring(), time={"end": 1}, solver={"path": "sampled"}).module
    networks = Networks(module.state, module.frozen, module.earlier)
    solver, rates = SampledSolver(module.problem, networks, module.configure_optimizers()), []
    for _ in range(4):
        rates.append(solver.learning_rate(Step(0, 0.1), 0))
        module.state.network.mixers.data *= 2
    assert rates[0] == rates[1] == solver.peak_rate
    assert rates[3] == pytest.approx(rates[2] / 4, rel=0.01)
