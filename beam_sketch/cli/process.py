"""Settings for a process that runs one command and ends. A library must not make them."""

import ctypes
import gc
import logging
import sys
import threading

from beam_sketch.cli import beam_patches

# From glibc's malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_MAX = -4


def _report_in_one_line(failure: threading.ExceptHookArgs) -> None:
    name = failure.thread.name if failure.thread else "unknown"
    cause = f"{failure.exc_type.__name__}: {failure.exc_value}".partition("\n")[0]
    print(f"beam-sketch: the thread {name} failed with {cause}", file=sys.stderr)


def tune_process() -> None:
    if "--verbose" not in sys.argv:
        # To the very end: a runner's threads go on logging a failure after it has been explained.
        logging.disable(logging.CRITICAL)
        threading.excepthook = _report_in_one_line
    # Importing Beam makes a million lasting objects, which the collector would walk again and
    # again.
    gc.set_threshold(200_000)
    # glibc hands each large array back to the kernel, and faults the next one in, page by page.
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, 256 << 20)


def prepare_beam(verbose: bool) -> None:
    beam_patches.end_bundles_briskly()
    if not verbose:
        beam_patches.quiet_workers()
