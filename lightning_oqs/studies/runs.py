"""What all studies share: a folder of runs, and their settings."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from lightning_oqs.config.settings import Config
from lightning_oqs.errors import InputError
from lightning_oqs.physics.model.system import System
from lightning_oqs.results.comparison import record_own_initial
from lightning_oqs.results.result import Result
from lightning_oqs.run import Run
from lightning_oqs.schema import brief, to_seed
from lightning_oqs.storage.folder import RunFolder, new_folder
from lightning_oqs.training.trainer import IN_STUDY


@dataclass(frozen=True)
class Runs:
    """Makes runs in and below one folder.

    Attributes:
        trainer: Gives the arguments of Lightning's `Trainer`, afresh for each run.
        resume: Whether a run that is there already goes on. Otherwise it is refused.
    """

    folder: Path
    seed: int
    trainer: Callable[[], dict[str, Any]]
    resume: bool = True

    @classmethod
    def take_from(cls, settings: dict[str, Any]) -> Self:
        """Removes `folder`, `seed`, `resume` and `trainer` from keywords of the Python API."""
        folder, resume = settings.pop("folder", None), settings.pop("resume", False)
        if resume and folder is None:
            raise InputError("resume: it needs the run's `folder`")
        trainer = {"logger": False, "devices": 1, **(settings.pop("trainer", None) or {})}
        check_one_device(trainer["devices"])
        seed = to_seed(settings.pop("seed", 0), "seed")
        path = Path(folder or trainer.get("default_root_dir") or new_folder())
        return cls(path.expanduser().absolute(), seed, trainer.copy, bool(resume))

    def below(self, name: str | Path, number: int = 0) -> Self:
        """A run with another `number` has other random numbers."""
        return replace(self, folder=self.folder / name, seed=(self.seed + number) % 2**32)

    def fit(self, config: Config, start: Any = None) -> Result:
        """A `start` takes the place of `system.initial`, except in the comparison with QuTiP."""
        resume = "last" if self.resume and RunFolder(self.folder).steps() else None
        arguments = self.trainer() | {"default_root_dir": self.folder, IN_STUDY: True}
        run = Run(with_start(config, start), self.seed, resume, arguments)
        if start is not None and config.exact:
            record_own_initial(self.folder, config.system.initial)
        result = run.fit()
        assert result is not None
        return result


def check_one_device(devices: Any) -> None:
    if devices not in (1, "1") and not (isinstance(devices, list) and len(devices) == 1):
        raise InputError(
            f"trainer.devices: {devices} needs `fit`; a series of runs uses one device"
        )


def config_keys(settings: Mapping[str, Any], taken: Iterable[str]) -> dict[str, Any]:
    """The keywords that go into a `Config`, none of which may be among those `taken`."""
    for key in filter(settings.__contains__, taken):
        raise InputError(f"{key}: {brief(settings[key])} has no meaning here; remove it")
    return {key: value for key, value in settings.items() if value is not None}


def from_state(system: System, folder: Path, **changes: Any) -> System:
    """The system, started from the last state of the run in `folder`."""
    return system.model_copy(update={"initial": state_in(folder), **changes})


def state_in(folder: Path) -> dict[str, str]:
    """The `initial` that names the last state of the run in `folder`."""
    return {"checkpoint": str(folder.resolve())}


def with_start(config: Config, start: Any) -> Config:
    """The config with `start` as its `system.initial`, unless that is None."""
    system = config.system.model_copy(update={} if start is None else {"initial": start})
    return config.model_copy(update={"system": system})


def warnings_of(results: Mapping[str, Result]) -> list[str]:
    """Each with the name of its run, and without those that only quote that of another run."""
    named = [(name, text) for name, result in results.items() for text in result.warnings]
    texts = {text for _, text in named}
    return [
        f"In {name}: {text}"
        for name, text in named
        if not any(text.endswith(f": {other}") for other in texts)
    ]


def warn(messages: Iterable[str]) -> None:
    """On behalf of the caller of a public function."""
    for message in messages:
        warnings.warn(message, stacklevel=3)
