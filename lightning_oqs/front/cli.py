"""The LightningCLI: config files and flags become a `Config` and a trainer's arguments."""

import argparse
import json
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

from jsonargparse import ActionConfigFile
from pytorch_lightning import Trainer
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI

from lightning_oqs.errors import InputError
from lightning_oqs.front import reading
from lightning_oqs.front.job import TRAINER_DEFAULTS, Job
from lightning_oqs.schema import Spec, brief, read_spec, suggest
from lightning_oqs.training.module import TimeStep
from lightning_oqs.training.settings import Config


def _leaves(kind: type[Spec], prefix: str = "") -> Iterator[tuple[str, Any, str]]:
    """The dotted key, default and line of documentation of every setting."""
    for name, field in kind.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, Spec):
            yield from _leaves(field.annotation, f"{prefix}{name}.")
        else:
            line = re.search(rf"^\s+{name}: (.*)", kind.__doc__ or "", re.MULTILINE)
            yield (
                prefix + name,
                None if field.is_required() else field.default,
                line[1] if line else "",
            )


_KEYS = {key: (default, line) for key, default, line in _leaves(Config)}
_LIGHTNING_KEYS = ("trainer", "seed_everything", "ckpt_path")


def _flatten(section: dict[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in section.items():
        key = f"{prefix}{name}"
        if key in _KEYS or key.split(".")[0] in _LIGHTNING_KEYS:
            yield key, value
        elif not any(known.startswith(f"{key}.") for known in _KEYS):
            known = [
                k.removeprefix(prefix).split(".")[0]
                for k in (*_KEYS, *_LIGHTNING_KEYS)
                if k.startswith(prefix)
            ]
            raise InputError(f"{key}: unknown key; {suggest(name, known)}")
        elif isinstance(value, dict | None):
            yield from _flatten(value or {}, f"{key}.")
        else:
            example = next(known for known in _KEYS if known.startswith(f"{key}.")).split(".")[-1]
            raise InputError(f"{key}: {brief(value)} must be a mapping, as in {{{example}: ...}}")


class _ReadConfig(ActionConfigFile):
    """Keeps the physics away from jsonargparse, which would read `"-"` and `"on"` as YAML again."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        inline = values.lstrip().startswith("{")
        settings: dict[str, Any] = {}
        for key, value in _flatten(
            reading.parse(values, "--config") if inline else reading.read_file(values)
        ):
            if key in settings:
                raise InputError(f"{key}: the key appears twice in {values}; keep one")
            settings[key] = value
        for key in _KEYS.keys() & settings:
            namespace[key] = settings.pop(key)
        if settings.get("ckpt_path", "") is None:
            del settings["ckpt_path"]  # A stored config has it, and only `fit` knows it.
        self.apply_config(parser, namespace, self.dest, json.dumps(settings, default=str))


class _ReadValue(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        namespace[self.dest] = reading.parse(values, f"--{self.dest}")


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise InputError(f"{message}\n`{self.prog} --help` lists the options.")


class Cli(LightningCLI):
    """Parses a config and the flags of `fit`, with any further `options` of a command.

    Attributes:
        settings: The validated physics and solver keys.
    """

    def __init__(
        self, args: list[str], prog: str, options: Callable[[Any], None] | None = None
    ) -> None:
        self._options = options
        super().__init__(
            TimeStep,
            save_config_callback=None,
            trainer_defaults=TRAINER_DEFAULTS,
            seed_everything_default=0,
            parser_kwargs={"prog": prog, "description": "docs/config.md describes every key."},
            parser_class=_Parser,
            args=args,
            run=options is None,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        return {
            "fit": {"model", "train_dataloaders", "val_dataloaders", "datamodule", "weights_only"}
        }

    def init_parser(self, **kwargs: Any) -> LightningArgumentParser:
        parser = self.parser_class(**kwargs)
        parser.add_argument(
            "-c",
            "--config",
            action=_ReadConfig,
            help="A YAML file. Later ones override earlier ones.",
        )
        return parser

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        for key, (default, line) in _KEYS.items():
            parser.add_argument(
                f"--{key}", action=_ReadValue, default=default, help=line, metavar="VALUE"
            )
        parser.add_lightning_class_args(Trainer, "trainer")
        parser.set_defaults(
            {f"trainer.{key}": value for key, value in self.trainer_defaults.items()}
        )
        if self._options:
            self._options(parser)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        # argparse takes `-y` in `--system.initial -y` for a flag.
        joined = re.sub(r"(--system\.initial|--values)\0(?=-[^-])", r"\1=", "\0".join(args))
        self.config = parser.parse_args(joined.split("\0") if args else [])
        self.flags = self.config.get("fit", self.config)
        nested: dict[str, Any] = {}
        for key, (default, _) in _KEYS.items():
            *sections, name = key.split(".")
            section = nested
            for part in sections:
                section = section.setdefault(part, {})
            if self.flags[key] is not None or default is not None:
                section[name] = self.flags[key]
        self.settings = read_spec(Config, nested)

    def _parse_ckpt_path(self) -> None:
        """Lightning would let a checkpoint override flags, and import classes that it names."""

    def _set_seed(self) -> None:
        seed = self.flags.seed_everything
        if not 0 <= seed < 2**32:
            raise InputError(f"seed_everything: {seed} is out of range; use 0 to {2**32 - 1}")
        super()._set_seed()
        self.seed = int(self.flags.seed_everything)

    def trainer_arguments(self) -> dict[str, Any]:
        """Fresh instances of the trainer's arguments, loggers and callbacks among them."""
        try:
            built = self.parser.instantiate(self.config)
        except (ValueError, ImportError) as error:
            raise InputError(f"trainer: {error}") from None
        return dict(self._get(built, "trainer").items(nested=False))

    def instantiate_classes(self) -> None:
        """The job builds the module and the trainer, when it has checked the run's folder."""

    def _run_subcommand(self, subcommand: str) -> None:
        def config_text(job: Job) -> str:
            self.flags.seed_everything = job.module.seed
            flags = self.flags.clone()
            flags.ckpt_path = flags.trainer.default_root_dir = None
            return self._parser(subcommand).dump(flags, skip_unset=True)

        job = Job(
            self.settings, self.seed, self.flags.ckpt_path, self.trainer_arguments(), config_text
        )
        self.model, self.trainer = job.module, job.trainer
        try:
            result = job.run()
        except BaseException as error:
            if job.trainer.is_global_zero and not isinstance(error, InputError):
                error.add_note(job.resume_hint(sys.argv))
            raise
        if result is not None:
            print(result)
