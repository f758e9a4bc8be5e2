"""The errors and warnings that reach a user as a message, without a traceback."""

import contextlib
import signal
import warnings
from collections.abc import Iterator


class InputError(ValueError):
    """A config, argument or file cannot be used. The message names the key and the fix.

    Example:
        >>> import lightning_oqs as oqs
        >>> atom = oqs.System(lattice={"shape": [1]}, jumps={"op": "-", "rate": 1}, initial="up")
        >>> try:
        ...     oqs.evolve(atom, 1.0, acuracy=2)
        ... except oqs.InputError as error:
        ...     print(error)
        unknown key `acuracy`; did you mean `accuracy`?
    """


class Unfinished(InputError):
    """A folder holds no results just now: its run has not ended, or has been resumed."""


class RunError(RuntimeError):
    """A run stopped before its end. Its last good checkpoint is left in place.

    The message gives the cause, such as a step that kept diverging, a full disk, or a limit of the
    trainer. Call again with the same `folder` and `resume=True` to go on.

    Example:
        >>> import lightning_oqs as oqs
        >>> atom = oqs.System(lattice={"shape": [1]}, jumps={"op": "-", "rate": 1}, initial="up")
        >>> try:
        ...     oqs.evolve(atom, 1.0, trainer={"max_epochs": 1})
        ... except oqs.RunError as error:
        ...     print(error)
        a limit or a callback of the trainer stopped the run at time 0
    """


class StopRequested(BaseException):
    """A signal asked the run to stop. No `except Exception` in a library may swallow it."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(signal_number)
        self.signal_number = signal_number

    def __str__(self) -> str:
        return f"stopped by {signal.Signals(self.signal_number).name}"

    def _render_traceback_(self) -> list[str]:
        """What a notebook shows after an interrupt, instead of a traceback through the solver."""
        return [str(self), *getattr(self, "__notes__", [])]


class LimitReached(RunError):
    """A limit of the trainer, such as `max_time`, ended the run early."""


@contextlib.contextmanager
def reading(argument: str) -> Iterator[None]:
    """Turn a `ValueError` in the block into an `InputError` that names the `argument`."""
    try:
        yield
    except ValueError as error:
        raise InputError(f"{argument}: {str(error).lstrip(': ')}") from None


def warn(*messages: str | None, depth: int = 1) -> None:
    """Raise each message that is not None as a Python warning, which points at the user's code.

    `depth` counts the package's functions between that code and this call.
    """
    for message in filter(None, messages):
        warnings.warn(message, stacklevel=depth + 2)
