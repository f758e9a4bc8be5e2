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
from lightning_oqs.problem import Problem
from lightning_oqs.results.summary import summarise
from lightning_oqs.schema import read_spec, to_seed
from lightning_oqs.solvers.base import StepSolver
from lightning_oqs.solvers.registry import solver_class
from lightning_oqs.stepping.progress import Progress
from lightning_oqs.storage.checkpoints import read_checkpoint
from lightning_oqs.storage.fingerprints import envelope_values, fingerprints
from lightning_oqs.storage.folder import find_checkpoint
from lightning_oqs.storage.inheritance import StoredStart, is_kept, warnings_on_replaced_start
from lightning_oqs.storage.journal import Journal
from lightning_oqs.storage.migrations import FORMAT_VERSION, migrate
from lightning_oqs.storage.resumption import (
    check_no_missed_pulse,
    check_resumable,
    check_same_run,
    with_stored_settings,
)
from lightning_oqs.training.callbacks import in_running_order, missing_callbacks
from lightning_oqs.training.module import SteppingModule

log = logging.getLogger(__name__)

# Weights that start at zero learn more slowly than random ones, in the run and its companion alike.
# So the first step has this many times its usual samples and updates.
_EFFORT_FOR_NEW_CONNECTIONS = 4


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
        self._start_checksum: int | None = None
        if checkpoint is not None:
            self.on_load_checkpoint(checkpoint)
            return
        method, source = _method_of(config), config.system.checkpoint
        start = None if source is None else StoredStart(source)
        problem = Problem(config, self.seed, start.checkpoint if start else None, method.povm)
        progress = Progress(time=config.time.start)
        if problem.has_idle_connections:
            progress.effort *= _EFFORT_FOR_NEW_CONNECTIONS
        self._adopt(problem, method, progress)
        if start is not None:
            self._start_checksum = start.checksum
            _add_warnings(problem, start.warnings_for(config))
            self._inherit_errors(start.checkpoint["oqs"])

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
        path = find_checkpoint(checkpoint_path)
        checkpoint = read_checkpoint(path)
        module = cls(
            config or _stored_config(checkpoint["oqs"]), checkpoint=checkpoint, **arguments
        )
        module.loaded_from = path
        return module if map_location is None else module.to(map_location)

    def configure_callbacks(self) -> list[Callback]:
        return missing_callbacks(self.trainer)

    def setup(self, stage: str) -> None:
        super().setup(stage)
        in_running_order(self.trainer)

    def on_fit_start(self) -> None:
        check_resumable(self._resumable)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Resumption starts a new step, not the middle of an epoch, and a new time limit.
        checkpoint.pop("loops", None)
        checkpoint.get("callbacks", {}).pop("Timer", None)
        if self.progress.step_under_way:
            self._rewind(checkpoint)
        problem, companion, time = self.problem, self.stepper.companion, self.progress.time
        # A run that starts from any other checkpoint is warned that this one was unfinished.
        is_final = self.finished or (self.progress.rows and is_kept(self.config.time, time))
        checkpoint["oqs"] = {
            **problem.stored()["oqs"],
            "format_version": FORMAT_VERSION,
            "config": self._plain_config,
            "envelopes": envelope_values(self.config.system, time),
            "fingerprints": fingerprints(self.config.system, problem.survey, time),
            "progress": self.progress.to_dict(),
            "journal": asdict(self.journal),
            "error_journal": asdict(self.error_journal),
            "companion": companion and companion.saved,
            "finished": self.finished,
            "warnings": summarise(problem, self.stepper)["warnings"] if is_final else [],
            "inherited_warnings": list(problem.inherited_warnings),
            "start_checksum": self._start_checksum,
            "least_accuracy": problem.least_accuracy,
            "had_companion": problem.had_companion,
            "resumable": True,
            "seed": self.seed,
            "run_id": self.run_id,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        migrate(checkpoint)
        saved, asked = checkpoint["oqs"], self.config
        check_same_run(asked, saved)
        self._resume(asked, checkpoint)
        check_no_missed_pulse(asked, self.problem.survey, saved)
        if not self.finished:
            return
        stored, differences = with_stored_settings(asked, saved)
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
        saved, method = checkpoint["oqs"], _method_of(config)
        self.config, self._start_checksum = config, saved["start_checksum"]
        vars(self).pop("_plain_config", None)
        self.seed, self._resumable = saved["seed"], saved["resumable"]
        self.journal = Journal(**saved["journal"])
        self.error_journal = Journal(**saved["error_journal"])
        problem = Problem(config, self.seed, checkpoint, is_resumed=True)
        problem.least_accuracy = min(config.accuracy, saved["least_accuracy"])
        problem.had_companion &= saved["had_companion"]
        _add_warnings(problem, saved["inherited_warnings"])
        _add_warnings(problem, warnings_on_replaced_start(config, self._start_checksum))
        self._adopt(problem, method, Progress.from_dict(saved["progress"]))
        if self.stepper.companion is not None:
            self.stepper.companion.restore(saved["companion"])
        self.load_state_dict(checkpoint["state_dict"])
        for state in checkpoint.get("optimizer_states", []):
            self._optimizer.load_state_dict(state)

    def _inherit_errors(self, saved: dict[str, Any]) -> None:
        """A stored state brings its misfits, and its companion or else its error.

        The companion must stand at the state's time, and must not have broken down.
        """
        companion, stored, old = self.stepper.companion, saved["companion"], saved["progress"]
        at_rest = saved["config"]["task"] == "steady_state"
        fits = stored and not stored.get("is_lost") and (at_rest or stored["time"] == old["time"])
        symptoms = self.progress.symptoms
        symptoms.misfit, symptoms.start_misfit = (
            old["symptoms"][k] for k in ("misfit", "start_misfit")
        )
        if fits and companion is not None and companion.restore(stored):
            symptoms.floor = old["symptoms"]["floor"]
        else:
            symptoms.floor = old["last_row"].get("network_error", 0.0)

    def _rewind(self, checkpoint: dict[str, Any]) -> None:
        """Make a checkpoint from the middle of a step hold the step's start."""
        checkpoint["state_dict"].update(self.frozen.state_dict(prefix="state."))
        if "optimizer_states" in checkpoint and self._optimizer_at_step_start is not None:
            checkpoint["optimizer_states"] = [self._optimizer_at_step_start]

    @cached_property
    def _plain_config(self) -> dict[str, Any]:
        return self.config.model_dump()


def _method_of(config: Config) -> type[StepSolver]:
    return solver_class(config.solver.method, on_table=config.on_table, may_import=True)


def _add_warnings(problem: Problem, messages: list[str]) -> None:
    problem.inherited_warnings = list(dict.fromkeys([*problem.inherited_warnings, *messages]))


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
