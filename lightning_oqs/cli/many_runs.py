"""What `sweep` and `ensemble` share: a folder of runs."""

import logging
from pathlib import Path

from lightning_oqs.cli.parser import Cli
from lightning_oqs.storage.folder import new_folder
from lightning_oqs.studies.runs import Runs, check_one_device

log = logging.getLogger(__name__)


def common_runs(cli: Cli) -> Runs:
    check_one_device(cli.config.trainer.devices)
    root = Path(cli.config.trainer.default_root_dir or new_folder()).expanduser()
    log.info(
        "Writing to %s. To resume, repeat the command with it as --trainer.default_root_dir.", root
    )
    return Runs(root, cli.seed, cli.trainer_arguments)
