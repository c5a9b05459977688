"""The options of a fit, checked, and the sizes that it can take."""

from __future__ import annotations

from dataclasses import dataclass

from beam_sketch.core.errors import OptionError, check_count, check_seed
from beam_sketch.core.memory import require_memory
from beam_sketch.core.normalizations import Normalization, check_normalization

DEFAULT_RANK = 20
DEFAULT_PASSES = 50
_MAX_PASSES = 1000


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


def require_room(size: int, rank: int, rows: int, columns: int) -> None:
    """For that many bytes of vectors, which have a number for each row."""
    mend = "Lower --rank, pick rows with --min-columns or --top-rows, or give it more memory."
    if columns < rows:
        mend += " If these rows are the observations, add --transpose."
    require_memory(size, f"{rank:,} components of {rows:,} rows and {columns:,} columns", mend)
