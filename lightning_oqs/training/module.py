"""The LightningModule, in which one epoch is one time step, and its dataset."""

import copy
import secrets
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from lightning_oqs.errors import InputError
from lightning_oqs.training import ranks
from lightning_oqs.training.callbacks import missing_callbacks
from lightning_oqs.training.checkpoints import FORMAT_VERSION, read_checkpoint
from lightning_oqs.training.course import FLOOR, Course, Progress, Row
from lightning_oqs.training.folder import find_checkpoint
from lightning_oqs.training.problem import Problem
from lightning_oqs.training.resumption import check_same_run, envelope_samples
from lightning_oqs.training.settings import Config
from lightning_oqs.training.soap import Soap
from lightning_oqs.training.solvers.base import LEARNING_RATE, Networks, StepSolver
from lightning_oqs.training.solvers.l1 import PAPER_ADAM, L1Solver
from lightning_oqs.training.solvers.sampled import SampledSolver
from lightning_oqs.training.solvers.table import InitialFit, TableSolver


class TimeStep(LightningModule):
    """Trains p_θ(t + h) against the frozen p_θ(t), one step in each epoch, until the run ends.

    Fit it with `Trainer(max_epochs=-1)`. It adds the callbacks that it needs, and its results go
    to the trainer's `default_root_dir`.

    Attributes:
        row: The results of the step that has just ended; None while one is under way.
    """

    def __init__(
        self, config: Config, seed: int = 0, checkpoint: dict[str, Any] | None = None
    ) -> None:
        """`checkpoint` is for a resumption whose config must be checked before `fit`."""
        super().__init__()
        self.automatic_optimization = False
        self.config, self.seed, self.run_id = config, seed, secrets.token_hex(4)
        self.row: Row | None = None
        self.between_steps = True
        if checkpoint is not None:
            self.on_load_checkpoint(checkpoint)
            return
        saved, progress = None, Progress()
        if config.system.checkpoint is not None:
            try:
                saved = read_checkpoint(find_checkpoint(config.system.checkpoint))
            except InputError as error:
                raise InputError(f"system.initial: {error}") from None
            progress.inherited_residual = saved["oqs"]["progress"]["trust"]["residual"]
        self._adopt(Problem(config, seed, saved), progress)

    def _adopt(self, problem: Problem, progress: Progress) -> None:
        self.problem, self.course = problem, Course(problem, progress)
        self.state = problem.state
        # Without gradients the copies stay out of DDP, yet follow the module into checkpoints.
        self.frozen = copy.deepcopy(self.state).requires_grad_(False)
        self.earlier = copy.deepcopy(self.frozen)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self.config.solver.method == "paper":
            return torch.optim.Adam(self.state.parameters(), **PAPER_ADAM)
        return Soap(self.state.parameters(), LEARNING_RATE)

    def configure_callbacks(self) -> list[Callback]:
        return missing_callbacks(self.trainer)

    def train_dataloader(self) -> DataLoader[Tensor]:
        return DataLoader(ExactSamples(self), batch_size=None)

    def on_train_start(self) -> None:
        self._solvers: dict[type[StepSolver], StepSolver] = {}
        self.trainer.should_stop = self.course.finished

    def on_train_epoch_start(self) -> None:
        progress, self.row, self.between_steps = self.course.progress, None, False
        step = self.course.next_step()
        if self.course.needs_floor:
            lifted = self.problem.marginals().clamp(min=FLOOR)
            self.state.network.start_in(lifted / lifted.sum(1, keepdim=True))
            if not self.config.on_table:
                self.frozen.load_state_dict(self.state.state_dict())
        self.solver = self._solver_for(step.stage)
        self.solver.begin(
            step, ranks.random_stream(self.device, self.seed, progress.rows, progress.clock.retries)
        )

    def training_step(self, samples: Tensor, batch_idx: int) -> None:
        solver, course = self.solver, self.course
        solver.update(samples)
        if batch_idx + 1 < solver.batches:
            return
        report = solver.report()
        if course.accepts(solver.step, report):
            reading = course.gauges.read(self.state, solver.step.end, solver.random, solver.table)
            self.row, self.between_steps = course.record(solver.step, report, reading), True
            self.trainer.should_stop |= course.finished
            # There are no gradients left: this only makes `global_step` count time steps.
            self.optimizers().step()  # type: ignore[union-attr]
        else:
            solver.optimizer.state.clear()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Resumption starts a new step, not the middle of an epoch, and a new time limit.
        checkpoint.pop("loops", None)
        checkpoint.get("callbacks", {}).pop("Timer", None)
        checkpoint["oqs"] = {
            "format_version": FORMAT_VERSION,
            "config": self._plain_config,
            "envelopes": envelope_samples(self.config.system, self.course.progress.clock.time),
            "architecture": self.problem.architecture,
            "symmetries": torch.tensor(self.problem.symmetries.found),
            "progress": self.course.progress.to_dict(),
            "between_steps": self.between_steps,
            "seed": self.seed,
            "run_id": self.run_id,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint["oqs"]
        check_same_run(self.config, saved)
        self.seed, self.run_id = saved["seed"], saved["run_id"]
        self._adopt(
            Problem(self.config, self.seed, checkpoint), Progress.from_dict(saved["progress"])
        )

    @cached_property
    def _plain_config(self) -> dict[str, Any]:
        return self.config.model_dump()

    def _solver_for(self, stage: str) -> StepSolver:
        kind: type[StepSolver] = TableSolver if self.config.on_table else SampledSolver
        if stage == "start":
            kind = InitialFit
        elif stage != "evolution" or self.config.solver.method == "paper":
            kind = L1Solver
        if kind not in self._solvers:
            networks = Networks(self.state, self.frozen, self.earlier)
            self._solvers[kind] = kind(self.problem, networks, self.trainer.optimizers[0])
        return self._solvers[kind]


class ExactSamples(IterableDataset[Tensor]):
    """Batches of exact autoregressive samples, each drawn at the moment it is needed."""

    def __init__(self, module: TimeStep) -> None:
        self._module = module

    def __len__(self) -> int:
        # Only an upper bound. Without a length Lightning would fetch ahead, from stale weights.
        return 10**7

    def __iter__(self) -> Iterator[Tensor]:
        solver = self._module.solver
        for _ in range(solver.batches):
            yield solver.draw()
