"""The training loop as Lightning sees it: an epoch is a time step, and a batch is an update."""

from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor
from torch.utils.data import DataLoader

from lightning_oqs.config.settings import Config
from lightning_oqs.planning import memory
from lightning_oqs.results.summary import scan_rows
from lightning_oqs.solvers.base import Batch
from lightning_oqs.stepping.progress import Progress, Row
from lightning_oqs.stepping.simulation import Simulation
from lightning_oqs.storage.checkpoints import Checkpoint
from lightning_oqs.storage.journal import Journal
from lightning_oqs.training import private_api
from lightning_oqs.training.data import loader_for


class SteppingModule(LightningModule):
    """Drives an `Integrator` from Lightning's hooks. `TimeStep` adds callbacks and checkpoints.

    Attributes:
        state: The distribution in training, p_θ(t + h).
        frozen: Its copy at the start of the step, p_θ(t).
        earlier: Its copy at the start of the step before.
        row: The results of the step that has just ended; None while one is under way.
        journal: The length, the checksum and the last rows of observables.csv.
        error_journal: The same for errors.csv.
        scan_rows: What that step adds to scan.csv. A steady state writes the file at its end.
        scan_journal: The journal of these rows.
        run_id: Names the run in W&B. It belongs to the run's folder.
        loaded_from: The file that `load_from_checkpoint` read.
        opened: The checkpoint that the module was built from, until it trains. Lightning is handed
            its contents, so that the file is read only once.
    """

    def __init__(self, config: Config, seed: int) -> None:
        super().__init__()
        self.config, self.seed, self.run_id = config, seed, ""
        self.row: Row | None = None
        self.journal = self.error_journal = self.scan_journal = Journal()
        self.scan_rows: list[Row] = []
        self.loaded_from: Path | None = None
        self.opened: Checkpoint | None = None

    def _adopt(self, simulation: Simulation) -> None:
        self.simulation, self.integrator = simulation, simulation.integrator
        self.problem = simulation.problem
        self.state, self.frozen, self.earlier = self.integrator.networks

    @property
    def progress(self) -> Progress:
        return self.integrator.progress

    @property
    def finished(self) -> bool:
        """Whether the run has reached its end."""
        return self.integrator.finished

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.integrator.optimizer

    def setup(self, stage: str) -> None:
        system, device = [*self.problem.plan.memory], self.trainer.strategy.root_device
        needs = [*system, memory.need_of_samples(self.config, self.trainer.world_size)]
        memory.refuse_if_too_large(needs, device)
        # A GPU holds the samples, but its rank still builds the whole system in the main memory.
        shared = needs if device.type == "cpu" else system
        memory.refuse_too_many_ranks(shared, self.trainer.num_devices)
        # Each step has its own number of updates, which Lightning learns from the loader's length.
        self.trainer.reload_dataloaders_every_n_epochs = 1  # type: ignore[attr-defined]
        self.simulation.leave_device()

    def train_dataloader(self) -> DataLoader[Batch]:
        self._step = self.integrator.propose()
        self.solver, self.stage_name = self.integrator.solver, self.integrator.stage.name
        if updates := 0 if self.finished else self.solver.updates_for(self._step):
            self.integrator.set_learning_rate(self._step, update=0)
        return loader_for(self.solver, updates)

    def on_train_start(self) -> None:
        self.opened = None
        self.trainer.should_stop |= self.finished
        private_api.count_updates_from(self.trainer, self.progress.updates)

    def on_train_epoch_start(self) -> None:
        """`FreezePrevious` has frozen the network by now."""
        self.row = None
        self.simulation.begin_step(self._step)
        if not self.solver.updates:
            self._finish_step()

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        return self.solver.loss(batch)

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None
    ) -> None:
        optimizer.step(closure=optimizer_closure, **self.solver.step_options)

    def on_train_batch_end(self, outputs: Any, batch: Batch, batch_idx: int) -> None:
        # The step is finished here, so that every callback finds its row when the epoch ends.
        if batch_idx + 1 == self.solver.updates:
            self._finish_step()
        else:
            self.integrator.set_learning_rate(self._step, batch_idx + 1)

    def on_train_epoch_end(self) -> None:
        """A limit of the trainer can cut a step short. Such a step is dropped."""
        self.integrator.abandon_step()

    def _finish_step(self) -> None:
        if self.simulation.finish_step():
            self.row = self.simulation.last_row
            self.journal = self.journal.extended(self.row)
            self.error_journal = self.error_journal.extended(self.simulation.last_errors)
            grid, times = self.simulation.measurements.grid, self.integrator.controller.times
            is_due = not self.problem.plan.search and times.is_output(self.progress.time)
            self.scan_rows = scan_rows(self.simulation, grid) if grid and is_due else []
            self.scan_journal = self.scan_journal.extended(*self.scan_rows)
            self.trainer.should_stop |= self.finished


def stepping(module: LightningModule) -> SteppingModule:
    """The module that Lightning hands to a callback, as what it must be."""
    if not isinstance(module, SteppingModule):
        raise TypeError(f"this callback works with a TimeStep, not with a {type(module).__name__}")
    return module
