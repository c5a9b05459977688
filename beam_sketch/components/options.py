"""The options of a fit, checked, and the sizes that it can take."""

from __future__ import annotations

import contextlib
import os
from dataclasses import dataclass
from pathlib import Path

from beam_sketch.core.errors import DataError, OptionError, check_count, check_seed
from beam_sketch.core.normalizations import Normalization, check_normalization
from beam_sketch.passes.krylov import basis_room, block_width

DEFAULT_RANK = 20
DEFAULT_PASSES = 50
_MAX_PASSES = 1000
_CGROUP_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
# Blocks of vectors that a step holds besides the basis, and that each thread adds.
_STEP_BLOCKS, _THREAD_BLOCKS = 7, 2


@dataclass(frozen=True)
class FitOptions:
    """`passes` is the most Krylov passes to make."""

    rank: int
    center: bool
    normalize: Normalization | None
    passes: int
    seed: int | None

    @classmethod
    def checked(
        cls,
        rank: object,
        center: object = True,
        normalize: object = None,
        passes: object = None,
        seed: int | None = None,
    ) -> FitOptions:
        if center not in (True, False):
            raise OptionError(f"center must be True or False, not {center!r}.")
        most = DEFAULT_PASSES if passes is None else check_count("passes", passes)
        if most > _MAX_PASSES:
            raise OptionError(f"passes must be at most {_MAX_PASSES:,}, not {most:,}.")
        count, kind = check_count("rank", rank), check_normalization(normalize)
        return cls(count, bool(center), kind, most, check_seed(seed))


def memory_limit() -> float:
    """The bytes that this process can hope for."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError, ImportError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text("ascii")))
    return min(limit for limit in limits if limit > 0)


def require_room(rows: int, columns: int, rank: int, threads: int, holds_columns: bool) -> None:
    """Every worker holds vectors with a number for each row."""
    width, room = block_width(rows, rank), basis_room(rows, rank)
    vectors = room * 3 // 2 + width * (_STEP_BLOCKS + _THREAD_BLOCKS * threads)
    of_rows, of_columns = 8 * (rows * vectors + 4 * room**2), 12 * columns * rank * holds_columns
    if max(of_rows, of_columns) <= (limit := memory_limit()):
        return
    if of_rows <= limit:
        mend = "Give an output folder, which takes the columns' vectors as they come."
    elif columns < rows:
        mend = "Lower --rank or, if these rows are the observations, add --transpose."
    else:
        mend = "Lower --rank, drop rare rows, or take a machine with more memory."
    raise DataError(
        f"{rank:,} components of {rows:,} rows and {columns:,} columns do not fit in memory: they "
        f"need {max(of_rows, of_columns) / 1e9:,.1f} GB, and there are {limit / 1e9:,.1f}. {mend}"
    )
