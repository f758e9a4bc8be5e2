"""Writes a run's table, checkpoints and result."""

import json
import math
from pathlib import Path
from typing import Any

import yaml
from pytorch_lightning import Callback, Trainer

from lightning_oqs.training.checkpoints import FORMAT_VERSION, AtomicCheckpointIO, write_atomically
from lightning_oqs.training.folder import Journal, RunFolder


class RecordRun(Callback):
    """After each step, appends to observables.csv and then saves a checkpoint. Rank 0 writes."""

    def __init__(self, folder: RunFolder | None = None, config_text: str | None = None) -> None:
        """`folder` is one that the caller has claimed, and will release."""
        self._given, self._config_text = folder, config_text

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        trainer.strategy.checkpoint_io = AtomicCheckpointIO()
        self.folder = self._given or RunFolder(trainer.default_root_dir)
        self.journal = Journal(self.folder.observables)
        if trainer.is_global_zero:
            self.folder.claim()

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        if not trainer.is_global_zero:
            return
        folder, checkpoint = self.folder, Path(trainer.ckpt_path) if trainer.ckpt_path else None
        folder.refuse_overwriting(checkpoint)
        origin = [RunFolder(checkpoint.parent.parent).observables] if checkpoint else []
        self.journal.restore([folder.observables, *origin])
        if not pl_module.course.finished:
            folder.result.unlink(missing_ok=True)
        if checkpoint:
            own = folder.step_checkpoint(pl_module.course.progress.rows - 1)
            if not own.exists():
                write_atomically(own, checkpoint.read_bytes())
            self._keep(pl_module, own)
        plain = {**pl_module.config.model_dump(), "seed_everything": pl_module.seed}
        folder.write_config(self._config_text or yaml.safe_dump(plain, sort_keys=False))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if pl_module.row is None:
            return
        path = self.folder.step_checkpoint(pl_module.row["step"])
        if trainer.is_global_zero:
            self.journal.append(pl_module.row)
        trainer.save_checkpoint(path, weights_only=False)
        if trainer.is_global_zero:
            self._keep(pl_module, path)
            self.folder.prune()

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.is_global_zero and pl_module.course.finished:
            summary = {**pl_module.course.summary(), "format_version": FORMAT_VERSION}
            write_atomically(self.folder.result, json.dumps(summary, indent=2).encode())

    def teardown(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if self._given is None and hasattr(self, "folder"):
            self.folder.release()

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self.teardown(trainer, pl_module, "fit")

    def state_dict(self) -> dict[str, Any]:
        return self.journal.state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.journal.state = state_dict

    def _keep(self, module: Any, checkpoint: Path) -> None:
        for time in module.config.time.keep:
            if math.isclose(time, module.course.progress.clock.time, rel_tol=1e-11):
                write_atomically(self.folder.kept_checkpoint(time), checkpoint.read_bytes())
