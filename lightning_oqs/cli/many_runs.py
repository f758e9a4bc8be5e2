"""What `sweep` and `ensemble` share: a folder of runs, and a table and a plot across them."""

import csv
import io
import logging
from pathlib import Path
from typing import Any

import numpy as np

from lightning_oqs.cli.parser import Cli
from lightning_oqs.config.settings import Config
from lightning_oqs.errors import InputError
from lightning_oqs.results.plots import draw_curve, panels, save_png
from lightning_oqs.results.result import Result
from lightning_oqs.run import Run
from lightning_oqs.storage.files import write_atomically
from lightning_oqs.storage.folder import RunFolder, new_folder

log = logging.getLogger(__name__)


def common_folder(cli: Cli) -> Path:
    trainer = cli.config.trainer
    if trainer.devices not in (1, "1") and not (
        isinstance(trainer.devices, list) and len(trainer.devices) == 1
    ):
        raise InputError(
            f"trainer.devices: {trainer.devices} needs `fit`; this command uses one device"
        )
    root = Path(trainer.default_root_dir or new_folder()).expanduser()
    log.info(
        "Writing to %s. To resume, repeat the command with it as --trainer.default_root_dir.", root
    )
    return root


def fit_or_resume(cli: Cli, config: Config, seed: int, folder: Path) -> Result:
    resume = "last" if RunFolder(folder).steps() else None
    result = Run(config, seed, resume, cli.trainer_arguments() | {"default_root_dir": folder}).fit()
    assert result is not None
    return result


def write_table(path: Path, rows: list[dict[str, Any]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_atomically(path, text.getvalue().encode())


def plot_table(path: Path, key: str, names: list[str], rows: list[dict[str, Any]]) -> None:
    groups = [group for group in (names[:3], names[3:]) if group]
    figure, axes = panels(len(groups))
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    for panel, group in zip(axes, groups, strict=True):
        for name in group:
            draw_curve(panel, columns[key], columns[name], columns[f"{name}_err"], name)
            if f"{name}_exact" in columns:
                panel.plot(
                    columns[key],
                    columns[f"{name}_exact"],
                    "kx",
                    label="QuTiP" if name == group[-1] else None,
                )
        panel.legend(ncols=4, fontsize="small")
    axes[-1].set_xlabel(key)
    save_png(figure, path)
