"""One run from start to end. The command line and the Python API both come through here."""

import functools
import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from lightning_fabric.plugins.environments import SLURMEnvironment
from pytorch_lightning.utilities import rank_zero_only

from lightning_oqs.config.settings import Config
from lightning_oqs.errors import InputError, LimitReached
from lightning_oqs.networks.kernel import bridge
from lightning_oqs.results.comparison import compare_with_qutip
from lightning_oqs.results.plotting.plots import save_png
from lightning_oqs.results.result import Result
from lightning_oqs.results.summary import needs_more_accuracy
from lightning_oqs.schema import to_seed
from lightning_oqs.storage.checkpoints import Checkpoint
from lightning_oqs.storage.files import write_json
from lightning_oqs.storage.folder import RunFolder, new_folder, open_checkpoint
from lightning_oqs.storage.resumption import check_resumable
from lightning_oqs.training.callbacks.limits import StopAboveTolerance
from lightning_oqs.training.callbacks.loggers import plot_against, send
from lightning_oqs.training.callbacks.record import RecordRun
from lightning_oqs.training.callbacks.signals import StopOnSignal
from lightning_oqs.training.time_step import TimeStep
from lightning_oqs.training.trainer import build_trainer, quiet_lightning
from lightning_oqs.training.wandb_logger import SafeWandbLogger

log = logging.getLogger(__name__)


