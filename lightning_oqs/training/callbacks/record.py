"""Writes a run's table, checkpoints and result. Only the first rank writes."""

from pathlib import Path
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint as CheckpointCallback
from pytorch_lightning.plugins.io import CheckpointIO

from lightning_oqs.config import reader
from lightning_oqs.results.summary import scan_rows, summarise
from lightning_oqs.storage.checkpoints import Checkpoint, read_checkpoint, write_checkpoint
from lightning_oqs.storage.files import write_atomically, write_json
from lightning_oqs.storage.folder import RunFolder
from lightning_oqs.storage.journal import append_rows, read_rows, write_rows
from lightning_oqs.storage.migrations import FORMAT_VERSION, errors_of_old_rows
from lightning_oqs.training.module import SteppingModule, stepping


class RecordRun(Callback):
    """Holds the run's folder, and writes its config, its tables and result.json."""

    def __init__(self, folder: RunFolder | None = None, config_text: str | None = None) -> None:
        """`folder` is one that the caller has locked, and will release."""
        self._given, self._config_text = folder, config_text
        self._folder: RunFolder | None = None  # Only the first rank has it.

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._folder = self._given if trainer.is_global_zero else None
        if self._given is None and trainer.is_global_zero:
            self._folder = RunFolder(trainer.default_root_dir)
            self._folder.opened = stepping(pl_module).opened
            self._folder.lock.acquire()
            stepping(pl_module).run_id = self._folder.run_id()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module, folder = stepping(pl_module), self._folder
        if folder is None:
            return
        folder.refuse_overwriting(module.config, module.seed, module.journal)
        # A branch takes its older rows from the run that the checkpoint belongs to.
        origin = trainer.ckpt_path or module.loaded_from
        parents = Path(origin).resolve().parents if origin else ()
        sources = [RunFolder(parent) for parent in parents]
        module.journal.restore(folder.observables, [source.observables for source in sources])
        if module.progress.rows and not module.error_journal.length:
            measurements = module.simulation.measurements
            scales = dict(zip(measurements.names, measurements.scales.tolist(), strict=False))
            rows = errors_of_old_rows(read_rows(folder.observables), scales)
            module.error_journal = write_rows(folder.errors, rows)
        module.error_journal.restore(folder.errors, [source.errors for source in sources])
        if module.scan_journal.length:
            module.scan_journal.restore(folder.scan, [source.scan for source in sources])
        elif module.simulation.measurements.grid:
            folder.scan.unlink(missing_ok=True)
        if not module.finished:
            folder.result.unlink(missing_ok=True)
        folder.requeue_checkpoint.unlink(missing_ok=True)
        plain = {**module.config.model_dump(), "seed_everything": module.seed}
        folder.write_config(self._config_text or reader.dump(plain))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = stepping(pl_module)
        if module.row is not None and self._folder is not None:
            append_rows(self._folder.errors, module.simulation.last_errors)
            append_rows(self._folder.observables, module.row)
            if module.scan_rows:
                append_rows(self._folder.scan, *module.scan_rows)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = stepping(pl_module)
        if module.finished and self._folder is not None:
            summary, grid = summarise(module.simulation), module.simulation.measurements.grid
            if grid and module.problem.plan.search:
                write_rows(self._folder.scan, scan_rows(module.simulation, grid))
            write_json(self._folder.result, {**summary, "format_version": FORMAT_VERSION})

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if self._given is None and self._folder is not None:
            self._folder.lock.release()

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self.teardown(trainer, pl_module, "fit")


class SaveSteps(CheckpointCallback):
    """Saves each finished step. As a `Checkpoint` it runs last, after all other callbacks."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        trainer.strategy.checkpoint_io = AtomicCheckpointIO(stepping(pl_module).opened)
        self._folder = RunFolder(trainer.default_root_dir)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """A branch into a new folder starts with a checkpoint of its own."""
        module = stepping(pl_module)
        if module.progress.rows:
            if trainer.strategy.broadcast(not self._path(module).exists()):
                trainer.save_checkpoint(self._path(module), weights_only=False)
            self._keep_if_asked(trainer, module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = stepping(pl_module)
        if module.row is not None:
            trainer.save_checkpoint(self._path(module), weights_only=False)
            self._keep_if_asked(trainer, module)
            if trainer.is_global_zero:
                self._folder.prune()

    def _path(self, module: SteppingModule) -> Path:
        return self._folder.step_checkpoint(module.progress.rows - 1)

    def _keep_if_asked(self, trainer: Trainer, module: SteppingModule) -> None:
        for time in module.config.time.keep if trainer.is_global_zero else ():
            if abs(time - module.progress.time) <= 10 * module.config.time.round_off(time):
                data = self._path(module).read_bytes()
                write_atomically(self._folder.kept_checkpoint(time), data)


class AtomicCheckpointIO(CheckpointIO):
    """Lightning's own writer has no fsync, and passes through the system's temporary folder."""

    def __init__(self, opened: Checkpoint | None) -> None:
        """The first load takes the contents of `opened`, if it asks for that file."""
        self._opened = opened

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        write_checkpoint(Path(path), checkpoint)

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: Any = None
    ) -> dict[str, Any]:
        opened, self._opened = self._opened, None
        return read_checkpoint(Path(path), opened).contents

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)
