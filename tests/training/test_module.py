"""The loop as Lightning sees it, and its checkpoints, in a user's own Trainer."""

from collections import Counter

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import ModelCheckpoint
from support.margins import SEED
from support.running import QUIET, fit, rows, run_of, same_files, solve
from support.systems import CHEAP, CHEAP_PAPER, CHEAP_SAMPLED, ring

from lightning_oqs import Config, FreezePrevious, InputError, Result, State, TimeStep
from lightning_oqs.solvers.paper.l1 import L1Solver

TIME = {"end": 0.15, "step": 0.05}
KINDS = {"table": CHEAP, "sampled": CHEAP_SAMPLED, "paper": CHEAP_PAPER}
EACH_SOLVER = pytest.mark.parametrize("settings", KINDS.values(), ids=KINDS)


def trainer_in(folder, **options):
    plain = {"max_epochs": -1, "enable_checkpointing": "callbacks" in options}
    return Trainer(**QUIET, **plain | options, default_root_dir=folder)


def module_of(settings, **changes):
    return TimeStep(Config(**{"system": ring(), "time": TIME, **settings, **changes}), SEED)


class Watch(Callback):
    def __init__(self):
        self.calls, self.frozen, self.ends, self.lengths = Counter(), [], [], []

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        assert batch["samples"].dtype == torch.uint8
        assert batch["samples"].shape[1:] == (3,)
        self.before = module.state.table().detach()
        self.calls["batch"] += 1

    def on_after_backward(self, trainer, module):
        self.calls["backward"] += 1

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.calls["gradient"] += any(weight.grad.any() for weight in module.state.parameters())

    def on_train_batch_end(self, trainer, module, *_):
        self.calls["moved"] += not torch.equal(self.before, module.state.table())
        self.frozen.append((trainer.current_epoch, module.frozen.table()))

    def on_train_epoch_end(self, trainer, module):
        self.ends.append(module.state.table().detach())
        self.lengths.append(trainer.num_training_batches)
        assert trainer.callback_metrics["sz"].item() == module.row["sz"]


@EACH_SOLVER
def test_a_batch_is_one_update_and_an_epoch_is_one_step(settings):
    watch, updates = Watch(), settings["solver"]["iterations"]
    trainer = trainer_in("run", callbacks=[watch])
    trainer.fit(module_of(settings))
    assert watch.lengths[1:] == pytest.approx([updates] * 3, abs=1)
    assert trainer.global_step == sum(watch.lengths[1:])
    assert watch.calls == dict.fromkeys(
        ["batch", "backward", "gradient", "moved"], trainer.global_step
    )
    assert trainer.current_epoch == len(rows()) == 4
    assert all(torch.equal(table, watch.ends[epoch - 1]) for epoch, table in watch.frozen)


def test_samples_are_drawn_after_the_update_before_them(monkeypatch):
    run, at_draw, draw = (
        run_of(ring(), time={**TIME, "end": 0.05}, **CHEAP_PAPER),
        [],
        L1Solver.draw,
    )
    monkeypatch.setattr(
        L1Solver, "draw", lambda s: at_draw.append(run.trainer.global_step) or draw(s)
    )
    run.fit()
    assert at_draw == [0, 1, 2, 3]


def test_an_own_trainer_gives_the_same_run_and_goes_on_from_its_checkpoints():
    trainer_in("run", callbacks=[FreezePrevious()]).fit(module_of(CHEAP))
    solve(ring(), folder="command", time=TIME, **CHEAP)
    assert rows("run") == rows("command")
    longer = {"time": {**TIME, "end": 0.2}}
    with pytest.raises(InputError, match="overwrite"):
        trainer_in("run").fit(module_of(CHEAP, **longer))
    trainer = trainer_in("run")
    trainer.fit(module_of(CHEAP, **longer), ckpt_path="run/checkpoints/step-000003.ckpt")
    assert Result.load("run").times.tolist() == [0, 0.05, 0.1, 0.15, 0.2]
    assert trainer.global_step == 4 * 8
    assert fit("run/config.yaml", "again") == 0
    assert rows("again") == rows("run")


@pytest.mark.slow
@EACH_SOLVER
def test_a_checkpoint_from_the_middle_of_a_step_holds_its_start(settings):
    updates = settings["solver"]["iterations"] * 2 + 1
    saver, module = ModelCheckpoint("own", every_n_train_steps=updates), module_of(settings)
    trainer_in("cut", callbacks=[saver], max_steps=updates + 1).fit(module)
    assert not module.finished
    assert State.load(saver.best_model_path).measure() == State.load("cut").measure()
    assert State.load(saver.best_model_path).time == 0.1
    trainer_in("whole").fit(module_of(settings))
    trainer_in("branch").fit(module_of(settings), ckpt_path=saver.best_model_path)
    trainer_in("cut").fit(module)
    assert same_files("branch", "whole")
    assert same_files("cut", "whole")


def test_lightnings_last_checkpoint_resumes_in_place():
    trainer_in("run", callbacks=[ModelCheckpoint(save_last=True)], max_epochs=3).fit(
        module_of(CHEAP)
    )
    trainer = trainer_in("run", callbacks=[ModelCheckpoint(save_last=True)])
    trainer.fit(module_of(CHEAP), ckpt_path="last")
    trainer_in("whole").fit(module_of(CHEAP))
    assert trainer.current_epoch == 1
    assert same_files("run", "whole")


@EACH_SOLVER
def test_load_from_checkpoint_restores_the_module_and_fitting_it_goes_on(settings):
    first = module_of(settings)
    trainer_in("run", max_epochs=3).fit(first)
    loaded = TimeStep.load_from_checkpoint("run/checkpoints/step-000002.ckpt", map_location="cpu")
    assert loaded.config == first.config
    assert torch.equal(loaded.state.table(), first.state.table())
    trainer_in("run").fit(loaded)
    trainer_in("whole").fit(module_of(settings))
    assert same_files("run", "whole")


def test_a_python_function_must_be_handed_back_to_load_from_checkpoint():
    system = ring(hamiltonian=[{"op": "X", "strength": 1, "envelope": np.cos}])
    module = module_of(CHEAP, system=system)
    trainer_in("run").fit(module)
    with pytest.raises(InputError, match=r"config: .*Python function"):
        TimeStep.load_from_checkpoint("run")
    assert TimeStep.load_from_checkpoint("run", config=module.config).finished


def test_a_checkpoint_of_weights_only_opens():
    saver = ModelCheckpoint("own", save_weights_only=True)
    trainer_in("run", callbacks=[saver]).fit(module_of(CHEAP))
    assert TimeStep.load_from_checkpoint(saver.best_model_path).finished
    assert State.load(saver.best_model_path).measure() == State.load("run").measure()


def test_our_callbacks_refuse_another_module():
    with pytest.raises(TypeError, match="TimeStep"):
        FreezePrevious().on_train_epoch_start(None, LightningModule())