class Run:
    """Checks everything that can be checked, and only then touches the run's folder.

    Args:
        config: The physics and the settings.
        seed: Fixes all random numbers. A resumed run keeps its own.
        resume: A checkpoint, a run's folder, or `last` for this run's own folder.
        trainer_arguments: Those of Lightning's `Trainer`.
        config_text: Gives the contents of config.yaml, from the seed in use.
    """

    def __init__(
        self,
        config: Config,
        seed: int,
        resume: str | Path | None,
        trainer_arguments: dict[str, Any],
        config_text: Callable[[int], str] | None = None,
    ) -> None:
        root = trainer_arguments.get("default_root_dir")
        if root is None and resume == "last":
            raise InputError(
                "ckpt_path: `last` needs the run's folder; add `--trainer.default_root_dir RUN`"
            )
        # Other ranks make up another name, and never use it.
        self.folder = RunFolder(Path(root).expanduser() if root else new_folder())
        self._seed, self._config_text = to_seed(seed, "seed"), config_text
        self._trainer_arguments = trainer_arguments
        self._prepare(config, self._find(resume))

    def fit(self) -> Result | None:
        """Fit, and write all results. Ranks other than the first return None."""
        try:
            if _is_first_rank():
                self.folder.lock.acquire()
            result = self._attempt()
            while needs_more_accuracy(self.module.simulation):
                self._raise_accuracy()
                result = self._attempt()
        finally:
            self.folder.lock.release()
        if not self.module.finished and self.trainer.is_global_zero:
            raise LimitReached(
                f"a limit or a callback of the trainer stopped the run at time "
                f"{self.module.progress.time:g}"
            )
        return result

    def _prepare(self, config: Config, opened: Checkpoint | None) -> None:
        self._checkpoint = opened.path if opened else None
        saved = opened.contents if opened else None
        if config.tolerance is not None:
            config = _at_accuracy_reached(config, list(self.folder.shelved()), saved)
        self._asked = config
        self.module = module = TimeStep(config, self._seed, saved)
        module.opened = self.folder.opened = opened
        check_resumable(not saved or saved["oqs"]["resumable"])
        functions = saved and saved["oqs"]["fingerprints"]
        if functions and not functions["is_survey"] and _is_first_rank():
            log.warning(
                "This checkpoint of an earlier release knows its envelopes at 17 times only. "
                "Make sure that the Python functions are the same as before."
            )
        if module.seed != self._seed and self._seed and _is_first_rank():
            log.warning("This run keeps the seed that it began with, %d.", module.seed)
        self._seed, arguments = module.seed, self._trainer_arguments
        self._signals = StopOnSignal(folder_is_named=bool(arguments.get("default_root_dir")))
        # A finished run keeps its own settings, and then the text would describe others.
        describe = self._config_text if module.config is config else None
        callbacks = [
            RecordRun(self.folder, describe(module.seed) if describe else None),
            self._signals,
            *([StopAboveTolerance()] if module.config.next_accuracy else []),
        ]
        run_id = self.folder.run_id()
        self.trainer = build_trainer(arguments, self.folder, run_id, callbacks)
        self._wandb = [one for one in self.trainer.loggers if isinstance(one, SafeWandbLogger)]
        module.run_id = self._wandb[0].run_id if self._wandb else run_id

    def _attempt(self) -> Result | None:
        """One fit, at one accuracy."""
        module, failed = self.module, True
        try:
            if _is_first_rank():
                self.folder.refuse_overwriting(module.config, module.seed, module.journal)
                self._announce_hardware()
                self._announce_times()
            with quiet_lightning(), self._signals.prevailing():
                self.trainer.fit(module, ckpt_path=self._checkpoint)
            is_last = module.finished and not needs_more_accuracy(module.simulation)
            result = self._conclude() if is_last and self.trainer.is_global_zero else None
            failed = False
        finally:
            for logger in self._wandb:
                logger.close(failed)
        return result

    def _raise_accuracy(self) -> None:
        """Errors add up over time, so the better run starts from the beginning."""
        config = self.module.config
        accuracy = max(config.next_accuracy or 0.0, self._asked.accuracy)
        if self.trainer.is_global_zero:
            log.info(
                "At accuracy %g an error passed the tolerance by time %g. Starting again at %g.",
                *(config.accuracy, self.module.progress.time, accuracy),
            )
            self.folder.shelve(config.accuracy)
        self.trainer.strategy.barrier()
        self._prepare(self._asked.model_copy(update={"accuracy": accuracy}), None)

    def _find(self, resume: str | Path | None) -> Checkpoint | None:
        requeued = self.folder.requeue_checkpoint.exists() and SLURMEnvironment.detect()
        if resume != "last" and not requeued:
            return None if resume is None else open_checkpoint(resume)
        checkpoint = self.folder.last_good(quiet=not _is_first_rank())
        if checkpoint is None and _is_first_rank():
            log.warning(
                "%s has no checkpoint yet, so the run starts from the beginning.", self.folder.path
            )
        return checkpoint

    def _announce_times(self) -> None:
        problem, time = self.module.problem, self.module.config.time
        if problem.plan.turns_between_rows and not time.outputs:
            log.warning(
                "The fields can rotate the spins far between two rows, so do not "
                "interpolate. List the times that you need in `time.outputs`."
            )
        times, end = self.module.integrator.controller.times, time.end or 0.0
        layers = problem.equation.layers
        if late := [layer.time for layer in layers if not times.has_reached(end, layer.time)]:
            log.warning("The operations from time %g on are after time.end, %g.", late[0], end)

    def _announce_hardware(self) -> None:
        device, ranks = self.trainer.strategy.root_device, self.trainer.world_size
        log.info("Running on %s, with %d %s.", device, ranks, "rank" if ranks == 1 else "ranks")
        names_gpu = os.environ.get("CUDA_VISIBLE_DEVICES", "") not in ("", "-1")
        if names_gpu and not torch.cuda.is_available():
            log.warning("CUDA_VISIBLE_DEVICES names a GPU, but this torch cannot use one.")
        if device.type == "cpu" and bridge.library is None:
            _announce_missing_kernel()
        if not self.module.config.on_table and not self.module.state.network.fast_neighbours():
            log.info("This network evaluates every neighbouring outcome in full, which is slow.")

    def _conclude(self) -> Result:
        """Add the comparison with QuTiP to a finished run if it was asked for, and draw the run."""
        result, config = Result.load(self.folder.path), self.module.config
        if config.exact:
            exact = compare_with_qutip(config, result)
            write_json(self.folder.result, result.summary | {"exact": exact})
            result = Result.load(self.folder.path)
            curves = {f"{name}_exact": curve for name, curve in exact["values"].items()}
            plot_against(self.trainer, "time", curves)
            for k, time in enumerate(exact["times"]):
                send(self.trainer, {"time": time} | {n: curve[k] for n, curve in curves.items()})
            for logger in self.trainer.loggers:
                logger.save()
        save_png(result.plot(), self.folder.plot)
        return result


@functools.cache
def _announce_missing_kernel() -> None:
    """Once in a process, however many runs it makes."""
    log.warning(
        "The compiled kernel is missing, so runs take several times as long; the results are as "
        "good. Install gcc or clang and Python's headers, then reinstall lightning-oqs with pip's "
        "`--no-cache-dir`."
    )


def _at_accuracy_reached(
    config: Config, shelved: list[float], saved: dict[str, Any] | None
) -> Config:
    """A resumed search for `tolerance` goes on at the accuracy that it has come to."""
    stored = saved["oqs"]["config"] if saved else {}
    reached = [stored["accuracy"]] if stored.get("tolerance") else []
    for accuracy in shelved:
        reached.append(config.model_copy(update={"accuracy": accuracy}).next_accuracy or accuracy)
    return config.model_copy(update={"accuracy": max([config.accuracy, *reached])})


def _is_first_rank() -> bool:
    return rank_zero_only.rank == 0  # type: ignore[attr-defined]
