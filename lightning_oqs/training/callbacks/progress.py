"""A progress bar in physical time."""

import sys
from typing import Any

from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import ProgressBar
from tqdm.auto import tqdm

from lightning_oqs.physics.observables import SPINS
from lightning_oqs.training.module import stepping

_TO_AN_END = "{desc}: t = {n:.4g}/{total:.4g} |{bar}| {elapsed}, {remaining} left{postfix}"
_OPEN_ENDED = "{desc}: t = {n:.4g} | {elapsed}{postfix}"


class PhysicalTimeBar(ProgressBar):
    """Shows the device, the time reached, the current observables and the time left."""

    _bar: Any = None
    _enabled = True

    def disable(self) -> None:
        self._enabled = False

    def enable(self) -> None:
        self._enabled = True

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = stepping(pl_module)
        end = module.config.time.end
        self._bar = tqdm(
            total=end,
            initial=module.progress.time,
            desc=module.device.type,
            bar_format=_TO_AN_END if end else _OPEN_ENDED,
            disable=not self._enabled,
            miniters=0,
            mininterval=0.1 if sys.stderr.isatty() else 10,
        )

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = stepping(pl_module)
        if (row := module.row) is not None:
            shown = [f"{name} {row[name]:+.3f}" for name in SPINS] + [f"loss {row['loss']:.2g}"]
            stage = [] if module.config.time.end else [f"{module.stage_name} step {row['step']}"]
            self._bar.set_postfix_str(", ".join(stage + shown), refresh=False)
            self._bar.update(0.0 if self._bar.disable else row["time"] - self._bar.n)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._bar is not None:
            self._bar.close()

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self.on_train_end(trainer, pl_module)
