import copy

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import ModelCheckpoint
from support.dense import dense_generator, problem_of
from support.running import (
    QUIET,
    rows,
    solve,
)
from support.systems import CHEAP, CHEAP_SAMPLED, ring
from torch.utils._python_dispatch import TorchDispatchMode

from lightning_oqs import Config, FreezePrevious, InputError, Result, State, TimeStep
from lightning_oqs.solvers.base import Networks, Step
from lightning_oqs.solvers.l1 import L1Solver
from lightning_oqs.solvers.sampled import SampledSolver, corrector
from lightning_oqs.solvers.soap import Soap

PAPER = {"solver": {"method": "paper", "samples": 64, "iterations": 5}}
SHORT = {"time": {"end": 0.15, "step": 0.05}}


class Watch(Callback):
    def __init__(self):
        self.frozen, self.ends = [], []

    def on_train_batch_end(self, trainer, module, *_):
        self.frozen.append((trainer.current_epoch, module.frozen.table()))

    def on_train_epoch_end(self, trainer, module):
        self.ends.append(module.state.table().detach())


@pytest.mark.parametrize("settings", [PAPER, CHEAP, CHEAP_SAMPLED])
def test_the_frozen_network_is_the_last_steps_and_does_not_move(settings):
    watch = Watch()
    solve(ring(), trainer={"callbacks": [watch]}, **SHORT, **settings)
    assert all(torch.equal(table, watch.ends[epoch - 1]) for epoch, table in watch.frozen if epoch)
    assert not torch.equal(watch.ends[1], watch.ends[2])


def test_samples_are_drawn_after_the_update_before_them(monkeypatch):
    updates_at_draw, draw = [], L1Solver.draw
    monkeypatch.setattr(
        L1Solver, "draw", lambda self: updates_at_draw.append(len(self.trace)) or draw(self)
    )
    solve(ring(), time={"end": 0.05, "step": 0.05}, **PAPER)
    assert updates_at_draw == [0, 1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("solver", "tolerance"),
    [({}, 1e-3), ({"path": "sampled"}, 0.3), ({"method": "paper", "samples": 3000}, 0.1)],
)
def test_every_solver_reports_the_papers_cost(solver, tolerance):
    watch = Watch()
    result = solve(
        ring(),
        trainer={"callbacks": [watch]},
        solver={"iterations": 6, "povm": "cube", **solver},
        **SHORT,
    )
    half = 0.025 * dense_generator(problem_of(ring()))
    before, after = watch.ends[-2:]
    assert result.loss[-1] == pytest.approx(
        (after - half @ after - before - half @ before).abs().sum().item(), rel=tolerance
    )


def test_the_module_runs_in_a_users_own_trainer():
    config = Config(system=ring(), **SHORT, **CHEAP)
    saver = ModelCheckpoint("own", save_top_k=-1, filename="{step}")
    options = {**QUIET, "max_epochs": -1, "default_root_dir": "run"}
    Trainer(callbacks=[FreezePrevious(), saver], **options).fit(TimeStep(config))
    solve(ring(), folder="job", **SHORT, **CHEAP)
    assert rows("run") == rows("job")
    assert State.load("own/step=3.ckpt").time == pytest.approx(0.1)
    longer = Config(system=ring(), time={"end": 0.2, "step": 0.05}, **CHEAP)
    with pytest.raises(InputError, match="overwrite"):
        Trainer(**options).fit(TimeStep(longer))
    Trainer(**options).fit(TimeStep(longer), ckpt_path="run/checkpoints/step-000003.ckpt")
    assert Result.load("run").times.tolist() == [0, 0.05, 0.1, 0.15, 0.2]


@pytest.mark.parametrize("ratio", [0.5, 1.0, 2.0])
def test_the_corrector_is_exact_for_cubics(ratio):
    y = np.polynomial.Polynomial([1, 0.3, -0.7, 0.2])
    bend = (y(-ratio) - 1 + ratio * y.deriv()(0)) / ratio**2
    assert corrector(y.deriv()(0), bend, y.deriv()(1), ratio) == pytest.approx(y(1))


def test_soap_beats_adam_on_a_badly_conditioned_regression():
    inputs = torch.randn(200, 8) * torch.logspace(0, -2, 8) @ torch.linalg.qr(torch.randn(8, 8))[0]
    target, losses = inputs @ torch.randn(8, 8), []
    for kind in (Soap, torch.optim.Adam):
        weight = torch.zeros(8, 8, requires_grad=True)
        optimizer = kind([weight], lr=0.1)
        for k in range(200):
            optimizer.param_groups[0]["lr"] = 0.1 * (1 - k / 200)
            optimizer.zero_grad()
            (loss := (inputs @ weight - target).square().mean()).backward()
            optimizer.step()
        losses.append(loss.item())
    assert losses[0] < losses[1] / 10


class OneDevice(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        tensors = [a for a in torch.utils._pytree.tree_leaves((args, kwargs)) if torch.is_tensor(a)]
        assert len({tensor.device for tensor in tensors if tensor.ndim}) <= 1, function
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("kind", [SampledSolver, L1Solver])
@pytest.mark.parametrize(
    "lattice", [{"shape": [3]}, {"shape": [2, 2]}, {"shape": [28], "periodic": True}]
)
def test_the_hot_loop_has_no_stray_cpu_tensor_and_reads_no_value(kind, lattice):
    """Tensors on the meta device have no data, so `.item()` or `if tensor` would raise."""
    problem = problem_of(
        ring(lattice=lattice),
        network={"width": 16},
        solver={"path": "sampled", "samples": 16, "iterations": 2},
    )
    networks = Networks(*(copy.deepcopy(problem.state).requires_grad_(k == 0) for k in range(3)))
    solver = kind(problem, networks, None)
    for name, value in vars(solver).items():
        if isinstance(value, torch.Tensor | torch.nn.Module):
            setattr(solver, name, value.to("meta"))
    solver.device, solver.optimizer = torch.device("meta"), Soap(solver.state.parameters(), 0.1)
    solver.begin(Step("evolution", 0.0, 0.1, previous=0.1), None)
    with OneDevice():
        solver.update(solver.draw())
    assert solver.trace[-1].is_meta
