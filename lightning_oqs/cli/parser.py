"""The LightningCLI: config files and flags become a `Config` and a trainer's arguments."""

import argparse
import json
import logging
import re
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

from jsonargparse import ActionConfigFile, Namespace
from lightning_fabric.utilities.exceptions import MisconfigurationException
from pytorch_lightning import Trainer
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI

from lightning_oqs.cli.usage import COMMANDS, CONFIG_HELP
from lightning_oqs.config import reader
from lightning_oqs.config.settings import Config
from lightning_oqs.errors import InputError
from lightning_oqs.schema import Spec, brief, read_spec, suggest, to_seed
from lightning_oqs.storage.folder import new_folder
from lightning_oqs.studies.runs import Runs, check_one_device
from lightning_oqs.training.callbacks.trainer_check import check_options
from lightning_oqs.training.time_step import TimeStep
from lightning_oqs.training.trainer import trainer_defaults

log = logging.getLogger(__name__)


def _leaves(kind: type[Spec], prefix: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    """The `default` and the `help` of every setting, by its dotted name."""
    for name, field in kind.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, Spec):
            yield from _leaves(field.annotation, f"{prefix}{name}.")
        else:
            default = None if field.is_required() else field.default
            yield prefix + name, {"default": default, "help": field.description}


_KEYS = dict(_leaves(Config))
_PARAMETERS = "system.parameters"
_LIGHTNING_KEYS = ("trainer", "seed_everything", "ckpt_path")


