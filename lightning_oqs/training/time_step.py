"""The LightningModule that users fit: the training loop, its callbacks and its checkpoints."""

import logging
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import torch
from pytorch_lightning import Callback
from pytorch_lightning.utilities import rank_zero_only

from lightning_oqs.config.settings import Config
from lightning_oqs.errors import InputError
from lightning_oqs.networks.registry import network_class
from lightning_oqs.planning.stored import StoredState, check_stored_network
from lightning_oqs.problem import Problem
from lightning_oqs.results.summary import summarise
from lightning_oqs.schema import read_spec, to_seed
from lightning_oqs.solvers.base import StepSolver
from lightning_oqs.solvers.registry import solver_class
from lightning_oqs.stepping.simulation import Simulation
from lightning_oqs.storage import resumption
from lightning_oqs.storage.fingerprints import envelope_values, fingerprints
from lightning_oqs.storage.folder import open_checkpoint
from lightning_oqs.storage.inheritance import Provenance, StoredStart, is_kept
from lightning_oqs.storage.journal import Journal
from lightning_oqs.storage.migrations import FORMAT_VERSION, migrate
from lightning_oqs.training.callbacks import in_running_order, missing_callbacks
from lightning_oqs.training.module import SteppingModule

log = logging.getLogger(__name__)


