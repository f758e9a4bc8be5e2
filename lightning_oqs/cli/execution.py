"""Runs a command, and turns whatever ends it into a message and an exit status."""

import logging
import signal
import sys
from collections.abc import Callable

from torch.distributed import DistError

from lightning_oqs.errors import InputError, LimitReached, RunError, StopRequested
from lightning_oqs.training.watchdog import WATCHDOG, end_with_parent, watching_slurm_tasks

# Some failures of these libraries reach Python as a plain `RuntimeError`.
_BACKENDS = ("gloo", "NCCL")
_NO_COMMUNICATION = (
    "stopped: the ranks cannot communicate. Unless another rank has ended before this one, the "
    "cause is this:"
)


def execute(command: Callable[[list[str]], None], args: list[str]) -> int:
    _show_messages()
    end_with_parent()
    try:
        with watching_slurm_tasks():
            command(args)
    except BaseException as error:
        if (ending := _message_and_status(error)) is None:
            raise
        print(ending[0], *getattr(error, "__notes__", []), sep="\n", file=sys.stderr, flush=True)
        WATCHDOG.status = ending[1]
        return ending[1]
    return 0


def _message_and_status(error: BaseException) -> tuple[str, int] | None:
    """None for an unexpected exception, which should show its traceback."""
    # Outside a fit Ctrl-C raises `KeyboardInterrupt`, which a library may wrap in its own error.
    cause: BaseException | None = error
    while isinstance(cause, Exception):
        cause = cause.__cause__ or cause.__context__
    if isinstance(error, StopRequested) or isinstance(cause, KeyboardInterrupt):
        number = getattr(error, "signal_number", signal.SIGINT)
        return str(StopRequested(number)), 128 + number
    if isinstance(error, InputError):
        return f"error: {error}", 2
    if isinstance(error, RunError):
        return f"stopped: {error}", 3 if isinstance(error, LimitReached) else 1
    # Lightning answers a signal that comes before training with an exit of its own, even with 0.
    if isinstance(error, SystemExit) and hasattr(error, "__notes__"):
        return "stopped by a signal", 1
    names_backend = isinstance(error, RuntimeError) and any(n in str(error) for n in _BACKENDS)
    if names_backend or isinstance(error, DistError):
        # srun gives the highest status of all ranks. So the lowest here lets the cause's show.
        return f"{_NO_COMMUNICATION}\n{error}", 1
    return None


def _show_messages() -> None:
    logger = logging.getLogger("lightning_oqs")
    logger.handlers = [logging.StreamHandler()]
    logger.setLevel(logging.INFO)
    logging.getLogger("lightning_fabric.utilities.seed").setLevel(logging.WARNING)
