"""The training loop as Lightning sees it: an epoch is a time step, and a batch is an update."""

import copy
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor
from torch.utils.data import DataLoader

from lightning_oqs import ranks
from lightning_oqs.config.memory import need_of_samples, refuse_if_too_large, refuse_too_many_ranks
from lightning_oqs.config.settings import Config
from lightning_oqs.problem import Problem
from lightning_oqs.solvers.base import Batch, Networks, StepSolver
from lightning_oqs.stepping.errors.companion import TableCompanion
from lightning_oqs.stepping.errors.network_companion import NetworkCompanion
from lightning_oqs.stepping.progress import Progress, Row
from lightning_oqs.stepping.stepper import Stepper
from lightning_oqs.storage.journal import Journal
from lightning_oqs.training import private_api
from lightning_oqs.training.data import loader_for


class SteppingModule(LightningModule):
    """`TimeStep` without its callbacks and checkpoints. The callbacks are written against this.

    Attributes:
        state: The distribution in training, p_θ(t + h).
        frozen: Its copy at the start of the step, p_θ(t).
        earlier: Its copy at the start of the step before.
        row: The results of the step that has just ended; None while one is under way.
        journal: The rows so far.
        error_journal: The same of errors.csv.
        run_id: Names the run in W&B. It belongs to the run's folder.
        loaded_from: The file that `load_from_checkpoint` read.
    """

    def __init__(self, config: Config, seed: int) -> None:
        super().__init__()
        self.config, self.seed, self.run_id = config, seed, ""
        self.row: Row | None = None
        self.journal = self.error_journal = Journal()
        self.loaded_from: Path | None = None

    def _adopt(self, problem: Problem, method: type[StepSolver], progress: Progress) -> None:
        """Take up a run at `progress`, with `method` as the solver of its time steps."""
        self.problem, self.progress = problem, progress
        self.stepper = Stepper(problem, method, progress)
        if self.config.companion:
            kind = TableCompanion if self.config.on_table else NetworkCompanion
            self.stepper.companion = kind(problem, self.stepper.measurements, progress, self.seed)
        self.state = problem.state
        # Without gradients the copies stay out of DDP, yet follow the module into checkpoints.
        self.frozen = copy.deepcopy(self.state).requires_grad_(False)
        self.earlier = copy.deepcopy(self.frozen)
        self._optimizer = method.optimizer_for(self.state.parameters())
        self._optimizer_at_step_start: dict[str, Any] | None = None
        self._solvers: dict[type[StepSolver], StepSolver] = {}

    @property
    def finished(self) -> bool:
        """Whether the run has reached its end."""
        return self.stepper.schedule.finished

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self._optimizer

    def setup(self, stage: str) -> None:
        system, device = self.problem.memory_needs, self.trainer.strategy.root_device
        needs = [*system, need_of_samples(self.config, self.trainer.world_size)]
        refuse_if_too_large(needs, device)
        # A GPU holds the samples, but its rank still builds the whole system in the main memory.
        refuse_too_many_ranks(needs if device.type == "cpu" else system, self.trainer.num_devices)
        # Each step has its own number of updates, which Lightning learns from the loader's length.
        self.trainer.reload_dataloaders_every_n_epochs = 1  # type: ignore[attr-defined]
        self._solvers = {}  # They hold tensors on the device of an earlier fit.
        if (companion := self.stepper.companion) is not None:
            companion.restore(companion.saved)

    def train_dataloader(self) -> DataLoader[Batch]:
        stage = self.stepper.schedule.stage
        if stage.solver not in self._solvers:
            networks = Networks(self.state, self.frozen, self.earlier)
            self._solvers[stage.solver] = stage.solver(self.problem, networks, self._optimizer)
        self.solver, self.stage_name = self._solvers[stage.solver], stage.name
        if self.finished:
            return loader_for(self.solver, updates=0)
        self._step = stage.next_step()
        if updates := self.solver.updates_for(self._step):
            self._set_learning_rate(update=0)
        return loader_for(self.solver, updates)

    def on_train_start(self) -> None:
        self.trainer.should_stop |= self.finished
        private_api.count_updates_from(self.trainer, self.progress.updates)

    def on_train_epoch_start(self) -> None:
        progress, self.row = self.progress, None
        self._optimizer_at_step_start = copy.deepcopy(self._optimizer.state_dict())
        # The table's target is exact also from an outcome of probability zero.
        if self.stepper.lift_impossible_outcomes() and not self.config.on_table:
            self.frozen.load_state_dict(self.state.state_dict())
        if self.stepper.companion is not None and self.stepper.schedule.stage.follows_time:
            self.stepper.companion.prepare()
        random = ranks.random_stream(self.device, self.seed, progress.rows, progress.retries)
        self.solver.begin(self._step, random)
        if not self.solver.updates:
            self._conclude()

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        return self.solver.loss(batch)

    def on_train_batch_end(self, outputs: Any, batch: Batch, batch_idx: int) -> None:
        # The step is concluded here, so that every callback finds its row when the epoch ends.
        if batch_idx + 1 == self.solver.updates:
            self._conclude()
        else:
            self._set_learning_rate(batch_idx + 1)

    def on_train_epoch_end(self) -> None:
        """A limit of the trainer can cut a step short. Such a step is dropped."""
        if self._optimizer_at_step_start is not None:
            self._optimizer.load_state_dict(self._optimizer_at_step_start)
            self._optimizer_at_step_start = None
            self.state.load_state_dict(self.frozen.state_dict())

    def _set_learning_rate(self, update: int) -> None:
        for group in self._optimizer.param_groups:
            group["lr"] = self.solver.learning_rate(self._step, update)

    def _conclude(self) -> None:
        self.row = self.stepper.conclude(self.solver)
        self._optimizer_at_step_start = None
        if self.row is None:
            self.state.load_state_dict(self.frozen.state_dict())
            self._optimizer.state.clear()
        else:
            self.journal = self.journal.extended(self.row)
            self.error_journal = self.error_journal.extended(self.stepper.errors)
            self.trainer.should_stop |= self.finished


def stepping(module: LightningModule) -> SteppingModule:
    """The module that Lightning hands to a callback, as what it must be."""
    if not isinstance(module, SteppingModule):
        raise TypeError(f"this callback works with a TimeStep, not with a {type(module).__name__}")
    return module
