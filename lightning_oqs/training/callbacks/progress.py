"""A progress bar in physical time."""

import sys
from typing import Any

from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import ProgressBar
from tqdm import tqdm

from lightning_oqs.training.module import SteppingModule, stepping

_TO_AN_END = "{desc} |{bar}| {elapsed}, {remaining} left{postfix}"
_OPEN_ENDED = "{desc} | {elapsed}{postfix}"
_NOTEBOOK_COLUMNS = 100
_MOST_SHOWN = 3


class PhysicalTimeBar(ProgressBar):
    """A progress bar with the device, the time reached, three site averages, and the time left.

    `evolve` and the command line add it, unless `enable_progress_bar` is false. In a `Trainer` of
    your own it replaces Lightning's bar, which counts updates. It takes no arguments.

    Example:
        >>> import lightning_oqs as oqs
        >>> atom = oqs.System(lattice={"shape": [1]}, jumps={"op": "-", "rate": 1}, initial="up")
        >>> trainer = {"callbacks": [oqs.PhysicalTimeBar()]}
        >>> result = oqs.evolve(atom, 0.1, time={"step": 0.1}, trainer=trainer)
        >>> result.times
        array([0. , 0.1])
    """

    _bar: Any = None
    _enabled = True

    def disable(self) -> None:
        self._enabled = False

    def enable(self) -> None:
        self._enabled = True

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = stepping(pl_module)
        has_end = module.config.time.end is not None
        # A notebook shows stderr in red. Text, unlike a widget, is still there once it is saved.
        in_notebook = type(sys.stdout).__module__.startswith("ipykernel")
        self._bar = tqdm(
            file=sys.stdout if in_notebook else sys.stderr,
            ncols=_NOTEBOOK_COLUMNS if in_notebook else None,
            total=1.0 if has_end else None,
            initial=_part_done(module),
            desc=_describe(module),
            bar_format=_TO_AN_END if has_end else _OPEN_ENDED,
            disable=not self._enabled,
            miniters=0,
            mininterval=0.1 if in_notebook or sys.stderr.isatty() else 10,
        )

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = stepping(pl_module)
        if (row := module.row) is not None:
            measured = module.integrator.measurements
            names = measured.names[: min(measured.standard, _MOST_SHOWN)]
            shown = [f"{name} {row[name]:+.3f}" for name in names] + [f"loss {row['loss']:.2g}"]
            is_steady = module.config.time.end is None
            stage = [f"{module.stage_name} step {row['step']}"] if is_steady else []
            self._bar.set_description_str(_describe(module), refresh=False)
            self._bar.set_postfix_str(", ".join(stage + shown), refresh=False)
            self._bar.update(0.0 if self._bar.disable else _part_done(module) - self._bar.n)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._bar is not None:
            self._bar.close()

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self.on_train_end(trainer, pl_module)


def _describe(module: SteppingModule) -> str:
    end = module.config.time.end
    return f"{module.device.type}: t = {module.progress.time:.4g}" + (
        "" if end is None else f"/{end:.4g}"
    )


def _part_done(module: SteppingModule) -> float:
    """A part of one, because tqdm fails on totals whose round-off exceeds a half."""
    time = module.config.time
    return (
        0.0 if time.end is None else (module.progress.time - time.start) / (time.end - time.start)
    )
