"""What all studies share: a folder of runs, and the keywords for them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from lightning_oqs.api import RunKeywords, advising_on_interrupt, trainer_arguments
from lightning_oqs.config.settings import Config
from lightning_oqs.errors import InputError
from lightning_oqs.results.comparison import record_own_initial
from lightning_oqs.results.result import Result
from lightning_oqs.run import Run
from lightning_oqs.schema import brief, suggest, to_seed
from lightning_oqs.storage.folder import RunFolder, new_folder
from lightning_oqs.training.trainer import IN_STUDY

# A stored state, written as in `system.initial`; or None for the system's own initial state.
Start = dict[str, str] | None


@dataclass(frozen=True)
class Runs:
    """Makes runs in one folder and in its subfolders.

    Attributes:
        trainer: Gives the arguments of Lightning's `Trainer`, afresh for each run.
        advice: How to continue the whole study after an interrupt.
        resume: Whether a run that is there already is continued. Otherwise it is refused.
    """

    folder: Path
    seed: int
    trainer: Callable[[], dict[str, Any]]
    advice: str
    resume: bool = True

    @classmethod
    def from_keywords(cls, keywords: RunKeywords, to_resume: str = ", resume=True") -> Self:
        """`to_resume` is what a call needs besides its `folder` to continue the study."""
        folder, resume = keywords.get("folder"), keywords.get("resume", False)
        trainer = trainer_arguments(folder, resume, keywords.get("trainer"))
        check_one_device(trainer.setdefault("devices", 1))
        path = Path(folder or trainer["default_root_dir"] or new_folder()).expanduser().absolute()
        advice = f"To continue, repeat the call with `folder={str(path)!r}{to_resume}`."
        return cls(path, to_seed(keywords.get("seed"), "seed"), trainer.copy, advice, resume)

    def below(self, name: str | Path, number: int = 0) -> Self:
        """The same for the subfolder `name`, with `number` added to the seed."""
        return replace(self, folder=self.folder / name, seed=(self.seed + number) % 2**32)

    def fit(self, config: Config, start: Start = None) -> Result:
        """A `start` takes the place of `system.initial`, except in the comparison with QuTiP."""
        resume = "last" if self.resume and RunFolder(self.folder).steps() else None
        arguments = self.trainer() | {"default_root_dir": self.folder, IN_STUDY: True}
        with advising_on_interrupt(self.advice):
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


def config_keys(keywords: Mapping[str, Any], accepted: type) -> dict[str, Any]:
    """The `keywords` that are keys of a `Config`. All must be in the `TypedDict` `accepted`."""
    given = {key: value for key, value in keywords.items() if value is not None}
    for key in sorted(given.keys() - accepted.__annotations__.keys()):
        if key in Config.model_fields:
            raise InputError(f"{key}: {brief(given[key])} has no meaning here; remove it")
        raise InputError(f"unknown key `{key}`; {suggest(key, accepted.__annotations__)}")
    return {key: value for key, value in given.items() if key in Config.model_fields}


def state_in(folder: Path) -> Start:
    """The last state of the run in `folder`."""
    return {"checkpoint": str(folder.resolve())}


def with_start(config: Config, start: Start) -> Config:
    """The config with `start` as its `system.initial`, unless that is None."""
    system = config.system.model_copy(update={} if start is None else {"initial": start})
    return config.model_copy(update={"system": system})


def warnings_of(results: Mapping[str, Result]) -> list[str]:
    """The warnings of several runs, each with the name of its run.

    A run repeats the warnings of the run that it has started from. These repeats are left out.
    """
    named = [(name, text) for name, result in results.items() for text in result.warnings]
    return [
        f"In {name}: {text}"
        for name, text in named
        if not any(text.endswith(f": {other}") for _, other in named)
    ]
