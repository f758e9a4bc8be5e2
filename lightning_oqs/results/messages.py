"""Errors and warnings for the caller of a public function."""

import contextlib
import warnings
from collections.abc import Iterator

from lightning_oqs.errors import InputError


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
