"""The commands, their own flags and their help. Nothing here may import torch."""

import argparse
import json
from collections.abc import Iterator
from typing import Any, NamedTuple

from lightning_oqs.config import SCHEMA_FILE

HELP_FLAGS = ("-h", "--help")
CONFIG_HELP = "A YAML file. Later ones override earlier ones."


class Command(NamedTuple):
    """`options` holds the arguments of `add_argument` for each flag."""

    summary: str
    options: dict[str, dict[str, Any]]
    reads_config: bool = True


COMMANDS = {
    "fit": Command(
        "Evolve a system, or find its steady state.",
        {
            "--ckpt_path": {
                "type": str | None,
                "help": "A checkpoint to resume, or `last` for the newest in the run's folder.",
            }
        },
    ),
    "check": Command(
        "Validate and draw a config, estimate its cost, and compare a small copy with QuTiP.",
        {"--dry": {"action": "store_true", "help": "Only validate, describe and draw."}},
    ),
    "sweep": Command(
        "Scan one or two numbers of a config, and its size. Repeat it to resume.",
        {
            "--key": {"help": "Such as 'system.hamiltonian[1].strength'."},
            "--values": {"help": "Such as 0.5,1,2, or FIRST:LAST:COUNT."},
            "--key2": {"help": "A second key, for a plane of points."},
            "--values2": {"help": "The values of the second key."},
            "--sizes": {"help": "Lengths of every axis or whole shapes, such as 4,6 or 3x4,4x4."},
            "--field": {"help": "Also find the susceptibility to this op or term, such as X."},
            "--job": {"help": "Such as 2/8: solve only the second of eight shares of the points."},
            "--back": {"action": "store_true", "help": "Return to the first value (hysteresis)."},
            "--collect": {"action": "store_true", "help": "Only gather finished points."},
        },
    ),
    "ensemble": Command(
        "Average runs with consecutive seeds. Repeat it to resume.",
        {"--runs": {"type": int, "default": 4, "help": "The number of seeds, 4 by default."}},
    ),
    "dashboard": Command(
        "Create or update a W&B workspace with panels for all that a run logs.",
        {
            "--entity": {"required": True, "help": "Your W&B user or team."},
            "--project": {"help": "By default WANDB_PROJECT, or lightning-oqs."},
            "--observables": {"nargs": "*", "default": [], "help": "Columns besides sx, sy, sz."},
        },
        reads_config=False,
    ),
    "schema": Command("Print the JSON Schema of a config, for an editor.", {}, reads_config=False),
}
USAGE = "\n".join(
    [
        "usage: lightning-oqs COMMAND [--config FILE] [--help]",
        "       lightning-oqs --version",
        "",
        *(f"  {name:<10} {command.summary}" for name, command in COMMANDS.items()),
    ]
)
_COMMON_TRAINER_FLAGS = {
    "default_root_dir": "The run's folder. By default a new one under checkpoints/.",
    "logger": "`false` turns W&B off. Any Lightning logger can take its place.",
    "accelerator": "`cpu` or `gpu`. By default a GPU if there is one.",
    "devices": "How many to use, with `--trainer.strategy ddp`.",
    "strategy": "`ddp` shares the samples among the devices.",
    "max_time": "Stop after DD:HH:MM:SS. The run can be resumed.",
    "max_steps": "Stop after this many time steps.",
    "max_epochs": "Stop after this many attempts at a step. The initial fit counts as one.",
    "callbacks": "Lightning callbacks, such as EarlyStopping.",
}


def quick_parser(name: str) -> argparse.ArgumentParser:
    """For a command that reads a config this only gives the help; `Cli` parses its flags."""
    command, prog = COMMANDS[name], f"lightning-oqs {name}"
    usage = f"{prog} --config FILE [options]" if command.reads_config else None
    parser = argparse.ArgumentParser(prog, usage, command.summary)
    for flag, option in command.options.items():
        parser.add_argument(flag, **{key: option[key] for key in option if key != "type"})
    if not command.reads_config:
        return parser
    parser.add_argument("-c", "--config", metavar="FILE", help=CONFIG_HELP)
    parser.add_argument("--print_config", action="store_true", help="Check and show every key.")
    parser.add_argument("--help-all", action="store_true", help="Also all of Lightning's flags.")
    keys = parser.add_argument_group("keys of a config")
    schema = json.loads(SCHEMA_FILE.read_text())
    for key, text in _described(schema, schema["$defs"]):
        keys.add_argument(f"--{key}", metavar="VALUE", help=text.replace("%", "%%"))
    trainer = parser.add_argument_group("the most used of Lightning's flags")
    for key, text in _COMMON_TRAINER_FLAGS.items():
        trainer.add_argument(f"--trainer.{key}", metavar="VALUE", help=text)
    return parser


def _described(section: dict[str, Any], sections: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Each key of the schema by its dotted name."""
    for name, entry in section["properties"].items():
        if "$ref" in entry:
            inner = sections[entry["$ref"].rpartition("/")[2]]
            yield from ((f"{name}.{key}", text) for key, text in _described(inner, sections))
        elif name not in ("trainer", "ckpt_path"):
            default = entry.get("default")
            more = "" if default in (None, []) else f" Default: {json.dumps(default)}."
            yield name, entry["description"] + more
