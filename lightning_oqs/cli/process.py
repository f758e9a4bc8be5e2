"""Settings of the whole process. The command may change them; a library must not."""

import codecs
import contextlib
import ctypes
import gc
import io
import os
import platform
import sys
from collections.abc import Iterator

# The numbers of M_TRIM_THRESHOLD and M_MMAP_THRESHOLD in glibc's malloc.h, and their bytes.
_KEPT_MEMORY = {-1: 2**28, -3: 2**25}


@contextlib.contextmanager
def tuning_process() -> Iterator[None]:
    """Speed up the imports in the block, and later the allocation of arrays.

    The garbage collector is paused during the block, and afterwards ignores all that was imported.
    And glibc is told to keep freed arrays for reuse. By default it hands large ones back to the
    system, so that each new one costs a page fault for every page.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
    if platform.libc_ver()[0] == "glibc":
        for option, size in _KEPT_MEMORY.items():
            ctypes.CDLL(None).mallopt(option, size)


def allow_any_character() -> None:
    """Write UTF-8 to files and pipes, and escape what a terminal or a chosen encoding lacks."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and codecs.lookup(stream.encoding).name != "utf-8":
            is_fixed = stream.isatty() or os.environ.get("PYTHONIOENCODING")
            stream.reconfigure(encoding=None if is_fixed else "utf-8", errors="backslashreplace")
