"""How many threads our work may take."""

import contextlib
import functools
import math
import os
import threading
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from beam_sketch.core.errors import OptionError

THREADS_VARIABLE = "BEAM_SKETCH_THREADS"
# A step keeps this when it is built, to tell later whether it runs in the launcher's process.
THIS_PROCESS = uuid.uuid4().hex

_MEMBERSHIPS = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")

_lock = threading.Lock()
_holders = 0
_limits: Any = None


def thread_count(launcher: str | None = None) -> int:
    """A cluster gives each core a worker; the local engine has one, and we use the rest."""
    if setting := os.environ.get(THREADS_VARIABLE):
        if not setting.isdecimal() or int(setting) < 1:
            raise OptionError(f"{THREADS_VARIABLE} must be a whole number from 1, not {setting!r}.")
        return int(setting)
    if launcher not in (None, THIS_PROCESS):
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *_cpu_quotas()])


@functools.cache
def _cpu_quotas() -> list[int]:
    """The cores that a container may use, rounded up, under cgroups of version 2 or 1."""
    pairs = [tuple(text.split()) for text in cgroup_texts("cpu.max")]
    pairs += zip(cgroup_texts("cpu.cfs_quota_us"), cgroup_texts("cpu.cfs_period_us"), strict=False)
    return [math.ceil(int(quota) / int(period)) for quota, period in pairs if quota.isdecimal()]


def cgroup_texts(name: str) -> list[str]:
    """What the file, such as `memory.max`, says in this process's cgroup and in each above it."""
    texts, controller = [], name.partition(".")[0]
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and controller not in controllers.split(","):
                continue
            root, group = _CGROUPS / controller if controllers else _CGROUPS, Path(path.lstrip("/"))
            # A container may see its own group at the root, under the host's name for it.
            files = (root / folder / name for folder in (group, *group.parents))
            texts += [file.read_text().strip() for file in files if file.is_file()]
    return texts


@contextlib.contextmanager
def limited_blas() -> Iterator[None]:
    """Holds BLAS to one thread while ours run, since the two kinds would multiply.

    The setting is the process's, so the last thread to leave restores the caller's.
    It holds for the libraries that are loaded by then: import SciPy's first.
    """
    global _holders, _limits
    from threadpoolctl import threadpool_limits

    with _lock:
        if not _holders:
            _limits = threadpool_limits(1, user_api="blas")
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limits.restore_original_limits()
