"""The command that makes one run."""

import itertools
import shlex

from lightning_oqs.cli.parser import Cli
from lightning_oqs.errors import InputError
from lightning_oqs.run import Run


def fit(args: list[str]) -> None:
    cli = Cli(args, "fit")
    run = Run(cli.settings, cli.seed, cli.checkpoint, cli.trainer_arguments(), cli.config_text)
    try:
        result = run.fit()
    except BaseException as error:
        if run.trainer.is_global_zero and not isinstance(error, InputError):
            error.add_note(_resume_hint(args, str(run.folder.path)))
        raise
    if result is not None:
        print(result)


def _resume_hint(args: list[str], folder: str) -> str:
    flags = {"--trainer.default_root_dir": folder, "--ckpt_path": "last"}
    kept = [
        word
        for before, word in itertools.pairwise(["", *args])
        if before not in flags and word.split("=")[0] not in flags
    ]
    command = shlex.join(["lightning-oqs", "fit", *kept, *itertools.chain(*flags.items())])
    return f"Every finished step is saved. To continue:\n  {command}"
