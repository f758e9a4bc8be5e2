"""A progress bar in physical time."""

import sys
from typing import Any

from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import ProgressBar
from tqdm.auto import tqdm

from lightning_oqs.physics.observables import SPINS

_TO_AN_END = "t = {n:.4g}/{total:.4g} |{bar}| {elapsed}, {remaining} left{postfix}"
_OPEN_ENDED = "t = {n:.4g} | {elapsed}{postfix}"


class PhysicalTimeBar(ProgressBar):
    """Shows the time reached, the current observables and the time left."""

    _bar: Any = None
    _enabled = True

    def disable(self) -> None:
        self._enabled = False

    def enable(self) -> None:
        self._enabled = True

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        end = pl_module.config.time.end
        self._bar = tqdm(
            total=end,
            initial=pl_module.course.progress.clock.time,
            bar_format=_TO_AN_END if end else _OPEN_ENDED,
            disable=not self._enabled,
            miniters=0,
            mininterval=0.1 if sys.stderr.isatty() else 10,
        )

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if (row := pl_module.row) is not None:
            shown = [f"{name} {row[name]:+.3f}" for name in SPINS] + [f"loss {row['loss']:.2g}"]
            stage = (
                []
                if pl_module.config.time.end
                else [f"{pl_module.solver.step.stage} step {row['step']}"]
            )
            self._bar.set_postfix_str(", ".join(stage + shown), refresh=False)
            self._bar.update(0.0 if self._bar.disable else row["time"] - self._bar.n)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self.on_train_end(trainer, pl_module)
