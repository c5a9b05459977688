"""The records that a reader drops, as bad records with their text."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator
from dataclasses import replace

from beam_sketch.core.blocks import Block
from beam_sketch.engine.bad_records import record_text
from beam_sketch.files import filesystem, streams
from beam_sketch.files.identity import InputFile
from beam_sketch.inputs.tables.splits import Split
from beam_sketch.inputs.tables.validator import BadRecord, reporting_rejects

_LONGEST_RECORD = 1 << 16


def blocks_and_rejects(split: Split) -> Iterator[Block | BadRecord]:
    """Of a split with `skip_invalid`. The bad records are not counted yet."""
    rejects: list[tuple[str, str]] = []
    lines = _Lines(split.file)
    blocks = replace(split, alone=False).blocks()  # on this thread, which hears of rejects
    while True:
        with reporting_rejects(lambda place, cause: rejects.append((place, cause))):
            block = next(blocks, None)
        yield from (_bad_record(split, lines, *reject) for reject in rejects)
        rejects.clear()
        if block is None:
            return
        yield block


def _bad_record(split: Split, lines: _Lines, place: str, cause: str) -> BadRecord:
    paths = (file.path for file in split.files if place.startswith(file.path))
    path = max(paths, key=len, default=split.path)
    where = place.removeprefix(path).removeprefix(", ")
    if not (match := re.match(r"line (\d+)", where)):
        return BadRecord(path, 0, "", f"{where}: {cause}" if where else cause)
    return BadRecord(path, int(match[1]), record_text(lines[int(match[1])]), cause)


class _Lines:
    """A text file's lines by number, from 1. It is fast when they are asked for in order."""

    def __init__(self, file: InputFile) -> None:
        self._file, self._number, self._line = file, 0, b""
        self._lines = self._from_the_top()

    def __getitem__(self, number: int) -> bytes:
        if number < self._number:
            self._number, self._lines = 0, self._from_the_top()
        while self._number < number:
            self._number, self._line = self._number + 1, next(self._lines, b"")
        return self._line[:_LONGEST_RECORD]

    def _from_the_top(self) -> Iterator[bytes]:
        codec = streams.codec_of(filesystem.read_range(self._file.path, 0, 16))
        rest = b""
        with streams.open_content(self._file, codec) as content:
            for data in iter(functools.partial(content.read, 1 << 20), b""):
                *whole, rest = (rest + data).splitlines(keepends=True)
                yield from whole
        yield rest
