"""The errors that reach a user as a message, without a traceback."""


class InputError(ValueError):
    """A config, argument or file cannot be used. The message names the key and the fix."""


class Unfinished(InputError):
    """A folder holds no results just now: its run has not ended, or has been resumed."""


class RunError(RuntimeError):
    """A run stopped before its end. Its last good checkpoint is left in place."""


class StopRequested(BaseException):
    """A signal asked the run to stop. No `except Exception` in a library may swallow it."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(signal_number)
        self.signal_number = signal_number


class LimitReached(RunError):
    """A limit of the trainer, such as `max_time`, ended the run early."""
