"""What happens to a bad record: an error that names it, or a count."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.blocks import Block
from beam_sketch.core.errors import DataError

_rejects: ContextVar[Callable[[str, str], None] | None] = ContextVar("rejects", default=None)


class BadRecord(NamedTuple):
    """A record that could not be used, as a Beam row.

    Attributes:
        source: its file or message, or the kind of element that held it, such as "a frame".
        line: its line there, from 1, or 0 where it has none.
        record: the record as text. Bytes that are not UTF-8 are given as a Python literal.
        reason: what is wrong with it.
    """

    source: str
    line: int
    record: str
    reason: str

    @classmethod
    def of_element(cls, element: object, reason: str) -> BadRecord:
        """For a record that is an element of its own."""
        return cls("an element", 0, repr(element), reason)


@contextlib.contextmanager
def reporting_rejects(report: Callable[[str, str], None]) -> Iterator[None]:
    """Within it, `report(place, cause)` hears of each record that this thread drops."""
    token = _rejects.set(report)
    try:
        yield
    finally:
        _rejects.reset(token)


def are_rejects_heard() -> bool:
    return _rejects.get() is not None


class RecordValidator:
    """Collects the faults in one batch of records, so that the earliest is the one reported.

    Args:
        place: names the file and the line or row group of the record at an index.
        skip_invalid: drop bad records. None where the user has no such option.
    """

    def __init__(self, place: Callable[[int], str], skip_invalid: bool | None) -> None:
        self.place, self.skip_invalid = place, skip_invalid
        self._faults: list[tuple[NDArray[np.bool_], Callable[[int], str]]] = []
        self._advises = skip_invalid is not None

    def reject(
        self, bad: NDArray[np.bool_], cause: Callable[[int], str], *, stray: bool = True
    ) -> None:
        """Marks records as bad. `cause` gives whole sentences about the one at an index.

        Dropping is advised for `stray` faults alone. Others suggest that the file is read the
        wrong way, and so does a fault in every record.
        """
        if bad.any():
            self._faults.append((bad, cause))
            self._advises &= stray and not (len(bad) > 1 and bad.all())

    def narrowed(self, indices: NDArray[np.intp]) -> RecordValidator:
        """A validator for the records at these indices, which must include every bad one."""
        self.check()
        narrow = RecordValidator(lambda at: self.place(indices[at]), self.skip_invalid)
        for bad, cause in self._faults:
            narrow.reject(bad[indices], lambda at, cause=cause: cause(indices[at]))  # type: ignore[misc]
        return narrow

    def check(self) -> None:
        """Raises the earliest fault, unless bad records are to be dropped."""
        if self._faults and not self.skip_invalid:
            bad, cause = min(self._faults, key=lambda fault: int(fault[0].argmax()))
            index = int(bad.argmax())
            mend = " --skip-invalid drops such records." if self._advises else ""
            raise DataError(f"{self.place(index)}: {cause(index)}{mend}")

    def dropped(self) -> NDArray[np.bool_] | None:
        """Which records are bad, if any is and they are to be dropped."""
        self.check()
        if not self._faults:
            return None
        dropped = np.logical_or.reduce([bad for bad, _ in self._faults])
        if report := _rejects.get():
            for at in np.flatnonzero(dropped).tolist():
                report(self.place(at), self.cause(at))
        return dropped

    def cause(self, at: int) -> str:
        """The first fault of a bad record."""
        return next(cause for bad, cause in self._faults if bad[at])(at)

    def passed(self, block: Block) -> Block:
        """The block, whose entries are the records of the batch, without the bad ones."""
        if (dropped := self.dropped()) is None:
            return block
        kept = block.take(~dropped)
        kept.skipped = len(block) - len(kept)
        return kept


def shown(cell: object) -> str:
    """A cell or a line, short enough for a message."""
    if isinstance(cell, str):
        return repr(cell if len(cell) <= 60 else cell[:57] + "...")
    return str(cell)