def _flatten(section: dict[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in section.items():
        key = f"{prefix}{name}"
        if (
            key in _KEYS
            or key.startswith(f"{_PARAMETERS}.")
            or key.split(".")[0] in _LIGHTNING_KEYS
        ):
            yield key, value
        elif not any(known.startswith(f"{key}.") for known in _KEYS):
            siblings = [k for k in (*_KEYS, *_LIGHTNING_KEYS) if k.startswith(prefix)]
            known = [k.removeprefix(prefix).split(".")[0] for k in siblings]
            raise InputError(f"{key}: unknown key; {suggest(name, known)}")
        elif isinstance(value, dict | None):
            yield from _flatten(value or {}, f"{key}.")
        else:
            example = next(known for known in _KEYS if known.startswith(f"{key}.")).split(".")[-1]
            raise InputError(f"{key}: {brief(value)} must be a mapping, as in {{{example}: ...}}")


def _in_our_namespace(text: str) -> str:
    """Lightning's manual has class paths in `lightning.pytorch`, a copy of `pytorch_lightning`."""
    kinds = "accelerators|callbacks|loggers|plugins|profilers|strategies"
    return re.sub(rf"(?<![\w./\\])lightning\.pytorch(?=\.(?:{kinds})\.)", "pytorch_lightning", text)


class _ReadConfig(ActionConfigFile):
    """Reads `--config`. Only Lightning's keys are passed on to jsonargparse.

    That would parse values such as `"-"` and `"on"` as YAML a second time.
    """

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        inline = values.lstrip().startswith("{")
        settings: dict[str, Any] = {}
        for key, value in _flatten(
            reader.parse(values, "--config") if inline else reader.read_file(values)
        ):
            if key in settings:
                raise InputError(f"{key}: the key appears twice in {values}; keep one")
            settings[key] = value
        for key in [key for key in settings if f"{key}.".startswith(f"{_PARAMETERS}.")]:
            _set_parameters(namespace, key, settings.pop(key))
        for key in _KEYS.keys() & settings:
            namespace[key] = settings.pop(key)
        if settings.get("ckpt_path", "") is None:
            del settings["ckpt_path"]  # A stored config has it, and only `fit` knows it.
        text = _in_our_namespace(json.dumps(settings, default=str))
        self.apply_config(parser, namespace, self.dest, text)


class _ReadValue(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        namespace[self.dest] = reader.parse(values, f"--{self.dest}")


class _ReadParameters(argparse.Action):
    """Takes a mapping, or the `.NAME=VALUE` that `parse_arguments` makes of a flag for one name."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        below, text = values.split("=", 1) if re.match(r"\.[\w.]+=", values) else ("", values)
        key = _PARAMETERS + below
        _set_parameters(namespace, key, reader.parse(text, f"--{key}"))


def _set_parameters(namespace: Any, key: str, value: Any) -> None:
    """Set `system.parameters` or a key below it. The parameters that it does not name stay."""
    name, _, inner = key.removeprefix(_PARAMETERS).lstrip(".").partition(".")
    known = namespace[_PARAMETERS] if isinstance(namespace[_PARAMETERS], dict) else {}
    if inner:
        value = (known[name] if isinstance(known.get(name), dict) else {}) | {inner: value}
    value = {name: value} if name else value
    namespace[_PARAMETERS] = known | value if isinstance(value, dict) else value


class Parser(LightningArgumentParser):
    """Reports bad flags as any other bad input."""

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise InputError(f"{message}\n`{self.prog} --help` lists the options.")


class Cli(LightningCLI):
    """Parses the configs and flags of a command.

    It only parses. `Run` builds the module and the trainer, when it has checked the run's folder.

    Attributes:
        settings: The validated physics and solver keys.
        checkpoint: The value of `--ckpt_path`, for a command that has it.
    """

    def __init__(self, args: list[str], name: str) -> None:
        self._command = COMMANDS[name]
        super().__init__(
            TimeStep,
            save_config_callback=None,
            trainer_defaults=trainer_defaults(),
            seed_everything_default=0,
            parser_kwargs={"prog": f"lightning-oqs {name}", "description": self._command.summary},
            parser_class=Parser,
            args=args,
            run=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    @property
    def seed(self) -> int:
        return int(self.config.seed_everything)

    def init_parser(self, **kwargs: Any) -> LightningArgumentParser:
        parser = self.parser_class(**kwargs)
        parser.add_argument("-c", "--config", action=_ReadConfig, help=CONFIG_HELP)
        return parser

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        assert isinstance(parser, Parser)
        for name, key in _KEYS.items():
            action = _ReadParameters if name == _PARAMETERS else _ReadValue
            parser.add_argument(f"--{name}", action=action, metavar="VALUE", **key)
        parser.add_lightning_class_args(Trainer, "trainer")
        parser.set_defaults({f"trainer.{k}": value for k, value in self.trainer_defaults.items()})
        for flag, option in self._command.options.items():
            parser.add_argument(flag, **option)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        # argparse takes `-y` in `--system.initial -y` for a flag.
        joined = re.sub(
            r"(--system\.initial|--values2?|--time\.(?:start|end))\0(?=-[^-])",
            r"\1=",
            "\0".join(args),
        )
        joined = re.sub(r"(?<![^\0])(--system\.parameters)(\.[\w.]+)[\0=]", r"\1=\2=", joined)
        words = _in_our_namespace(joined).split("\0") if args else []
        if any(word.startswith("--print_config") for word in words):
            _check_before_printing(parser, words)
        self.config = parser.parse_args(words)
        self.settings = _validated(self.config)
        # Lightning would let a checkpoint override flags, and import the classes that it names.
        self.checkpoint: str | None = self.config.pop("ckpt_path", None)

    def instantiate_classes(self) -> None:
        """Nothing is built here."""

    def trainer_arguments(self) -> dict[str, Any]:
        """Fresh instances of the trainer's arguments, loggers and callbacks among them."""
        try:
            built = self.parser.instantiate(self.config)
        except (ValueError, ImportError, MisconfigurationException) as error:
            raise InputError(f"trainer: {error}") from None
        return dict(built.trainer.items(nested=False))

    def runs(self) -> Runs:
        """The folder and the settings of the several runs of `sweep` or `ensemble`."""
        check_one_device(self.config.trainer.devices)
        root = Path(self.config.trainer.default_root_dir or new_folder()).expanduser()
        flag = f"--trainer.default_root_dir {shlex.quote(str(root))}"
        advice = f"To continue, repeat the command with `{flag}`."
        log.info("Writing to %s. %s", root, advice)
        return Runs(root, self.seed, self.trainer_arguments, advice)

    def config_text(self, seed: int) -> str:
        """A config that repeats this run, in whatever folder it is given."""
        flags = self.config.clone()
        flags.seed_everything, flags.trainer.default_root_dir = seed, None
        return self.parser.dump(flags, skip_unset=True)


def _validated(flags: Namespace) -> Config:
    if not isinstance(flags.seed_everything, bool):
        flags.seed_everything = to_seed(flags.seed_everything, "seed_everything")
    check_options(vars(flags.trainer))
    nested: dict[str, Any] = {}
    for dotted, key in _KEYS.items():
        *sections, name = dotted.split(".")
        section = nested
        for part in sections:
            section = section.setdefault(part, {})
        if flags[dotted] is not None or key["default"] is not None:
            section[name] = flags[dotted]
    return read_spec(Config, nested)


def _check_before_printing(parser: LightningArgumentParser, words: list[str]) -> None:
    """Validate the config, which the parser would print with the status 0 even if it is wrong.

    One without any physics is not checked, since it serves as a template.
    """
    others = [word for word in words if not word.startswith("--print_config")]
    flags = parser.parse_args(others)
    if any(flags[name] != _KEYS[name]["default"] for name in _KEYS if name.startswith("system.")):
        TimeStep(_validated(flags))
