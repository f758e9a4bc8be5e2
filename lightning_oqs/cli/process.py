"""Settings of the whole process. The command may change them; a library must not."""

import ctypes
import gc
import platform

# The numbers of M_TRIM_THRESHOLD and M_MMAP_THRESHOLD in glibc's malloc.h, and their bytes.
_KEPT_MEMORY = {-1: 2**28, -3: 2**25}


def tune_process() -> None:
    """Keep freed arrays for the next chunk, and spare the collector all that was imported.

    By default glibc hands large arrays back to the system, and each comes again page by page.
    """
    gc.freeze()
    if platform.libc_ver()[0] == "glibc":
        for option, size in _KEPT_MEMORY.items():
            ctypes.CDLL(None).mallopt(option, size)
