"""A remote file that fetches little more than is read of it."""

from __future__ import annotations

import io
import os
from collections.abc import Callable

_LEAST_FETCH = 16 << 10
_MOST_AHEAD = 8 << 20
# A long run of reads in order fetches ahead by this share of its length, so at most that is wasted.
_AHEAD_SHARE = 1 / 16


class RangedFile(io.BufferedIOBase):
    """`fetch(start, end)` gives those bytes, and `release` is called on closing.

    Arrow, h5py and zipfile may report a failed read as a damaged file. So if a fetch has failed,
    that failure is what leaves the `with` block.
    """

    def __init__(
        self,
        fetch: Callable[[int, int], bytes],
        size: int,
        release: Callable[[], None] = lambda: None,
    ) -> None:
        self._fetch, self._size, self._release = fetch, size, release
        self._failure: OSError | None = None
        self._position = self._run_start = self._held_start = 0
        self._held = b""

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.close()
        if self._failure and isinstance(error, Exception | None):
            raise self._failure from None

    def close(self) -> None:
        if not self.closed:
            self._release()
        super().close()

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, self._size)[whence]
        if position < 0:
            raise OSError("seek before the start of the file")
        self._position = position
        return position

    def read(self, size: int | None = -1) -> bytes:
        start = self._position
        end = self._size if size is None or size < 0 else min(start + size, self._size)
        if end <= start:
            return b""
        self._hold(start, end)
        data = self._held[start - self._held_start : end - self._held_start]
        self._position += len(data)
        return data

    read1 = read

    def peek(self, size: int = 0) -> bytes:
        """Lets `readline` look ahead, where it would read a byte at a time."""
        if self._position >= self._size:
            return b""
        self._hold(self._position, self._position + 1)
        start = self._position - self._held_start
        return self._held[start : start + 1024]

    def _hold(self, start: int, end: int) -> None:
        held_end = self._held_start + len(self._held)
        if self._held_start <= start <= held_end:
            if end <= held_end:
                return
            kept, fetch_from = self._held[start - self._held_start :], held_end
        else:
            kept, fetch_from, self._run_start = b"", start, start
        ahead = min(int((start - self._run_start) * _AHEAD_SHARE), _MOST_AHEAD)
        fetch_to = min(max(end, fetch_from + max(ahead, _LEAST_FETCH)), self._size)
        try:
            self._held, self._held_start = kept + self._fetch(fetch_from, fetch_to), start
        except OSError as error:
            self._failure = error
            raise
