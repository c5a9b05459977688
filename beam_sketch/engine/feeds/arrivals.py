"""Reads one file of a stream with the product's readers: its entries, and its dead letters."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from beam_sketch.core.blocks import Block
from beam_sketch.core.errors import DataError, OptionError
from beam_sketch.engine.feeds.dead_letters import dead_letter
from beam_sketch.files import filesystem, streams
from beam_sketch.files.identity import InputFile
from beam_sketch.inputs.split_planning import plan_file
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.inputs.tables.splits import Split
from beam_sketch.inputs.tables.validator import reporting_rejects

_HELD_BYTES = 64 << 20
_LONGEST_LETTER = 1 << 16
_NUMBERS_ITS_COLUMNS = (
    "its observations have no ids, and every file would number them from 0. Give {}, which names "
    "them FILE:NUMBER."
)


def read_arrival(file: InputFile, options: ReadOptions) -> Iterator[Any]:
    """Blocks and dead letters. A file that cannot be read to its end gives just one letter."""
    try:
        splits = plan_file(file, replace(options, skip_invalid=True))
        held: list[Any] | None = []
        size = 0
        for item in _read(file, splits):
            size += item.nbytes if isinstance(item, Block) else 200
            if held is not None:
                held.append(item)
                held = None if size > _HELD_BYTES else held
    except (DataError, OptionError, FileNotFoundError, PermissionError) as error:
        yield dead_letter(file.path, 0, b"", str(error))
        return
    lines = _Lines(file)
    for item in _read(file, splits) if held is None else held:
        yield item if isinstance(item, Block) else _letter(file, lines, *item)


def _read(file: InputFile, splits: list[Split]) -> Iterator[Block | tuple[str, str]]:
    """Blocks, and the place and the cause of each bad record."""
    rejects: list[tuple[str, str]] = []
    for split in splits:
        if split.observations and not split.text[1]:
            mend = f"--ids {'text' if split.text[0] else 'integer,text'}"
            raise DataError(f"{file.path}: {_NUMBERS_ITS_COLUMNS.format(mend)}")
        blocks = replace(split, alone=False).blocks()  # on this thread, which hears of rejects
        while True:
            with reporting_rejects(lambda place, cause: rejects.append((place, cause))):
                block = next(blocks, None)
            yield from rejects
            rejects.clear()
            if block is None:
                break
            yield _named_by_file(block, split) if split.observations else block


def _named_by_file(block: Block, split: Split) -> Block:
    block = block.transposed() if split.options.transpose else block
    _, first, codes = np.unique(block.col_key, return_index=True, return_inverse=True)
    names = np.array([f"{split.path}:{number}" for number in block.col[first].tolist()], object)
    block = Block(block.row, names[codes], block.value, shape=block.shape, skipped=block.skipped)
    return block.transposed() if split.options.transpose else block


def _letter(file: InputFile, lines: _Lines, place: str, cause: str) -> Any:
    where = place.removeprefix(file.path).removeprefix(", ")
    if match := re.match(r"line (\d+)", where):
        return dead_letter(file.path, int(match[1]), lines[int(match[1])], cause)
    return dead_letter(file.path, 0, b"", f"{where}: {cause}" if where else cause)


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
        return self._line[:_LONGEST_LETTER]

    def _from_the_top(self) -> Iterator[bytes]:
        codec = streams.codec_of(filesystem.read_range(self._file.path, 0, 16))
        rest = b""
        with streams.open_content(self._file, codec) as content:
            for data in iter(functools.partial(content.read, 1 << 20), b""):
                *whole, rest = (rest + data).splitlines(keepends=True)
                yield from whole
        yield rest
