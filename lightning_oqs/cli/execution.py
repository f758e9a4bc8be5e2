"""Runs a command, and turns whatever ends it into a message and an exit status."""

import contextlib
import logging
import signal
import sys
from collections.abc import Callable, Iterator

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
        with watching_slurm_tasks(), _unwrapping_ctrl_c():
            command(args)
    except InputError as error:
        return _report(f"error: {error}", error, 2)
    except RunError as error:
        return _report(f"stopped: {error}", error, 3 if isinstance(error, LimitReached) else 1)
    except (StopRequested, KeyboardInterrupt) as error:
        number = getattr(error, "signal_number", signal.SIGINT)
        return _report(str(StopRequested(number)), error, 128 + number)
    except SystemExit as error:
        # Lightning answers a signal that comes before training with an exit of its own, even 0.
        if not hasattr(error, "__notes__"):
            raise
        return _report("stopped by a signal", error, 1)
    except RuntimeError as error:
        if not (isinstance(error, DistError) or any(name in str(error) for name in _BACKENDS)):
            raise
        # The lowest status of a failure, so that srun, which gives the highest, gives the cause's.
        return _report(f"{_NO_COMMUNICATION}\n{error}", error, 1)
    return 0


@contextlib.contextmanager
def _unwrapping_ctrl_c() -> Iterator[None]:
    """Outside a fit Python's own handler raises, and a library may wrap that in an error."""
    try:
        yield
    except Exception as error:
        cause: BaseException | None = error
        while isinstance(cause, Exception):
            cause = cause.__cause__ or cause.__context__
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        raise


def _report(message: str, error: BaseException, status: int) -> int:
    print(message, *getattr(error, "__notes__", []), sep="\n", file=sys.stderr, flush=True)
    WATCHDOG.status = status
    return status


def _show_messages() -> None:
    logger = logging.getLogger("lightning_oqs")
    logger.handlers = [logging.StreamHandler()]
    logger.setLevel(logging.INFO)
    logging.getLogger("lightning_fabric.utilities.seed").setLevel(logging.WARNING)
