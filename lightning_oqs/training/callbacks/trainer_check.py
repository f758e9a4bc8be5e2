"""Refuses trainers that would give a wrong answer."""

import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import LearningRateMonitor
from pytorch_lightning.strategies import DDPStrategy, SingleDeviceStrategy

from lightning_oqs.errors import InputError
from lightning_oqs.precision import full_precision
from lightning_oqs.training import private_api

# Any other value of these would cut a step short, or be ignored. None always passes.
_ALLOWED: dict[str, tuple[Any, ...]] = {
    "precision": ("32-true", "32", 32),
    "fast_dev_run": (False,),
    "overfit_batches": (0,),
    "limit_train_batches": (1.0,),
    "accumulate_grad_batches": (1,),
    "min_epochs": (0,),
    "min_steps": (0,),
}
# Samples come from the network in this process, and each step has its own number of batches.
_ADVICE_ON_LOADERS = (
    ".*many workers",
    ".*`IterableDataset` has `__len__`",
    "The number of training batches",
    ".*LeafSpec",
)


class CheckTrainer(Callback):
    """Checks the trainer. During the fit it keeps full precision, and hides advice on loaders."""

    def __init__(self) -> None:
        self._during_fit = ExitStack()

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        check_trainer(trainer)
        self._during_fit.enter_context(full_precision())
        self._during_fit.enter_context(warnings.catch_warnings())
        for pattern in _ADVICE_ON_LOADERS:
            warnings.filterwarnings("ignore", pattern)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._during_fit.close()

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self.teardown(trainer, pl_module, "fit")


def check_options(options: Mapping[str, Any]) -> None:
    """For the arguments of a trainer that has not been built."""
    for key, allowed in _ALLOWED.items():
        given = options.get(key)
        one_batch = key == "limit_train_batches" and isinstance(given, int)
        if given not in (None, *allowed) or one_batch:
            raise InputError(f"trainer.{key}: {given} does not apply to a time step; remove it")
    if options.get("accelerator") == "mps":
        raise InputError("trainer.accelerator: mps has no float64, which statistics need; use cpu")


def check_trainer(trainer: Trainer) -> None:
    strategy = trainer.strategy
    options = {key: getattr(trainer, key) for key in _ALLOWED}
    check_options({**options, "accelerator": strategy.root_device.type})
    # The spawning and forking kinds of DDP would leave the result behind in a child process.
    if (
        isinstance(strategy, DDPStrategy)
        and (start := private_api.start_method(strategy)) != "popen"
    ):
        raise InputError(f"trainer.strategy: ddp_{start} is not supported; use ddp")
    if not isinstance(strategy, DDPStrategy | SingleDeviceStrategy):
        raise InputError(f"trainer.strategy: {type(strategy).__name__} is not supported; use ddp")
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    if not trainer.loggers and any(isinstance(c, LearningRateMonitor) for c in callbacks):
        raise InputError("trainer.logger: false leaves LearningRateMonitor no logger; remove one")
