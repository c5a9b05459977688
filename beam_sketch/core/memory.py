"""How much memory this process can still take, so that too large a job is refused in time."""

import contextlib
import math
import os
from pathlib import Path

from beam_sketch.core.cores import cgroup_texts
from beam_sketch.core.errors import DataError

_CGROUP_LIMITS = "memory.max", "memory.limit_in_bytes"
# The rest is for buffers that nobody counts.
_USABLE = 0.95


def _in_use() -> tuple[int, int]:
    """Bytes of address space, and resident ones that no file backs. 0 where nothing says."""
    try:
        mapped, resident, of_files = map(int, Path("/proc/self/statm").read_text().split()[:3])
    except OSError:
        return 0, 0
    page = os.sysconf("SC_PAGE_SIZE")
    return mapped * page, (resident - of_files) * page


def free_memory() -> float:
    """What is left of the machine's memory, the container's or `ulimit -v`, whichever is least."""
    mapped, resident = _in_use()
    texts = [text for name in _CGROUP_LIMITS for text in cgroup_texts(name)]
    limits = [(int(text), resident) for text in texts if text.isdecimal()]
    with contextlib.suppress(AttributeError, ValueError, OSError, ImportError):
        limits.append((os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), resident))
        import resource

        limits.append((resource.getrlimit(resource.RLIMIT_AS)[0], mapped))
    free = (max(_USABLE * limit - used, 0) for limit, used in limits if limit > 0)
    return min(free, default=math.inf)


def require_memory(size: float, what: str, mend: str) -> None:
    """Call it before taking `size` more bytes for `what`, which is a plural."""
    if size > (free := free_memory()):
        raise DataError(
            f"{what} do not fit in memory: they need {size / 1e9:,.2f} GB, and "
            f"{free / 1e9:,.2f} GB are free. {mend}"
        )
