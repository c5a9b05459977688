"""Settings for a process that runs one command and ends. A library must not make them."""

import ctypes
import gc
import sys

# From glibc's malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_MAX = -4


def tune_process() -> None:
    # Importing Beam makes a million lasting objects, which the collector would walk again and
    # again.
    gc.set_threshold(200_000)
    # glibc hands each large array back to the kernel, and faults the next one in, page by page.
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, 256 << 20)
