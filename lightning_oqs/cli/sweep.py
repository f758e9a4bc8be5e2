"""The command that scans numbers of a config."""

from typing import Any

import numpy as np

from lightning_oqs.cli.parser import Cli
from lightning_oqs.config import reader
from lightning_oqs.errors import InputError
from lightning_oqs.schema import to_real
from lightning_oqs.studies.sweep import scan
from lightning_oqs.studies.sweep_plan import plan


def sweep(args: list[str]) -> None:
    cli = Cli(args, "sweep")
    flags, values = cli.config, {}
    for key, numbers in (("key", "values"), ("key2", "values2")):
        if (flags[key] is None) != (flags[numbers] is None):
            raise InputError(f"--{key} and --{numbers} go together; add the other one")
        if flags[key] in values:
            raise InputError(f"--key2: {flags[key]} is also the first key; name another")
        if flags[key] is not None:
            values[flags[key]] = _read_values(flags[numbers], numbers)
    if not values and flags.sizes is None:
        raise InputError("--key: nothing is scanned; add it with --values, or add --sizes")
    if (flags.job or flags.collect) and not flags.trainer.default_root_dir:
        raise InputError("trainer.default_root_dir: all jobs must name the same one; add it")
    sizes = [] if flags.sizes is None else [size.split("x") for size in _listed(flags.sizes)]
    field = reader.parse(flags.field, "--field") if isinstance(flags.field, str) else flags.field
    points = plan(cli.settings, values, sizes, flags.back)
    print(scan(points, cli.runs(), field, flags.job, flags.collect))


def _listed(text: Any) -> list[str]:
    return str(text).strip("[]").split(",")


def _read_values(text: Any, flag: str) -> list[float]:
    try:
        if isinstance(text, str) and ":" in text:
            first, last, count = text.split(":")
            return np.linspace(to_real(first), to_real(last), int(count)).tolist()
        return [to_real(value) for value in _listed(text)]
    except ValueError:
        fix = "write 0.5,1,2 or 0:2:5"
        raise InputError(f"--{flag}: {text} is not a list of distinct numbers; {fix}") from None
