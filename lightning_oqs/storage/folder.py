"""The files in a run's folder."""

import logging
import re
import secrets
from datetime import datetime
from pathlib import Path

from lightning_oqs.config.settings import Config
from lightning_oqs.errors import InputError
from lightning_oqs.storage.checkpoints import Checkpoint, DamagedCheckpoint, read_checkpoint
from lightning_oqs.storage.files import write_atomically
from lightning_oqs.storage.journal import Journal
from lightning_oqs.storage.lock import FolderLock

log = logging.getLogger(__name__)

_CHECKPOINTS_KEPT = 2
_CONFIG_HEADER = b"# Resolved by lightning-oqs.\n"


def new_folder() -> Path:
    return Path("checkpoints") / f"{datetime.now():%Y-%m-%d_%H%M%S}_{secrets.token_hex(2)}"


class RunFolder:
    """Knows the names of one run's files, and which of them may be replaced.

    Attributes:
        opened: A checkpoint that has been read, and that `last_good` need not read again.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.observables = self.path / "observables.csv"
        self.errors = self.path / "errors.csv"
        self.scan = self.path / "scan.csv"
        self.result = self.path / "result.json"
        self.plot = self.path / "observables.png"
        self.config = self.path / "config.yaml"
        self.checkpoints = self.path / "checkpoints"
        # Under SLURM, Lightning resumes from a file of this name without being asked.
        self.requeue_checkpoint = self.path / "hpc_ckpt_1.ckpt"
        self.lock = FolderLock(self.path)
        self.opened: Checkpoint | None = None

    def step_checkpoint(self, step: int) -> Path:
        return self.checkpoints / f"step-{step:06d}.ckpt"

    def kept_checkpoint(self, time: float) -> Path:
        return self.checkpoints / f"time-{time:.12g}.ckpt"

    def steps(self) -> list[Path]:
        """The checkpoints of the latest steps, oldest first."""
        found = self.checkpoints.glob("step-*.ckpt")
        ours = [path for path in found if re.fullmatch(r"step-\d{6,}", path.stem)]
        return sorted(ours, key=lambda path: (len(path.name), path.name))

    def write_config(self, text: str) -> None:
        """Store the resolved config, beside any file of that name which the user wrote."""
        ours = not self.config.exists() or self.config.read_bytes().startswith(_CONFIG_HEADER)
        path = self.config if ours else self.config.with_suffix(".resolved.yaml")
        write_atomically(path, _CONFIG_HEADER + text.encode())

    def prune(self) -> None:
        for path in self.steps()[:-_CHECKPOINTS_KEPT]:
            path.unlink()

    def shelve(self, accuracy: float) -> None:
        """Make room for a run of higher accuracy. It is done once the checkpoints have moved."""
        shelf = self.path / "attempts" / f"accuracy={accuracy!r}"
        for path in filter(Path.exists, (self.observables, self.errors, self.scan)):
            write_atomically(shelf / path.name, path.read_bytes())
        self.checkpoints.rename(RunFolder(shelf).checkpoints)

    def shelved(self) -> dict[float, "RunFolder"]:
        """The runs that missed their `tolerance`, by their accuracy."""
        shelves = [path.parent for path in self.path.glob("attempts/accuracy=*/checkpoints")]
        return {float(shelf.name.partition("=")[2]): RunFolder(shelf) for shelf in shelves}

    def last_good(self, quiet: bool = False) -> Checkpoint | None:
        """The newest checkpoint that opens, or None if there has never been one."""
        steps = self.steps()
        for path in reversed(steps):
            try:
                self.opened = read_checkpoint(path, self.opened)
            except DamagedCheckpoint as error:
                if not quiet:
                    log.warning("%s; falling back on the one before it.", error)
            else:
                return self.opened
        if steps:
            raise InputError(
                f"every checkpoint step-*.ckpt in {self.checkpoints} is damaged; start again, or "
                "resume from a time-*.ckpt, in a new folder"
            )
        return None

    def run_id(self) -> str:
        """The id of the run in this folder, or a new one. A branch is a run of its own."""
        last = self.last_good(quiet=True)
        return last.contents["oqs"]["run_id"] if last else secrets.token_hex(4)

    def refuse_overwriting(self, config: Config, seed: int, journal: Journal) -> None:
        """Allow only a start in a folder without results, or a resumption from its last step."""
        # A run killed before its first checkpoint has written at most the header and one row.
        text = self.observables.read_bytes() if self.observables.exists() else b""
        is_shelved = text in (shelf.observables.read_bytes() for shelf in self.shelved().values())
        has_results = (text.count(b"\n") > 2 or self.result.exists()) and not is_shelved
        if not (has_results or self.steps()):
            return
        last = found.contents["oqs"] if (found := self.last_good(quiet=True)) else None
        stored = last and (last["config"]["system"], last["seed"], Journal(**last["journal"]))
        if stored != (config.system.model_dump(), seed, journal):
            raise InputError(
                f"trainer.default_root_dir: {self.path} holds a run that this one would overwrite; "
                "continue it with `--ckpt_path last`, or choose a new folder"
            )


def open_checkpoint(path: str | Path) -> Checkpoint:
    """The file `path`, or the last good checkpoint if that is a run's folder."""
    if Path(path).is_file():
        return read_checkpoint(Path(path))
    if (last := RunFolder(path).last_good()) is None:
        raise InputError(f"there is no checkpoint at {path}; name a .ckpt file or a run's folder")
    return last
