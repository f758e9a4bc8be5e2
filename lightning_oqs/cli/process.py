"""Settings of the whole process. The command may change them; a library must not."""

import contextlib
import ctypes
import gc
import platform
from collections.abc import Iterator

# The numbers of M_TRIM_THRESHOLD and M_MMAP_THRESHOLD in glibc's malloc.h, and their bytes.
_KEPT_MEMORY = {-1: 2**28, -3: 2**25}


@contextlib.contextmanager
def tuning_process() -> Iterator[None]:
    """Spare the collector all that is imported inside, and keep freed arrays for the next chunk.

    By default glibc hands large arrays back to the system, and each comes again page by page.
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
