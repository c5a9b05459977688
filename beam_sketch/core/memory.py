"""How much memory this process can still take, so that too large a job is refused in time."""

import contextlib
import math
import os
from pathlib import Path

from beam_sketch.core.cores import cgroup_texts
from beam_sketch.core.errors import DataError

_CGROUP_LIMITS = "memory.max", "memory.limit_in_bytes"


def memory_limit() -> float:
    """The least of the machine's memory, the container's and the limit on address space."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError, ImportError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    texts = [text for name in _CGROUP_LIMITS for text in cgroup_texts(name)]
    limits += [int(text) for text in texts if text.isdecimal()]
    return min(limit for limit in limits if limit > 0)


def memory_in_use() -> int:
    """Resident bytes that no file backs. It is 0 where the system does not say."""
    try:
        resident, of_files = map(int, Path("/proc/self/statm").read_text("ascii").split()[1:3])
    except OSError:
        return 0
    return (resident - of_files) * os.sysconf("SC_PAGE_SIZE")


def require_memory(size: float, what: str, mend: str) -> None:
    """Call it before taking `size` more bytes for `what`, which is a plural."""
    limit, used = memory_limit(), memory_in_use()
    if used + size > limit:
        raise DataError(
            f"{what} do not fit in memory: they need {size / 1e9:,.2f} GB, and "
            f"{max(limit - used, 0) / 1e9:,.2f} of {limit / 1e9:,.2f} GB are free. {mend}"
        )
