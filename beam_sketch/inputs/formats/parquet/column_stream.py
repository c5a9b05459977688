"""One column of a row group, in batches of any length, by our page reader or else by Arrow's."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_sketch.core.buffers import from_numpy
from beam_sketch.core.labels import Labels
from beam_sketch.inputs.formats.parquet.footers import Chunk, Leaf
from beam_sketch.inputs.formats.parquet.pages import UnusualPagesError, read_pages
from beam_sketch.inputs.formats.parquet.row_groups import TEXT_BATCH_BYTES, OpenFile
from beam_sketch.inputs.tables import splits

Piece = NDArray | Labels | pa.Array

_NO_BYTES = np.frombuffer(b"", np.uint8)
# Enough for the next page's header, which spares a local file half of its reads.
_LOCAL_AHEAD = 1 << 10
_REMOTE_AHEAD = 1 << 20


class ColumnStream:
    """`gather` tells how many records the next batch may have, and `take` gives them."""

    def __init__(self, file: OpenFile, group: int, chunk: Chunk, leaf: Leaf) -> None:
        self._pieces = _pieces(file, group, chunk, leaf)
        self._held: list[Piece] = []

    def gather(self, most: int) -> int:
        """Fewer than `most` where labels are long, the encoding changes or the column ends."""
        held, records, size, at = self._held, 0, 0, 0
        while records < most and size < TEXT_BATCH_BYTES:
            if at == len(held):
                if (piece := next(self._pieces, None)) is None:
                    break
                held.append(piece)
            if at and not _continues(held[0], held[at]):
                break
            records, size, at = records + len(held[at]), size + _text_bytes(held[at]), at + 1
        return min(records, most)

    def take(self, records: int) -> Labels | pa.Array:
        taken = []
        while records:
            if len(piece := self._held.pop(0)) > records:
                self._held.insert(0, piece[records:])
                piece = piece[:records]
            taken.append(piece)
            records -= len(piece)
        return _joined(taken)


def _pieces(file: OpenFile, group: int, chunk: Chunk, leaf: Leaf) -> Iterator[Piece]:
    done = 0
    try:
        for piece in read_pages(_Window(file, chunk).fetch, chunk, leaf):
            done += len(piece)
            yield piece
    except UnusualPagesError:
        for batch, before in file.batches(group, [leaf.name], splits.BATCH_ENTRIES):
            if before + len(batch) > done:
                yield batch.column(leaf.name)[max(done - before, 0) :]


class _Window:
    """The bytes of a chunk that were fetched last."""

    def __init__(self, file: OpenFile, chunk: Chunk) -> None:
        self._file, self._stop = file, chunk.stop
        self._start, self._held = 0, _NO_BYTES if file.content is None else file.content

    def fetch(self, start: int, end: int) -> NDArray[np.uint8]:
        end, held_end = min(end, self._stop), self._start + len(self._held)
        if end > held_end:
            ahead = _REMOTE_AHEAD if self._file.is_remote else _LOCAL_AHEAD
            kept = self._held[start - self._start :] if held_end - start > _LOCAL_AHEAD else b""
            more = self._file.read(start + len(kept), min(end + ahead, self._stop))
            self._start, self._held = start, np.frombuffer(bytes(kept) + more, np.uint8)
        return self._held[start - self._start : end - self._start]


def _continues(first: Piece, later: Piece) -> bool:
    """Whether two pieces can be joined without spelling out a dictionary."""
    if isinstance(first, Labels) and isinstance(later, Labels):
        return first.words is later.words or first.codes is later.codes is None
    return isinstance(first, np.ndarray) and isinstance(later, np.ndarray)


def _text_bytes(piece: Piece) -> int:
    return piece.nbytes if isinstance(piece, Labels) and piece.codes is None else 0


def _joined(pieces: list) -> Labels | pa.Array:
    first = pieces[0]
    if isinstance(first, np.ndarray):
        return from_numpy(np.concatenate(pieces))
    if len(pieces) == 1:
        return first
    if first.codes is None:
        return Labels(pa.concat_arrays([piece.words for piece in pieces]))
    return first.with_codes(np.concatenate([piece.codes for piece in pieces]))
