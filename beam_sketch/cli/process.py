"""Settings for a process that runs one command and ends. A library must not make them."""

import ctypes
import gc
import sys

# From glibc's malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_MAX = -4
# Beam imports these for connectors that no command uses, and does without them if they are missing.
_UNUSED_CONNECTORS = ("bson", "pymongo", "apache_beam.io.gcp.bigquery")


def tune_process() -> None:
    if not any(word.startswith(("--runner", "--verbose")) for word in sys.argv):
        for name in _UNUSED_CONNECTORS:
            sys.modules.setdefault(name, None)  # type: ignore[arg-type]
    # Importing Beam makes a million lasting objects, which the collector would walk again and
    # again.
    gc.set_threshold(200_000)
    # glibc hands each large array back to the kernel, and faults the next one in, page by page.
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, 256 << 20)
