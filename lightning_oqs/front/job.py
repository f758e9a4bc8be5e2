"""One run from start to end. The command line and the Python API both come through here."""

import contextlib
import functools
import itertools
import json
import logging
import os
import secrets
import shlex
import warnings
from collections.abc import Callable, Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import torch
from lightning_fabric.utilities.exceptions import MisconfigurationException
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import ProgressBar
from pytorch_lightning.loggers import Logger, WandbLogger
from pytorch_lightning.utilities import rank_zero_only

from lightning_oqs.ansatz import native
from lightning_oqs.errors import InputError, LimitReached
from lightning_oqs.front.comparison import compare_with_qutip
from lightning_oqs.front.plots import save_png
from lightning_oqs.front.result import Result
from lightning_oqs.training.callbacks.guards import check_trainer
from lightning_oqs.training.callbacks.loggers import plot_against, send
from lightning_oqs.training.callbacks.progress import PhysicalTimeBar
from lightning_oqs.training.callbacks.record import RecordRun
from lightning_oqs.training.checkpoints import read_checkpoint, write_atomically
from lightning_oqs.training.folder import RunFolder, find_checkpoint
from lightning_oqs.training.module import TimeStep
from lightning_oqs.training.settings import Config
from lightning_oqs.training.wandb_logger import SafeWandbLogger

log = logging.getLogger(__name__)

# One device, unless torchrun has started more processes.
_DEVICES = int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
TRAINER_DEFAULTS = {
    "max_epochs": -1,
    "devices": _DEVICES,
    "num_nodes": int(os.environ.get("GROUP_WORLD_SIZE", "1")),
    "enable_checkpointing": False,
    "enable_model_summary": False,
}


def new_folder() -> Path:
    return Path("checkpoints") / f"{datetime.now():%Y-%m-%d_%H%M%S}_{secrets.token_hex(2)}"


def is_first_rank() -> bool:
    return rank_zero_only.rank == 0  # type: ignore[attr-defined]


class Job:
    """Checks everything that can be checked, and only then touches the run's folder."""

    def __init__(
        self,
        config: Config,
        seed: int,
        resume: str | Path | None,
        trainer_arguments: dict[str, Any],
        config_text: Callable[["Job"], str] | None = None,
    ) -> None:
        root = trainer_arguments.get("default_root_dir")
        if root is None and resume == "last":
            raise InputError(
                "ckpt_path: `last` needs the run's folder; add `--trainer.default_root_dir RUN`"
            )
        # Other ranks make up another name, and never use it.
        self.folder = RunFolder(Path(root).expanduser() if root else new_folder())
        self.checkpoint = self._find(resume)
        self.module = TimeStep(
            config, seed, read_checkpoint(self.checkpoint) if self.checkpoint else None
        )
        if self.module.seed != seed and seed and is_first_rank():
            log.warning("This run keeps the seed that it began with, %d.", self.module.seed)
        record = RecordRun(self.folder, config_text(self) if config_text else None)
        with _quiet_lightning():
            self.trainer = self._trainer({**TRAINER_DEFAULTS, **trainer_arguments}, record)

    def run(self) -> Result | None:
        """Fit, and write all results. Ranks other than the first return None."""
        try:
            if is_first_rank():
                self.folder.claim()
                self.folder.refuse_overwriting(self.checkpoint)
                if native.library is None and not torch.cuda.is_available():
                    log.warning(
                        "The CPU kernel was not compiled, so this run is slower; see the README."
                    )
            with _quiet_lightning():
                self.trainer.fit(self.module, ckpt_path=self.checkpoint)
            if not self.trainer.is_global_zero:
                return None
            if not self.module.course.finished:
                time = self.module.course.progress.clock.time
                raise LimitReached(f"a limit of the trainer stopped the run at time {time:g}")
            return self._conclude()
        finally:
            for logger in self.trainer.loggers:
                if isinstance(logger, SafeWandbLogger):
                    logger.close(self.module.course.finished)
            self.folder.release()

    def resume_hint(self, argv: list[str]) -> str:
        flags = {"--trainer.default_root_dir": str(self.folder.path), "--ckpt_path": "last"}
        words = [
            word
            for before, word in itertools.pairwise(argv)
            if before not in flags and word.split("=")[0] not in flags
        ]
        command = shlex.join(
            ["lightning-oqs", *words, *(w for pair in flags.items() for w in pair)]
        )
        return f"Every finished step is saved. To continue:\n  {command}"

    def _find(self, resume: str | Path | None) -> Path | None:
        if resume != "last":
            return None if resume is None else find_checkpoint(resume)
        checkpoint = self.folder.last_good(quiet=not is_first_rank())
        if checkpoint is None and is_first_rank():
            log.warning(
                "%s has no checkpoint yet, so the run starts from the beginning.", self.folder.path
            )
        return checkpoint

    def _trainer(self, arguments: dict[str, Any], record: RecordRun) -> Trainer:
        given = arguments.get("callbacks") or []
        callbacks = [*(given if isinstance(given, list) else [given]), record]
        wants_bar = arguments.get("enable_progress_bar") is not False
        if wants_bar and not any(isinstance(callback, ProgressBar) for callback in callbacks):
            callbacks.append(PhysicalTimeBar())
        # Lightning would pick Apple's MPS, which lacks the float64 that the statistics need.
        if arguments.get("accelerator", "auto") == "auto" and not torch.cuda.is_available():
            arguments["accelerator"] = "cpu"
        arguments |= {
            "callbacks": callbacks,
            "logger": self._loggers(arguments.get("logger")) or False,
            "default_root_dir": self.folder.path,
        }
        try:
            trainer = Trainer(**arguments)
        except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"trainer: {error}") from None
        check_trainer(trainer)
        return trainer

    def _loggers(self, given: Any) -> list[Logger]:
        """W&B by default, and always in the form whose failures cannot stop a run."""
        safe = functools.partial(SafeWandbLogger, self.folder.path, self.module.run_id)
        if given in (None, True):
            return [safe(None)]
        loggers = given if isinstance(given, list) else [given]
        return [safe(one) if type(one) is WandbLogger else one for one in loggers if one]

    def _conclude(self) -> Result:
        result, config = Result.load(self.folder.path), self.module.config
        if config.exact:
            log.info("Solving with QuTiP for comparison.")
            summary: dict[str, Any] = result.summary | {"exact": compare_with_qutip(config, result)}
            write_atomically(self.folder.result, json.dumps(summary, indent=2).encode())
            result = Result.load(self.folder.path)
            curves = {f"{name}_exact": curve for name, curve in summary["exact"]["values"].items()}
            plot_against(self.trainer, "time", list(curves))
            for k, time in enumerate(summary["exact"]["times"]):
                send(
                    self.trainer,
                    {"time": time} | {n: c[k] for n, c in curves.items()},
                    summary["steps"],
                )
        save_png(result.plot(), self.folder.path / "observables.png")
        return result


@contextlib.contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hide Lightning's advice on loaders and hardware, none of which applies to sampling."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        for pattern in (".*many workers", ".*`IterableDataset` has `__len__`", ".*LeafSpec"):
            warnings.filterwarnings("ignore", pattern)
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
