"""The `lightning-oqs` command. It imports torch only when there is work to do."""

import contextlib
import importlib
import sys

from lightning_oqs import __version__
from lightning_oqs.cli.process import allow_any_character, tuning_process
from lightning_oqs.cli.usage import COMMANDS, HELP_FLAGS, USAGE, quick_parser
from lightning_oqs.config import SCHEMA_FILE


def main(argv: list[str] | None = None) -> int:
    """0 at the end of a run, 1 if it failed, 2 for bad input, 3 at a limit, 128 + n on signal n."""
    if argv is None:
        allow_any_character()
    name, *args = (sys.argv[1:] if argv is None else argv) or [""]
    if name in HELP_FLAGS:
        print(USAGE)
        return 0
    if name == "--version":
        print(f"lightning-oqs {__version__}")
        return 0
    if name not in COMMANDS:
        fault = f"error: `{name}` is no command; use one of these.\n\n" if name else ""
        print(fault + USAGE, file=sys.stderr)
        return 2
    if set(HELP_FLAGS) & set(args):
        quick_parser(name).parse_args(["--help"])
    if name == "schema":
        quick_parser(name).parse_args(args)
        sys.stdout.write(SCHEMA_FILE.read_text())
        return 0

    with tuning_process() if argv is None else contextlib.nullcontext():
        from lightning_oqs.cli.execution import execute

        command = getattr(importlib.import_module(f"lightning_oqs.cli.{name}"), name)
    return execute(command, ["--help"] if "--help-all" in args else args)