class TimeStep(SteppingModule):
    """The LightningModule: each epoch trains p_θ(t + h) against the frozen p_θ(t).

    Fit it with `Trainer(max_epochs=-1)`. It adds the callbacks that it needs, and its results go
    to the trainer's `default_root_dir`. Each batch is one update of the optimiser.

    Args:
        config: The physics and the settings.
        seed: Fixes all random numbers.
        checkpoint: The contents of a checkpoint to go on from. See `load_from_checkpoint`.

    Attributes:
        row: The results of the step that has just ended; None while one is under way.

    Example:
        >>> import tempfile
        >>> from pytorch_lightning import Trainer
        >>> import lightning_oqs as oqs
        >>> atom = oqs.System(lattice={"shape": [1]}, jumps={"op": "-", "rate": 1}, initial="up")
        >>> module = oqs.TimeStep(oqs.Config(system=atom, time={"end": 0.1, "step": 0.1}))
        >>> own = {"default_root_dir": tempfile.mkdtemp(), "callbacks": [oqs.PhysicalTimeBar()]}
        >>> plain = {"accelerator": "cpu", "logger": False, "enable_model_summary": False}
        >>> Trainer(max_epochs=-1, **own, **plain).fit(module)
        >>> round(oqs.Result.load(own["default_root_dir"]).final["sz"].value, 2)
        0.81
    """

    def __init__(
        self, config: Config, seed: int = 0, checkpoint: dict[str, Any] | None = None
    ) -> None:
        super().__init__(config, to_seed(seed, "seed"))
        self._resumable = True
        if checkpoint is not None:
            self.on_load_checkpoint(checkpoint)
            return
        source = config.system.checkpoint
        start = None if source is None else StoredStart(source)
        problem, method = _problem_of(config, self.seed, start.checkpoint if start else None)
        provenance = Provenance.of_new_run(config, start, problem.plan.warnings)
        self._adopt(Simulation(problem, method, self.seed, provenance))
        if start is not None:
            self.simulation.error_bars.inherit(start.checkpoint["oqs"])

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | Path,
        map_location: torch.device | str | None = None,
        *,
        config: Config | None = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **arguments: Any,
    ) -> Self:
        """The module as it was at a checkpoint, or at the last one in a run's folder.

        Fitting it continues the run.

        Args:
            checkpoint_path: A .ckpt file, or a run's folder.
            map_location: The device. By default the CPU.
            config: In place of the stored one: for a later `time.end`, or to supply the envelopes
                that were Python functions. The physics must be the same.
            strict: Lightning's argument. Whatever it says, all weights must fit.
            weights_only: Lightning's argument. Whatever it says, only tensors and plain data load.
            arguments: For the constructor of a subclass.
        """
        opened = open_checkpoint(checkpoint_path)
        config = config or _stored_config(opened.contents["oqs"])
        module = cls(config, checkpoint=opened.contents, **arguments)
        module.loaded_from, module.opened = opened.path, opened
        return module if map_location is None else module.to(map_location)

    def configure_callbacks(self) -> list[Callback]:
        return missing_callbacks(self.trainer)

    def setup(self, stage: str) -> None:
        super().setup(stage)
        in_running_order(self.trainer)

    def on_fit_start(self) -> None:
        resumption.check_resumable(self._resumable)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Resumption starts a new step, not the middle of an epoch, and a new time limit.
        checkpoint.pop("loops", None)
        checkpoint.get("callbacks", {}).pop("Timer", None)
        if self.progress.step_under_way:
            self._rewind(checkpoint)
        survey, time = self.problem.equation.model.survey, self.progress.time
        # A run that starts from any other checkpoint is warned that this one was unfinished.
        is_final = self.finished or (self.progress.rows and is_kept(self.config.time, time))
        checkpoint["oqs"] = {
            **self.simulation.state_dict(),
            "format_version": FORMAT_VERSION,
            "config": self._plain_config,
            "envelopes": envelope_values(self.config.system, time),
            "fingerprints": fingerprints(self.config.system, survey, time),
            "journal": asdict(self.journal),
            "error_journal": asdict(self.error_journal),
            "scan_journal": asdict(self.scan_journal),
            "warnings": summarise(self.simulation)["warnings"] if is_final else [],
            "resumable": True,
            "seed": self.seed,
            "run_id": self.run_id,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.opened and checkpoint is self.opened.contents:
            return
        self.opened = None
        migrate(checkpoint)
        saved, asked = checkpoint["oqs"], self.config
        resumption.check_same_run(asked, saved)
        self._resume(asked, checkpoint)
        resumption.check_no_missed_pulse(asked, self.problem.equation.model.survey, saved)
        if not self.finished:
            return
        stored, differences = resumption.with_stored_settings(asked, saved)
        if not differences:
            return
        self._resume(stored, checkpoint)
        if self.finished:
            rank_zero_only(log.warning)(
                "This run is finished, so it keeps the settings that it was computed with (%s). "
                "To compute it with the new ones, use a new folder.",
                "; ".join(differences),
            )
        else:  # A search that the new settings would give up at once.
            self._resume(asked, checkpoint)

    def _resume(self, config: Config, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint["oqs"]
        self.config, self.seed, self._resumable = config, saved["seed"], saved["resumable"]
        vars(self).pop("_plain_config", None)
        self.journal = Journal(**saved["journal"])
        self.error_journal = Journal(**saved["error_journal"])
        self.scan_journal = Journal(**saved["scan_journal"])
        problem, method = _problem_of(config, self.seed, checkpoint, is_resumed=True)
        provenance = Provenance.of_resumed_run(config, saved)
        self._adopt(Simulation(problem, method, self.seed, provenance))
        self.simulation.load_state_dict(saved)
        self.load_state_dict(checkpoint["state_dict"])
        for state in checkpoint.get("optimizer_states", []):
            self.integrator.optimizer.load_state_dict(state)

    def _rewind(self, checkpoint: dict[str, Any]) -> None:
        """Make a checkpoint from the middle of a step hold the step's start."""
        checkpoint["state_dict"].update(self.frozen.state_dict(prefix="state."))
        if "optimizer_states" in checkpoint and self.integrator.optimizer_at_start is not None:
            checkpoint["optimizer_states"] = [self.integrator.optimizer_at_start]

    @cached_property
    def _plain_config(self) -> dict[str, Any]:
        return self.config.model_dump()


def _problem_of(
    config: Config, seed: int, checkpoint: dict[str, Any] | None, is_resumed: bool = False
) -> tuple[Problem, type[StepSolver]]:
    """The problem, in the state of `checkpoint` if there is one, and the solver of its steps."""
    method = solver_class(config.solver.method, on_table=config.on_table, may_import=True)
    if checkpoint is not None:
        check_stored_network(config, checkpoint["oqs"], is_resumed)
    stored = StoredState(checkpoint, is_resumed) if checkpoint else None
    return Problem.of(config, method, seed, stored), method


def _stored_config(saved: dict[str, Any]) -> Config:
    """The config in a checkpoint, once it is certain that using it will import nothing."""
    stored = saved["config"]
    terms = [*stored["system"]["hamiltonian"], *stored["system"]["jumps"]]
    if any(isinstance(term["envelope"], str) for term in terms):
        raise InputError(
            "config: a checkpoint cannot hold a Python function; pass the run's config"
        )
    config = read_spec(Config, stored)
    solver_class(config.solver.method, on_table=config.on_table, may_import=False)
    network_class(config.network_kind, may_import=False)
    return config
