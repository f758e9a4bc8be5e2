"""Sends W&B the pictures of a run: its system, its curves with error bands, and its maps."""

import io
import time
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from pytorch_lightning import Callback, LightningModule, Trainer

from lightning_oqs.notebook import png
from lightning_oqs.results.plotting.plots import plot_in_parts
from lightning_oqs.results.plotting.scans import plot_scan
from lightning_oqs.results.plotting.system_picture import draw_system
from lightning_oqs.results.result import read_result
from lightning_oqs.results.summary import scan_rows, summarise, summary_so_far
from lightning_oqs.results.tables import columns_of
from lightning_oqs.stepping.progress import Row
from lightning_oqs.storage.folder import RunFolder
from lightning_oqs.storage.migrations import FORMAT_VERSION
from lightning_oqs.training.callbacks.loggers import in_wandb
from lightning_oqs.training.module import SteppingModule, stepping

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_PAUSE = 60.0  # seconds
_PAUSE_OVER_DRAWING = 50  # So drawing takes at most 2% of a run.


class LogPictures(Callback):
    """Draws while the run goes on, and at its end. Without W&B it does nothing."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._due = time.monotonic() + _LEAST_PAUSE
        self._has_drawn_system = False

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = stepping(pl_module)
        if module.row is not None and not module.finished and time.monotonic() >= self._due:
            in_wandb(trainer, lambda run: self._draw(run, trainer, module, is_last=False))

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = stepping(pl_module)
        if module.progress.rows:
            in_wandb(trainer, lambda run: self._draw(run, trainer, module, is_last=True))

    def _draw(self, run: Any, trainer: Trainer, module: SteppingModule, is_last: bool) -> None:
        """The pictures join the W&B row that Lightning logs next, unless they are the last ones."""
        began = time.monotonic()
        summary = (summarise if module.finished else summary_so_far)(module.simulation)
        summary["format_version"] = FORMAT_VERSION
        result = read_result(RunFolder(trainer.default_root_dir), summary)
        curves, maps = plot_in_parts(result)
        pictures: dict[str, Any] = {"pictures/curves": _image(curves)}
        if maps:
            pictures["pictures/maps"] = [_image(figure) for figure in maps]
        if grid := module.simulation.measurements.grid:
            last = scan_rows(module.simulation, grid)
            # A search for a steady state has not written its table yet.
            scan = columns_of(last) if module.problem.plan.search else result.scan
            pictures["pictures/scan"] = _image(plot_scan(replace(result, scan=scan)))
            pictures |= {"scan": _table(last)} if is_last else {}
        if not self._has_drawn_system:
            pictures["pictures/system"] = _image(draw_system(module.config.system))
            self._has_drawn_system = True
        run.log(pictures, commit=is_last)
        now = time.monotonic()
        self._due = now + max(_LEAST_PAUSE, _PAUSE_OVER_DRAWING * (now - began))


def _table(rows: list[Row]) -> Any:
    import wandb

    return wandb.Table(columns=list(rows[0]), data=[list(row.values()) for row in rows])


def _image(figure: "Figure") -> Any:
    import wandb
    from matplotlib.image import imread

    return wandb.Image((255 * imread(io.BytesIO(png(figure)))).round().astype("uint8"))
