"""Text files as chunks of whole lines, in UTF-8 with line feeds, split by byte range."""

from __future__ import annotations

import codecs
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from threading import Event
from typing import Any, BinaryIO, NamedTuple, Self

import numpy as np

from beam_sketch.core.errors import DataError
from beam_sketch.files.identity import InputFile
from beam_sketch.files.streams import codec_of, open_content, open_raw, read_ahead
from beam_sketch.tables import splits
from beam_sketch.tables.read_options import ReadOptions
from beam_sketch.tables.splits import Split

# With smaller chunks, threads wait on each other for the interpreter's lock.
CHUNK_BYTES = 1 << 21
MAX_LINE_BYTES = 64 << 20
_HEAD_BYTES = 1 << 14

_LINE_END = re.compile(rb"\r\n?|\n")
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What each byte that is not UTF-8 means in Windows-1252, keyed as `surrogateescape` gives it.
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


class Line(NamedTuple):
    """A line of a file's head: its number from 1, and the offset of its first byte."""

    text: str
    number: int
    start: int
    stop: int


class Chunk(NamedTuple):
    data: bytes
    first_line: int
    lines: int


class _LongLineError(Exception):
    pass


def _long_line(path: str, line: int) -> DataError:
    return DataError(
        f"{path}, line {line}: the line is longer than {MAX_LINE_BYTES >> 20} MiB. "
        "Check that the file is text with line ends, or convert it to Parquet triplets."
    )


def _storage(file: InputFile, options: ReadOptions) -> tuple[str | None, str | None]:
    """The compression, and the encoding if the text must be decoded from its start."""
    with open_raw(file) as raw:
        start = raw.read(16)
    if codec := codec_of(start):
        with open_content(file, codec) as content:
            start = content.read(16)
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return codec, encoding
    if start.startswith(codecs.BOM_UTF8) or options.encoding in ("utf-8", "utf-8-sig"):
        return codec, None
    if options.encoding in (None, "utf-16"):
        if re.match(rb"([^\0]\0){2}", start):
            return codec, "utf-16-le"
        if re.match(rb"(\0[^\0]){2}", start):
            return codec, "utf-16-be"
    return codec, options.encoding


def _stream(
    file: InputFile, codec: str | None, encoding: str | None, size: int, skip: int = 0
) -> Iterator[bytes]:
    """Pieces of the whole content, decompressed and transcoded, after `skip` bytes of that."""
    decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
    with open_content(file, codec) as content:
        while True:
            piece = raw = content.read(size)
            if decoder:
                try:
                    piece = decoder.decode(raw, final=not raw).encode()
                except UnicodeError as error:
                    raise DataError(
                        f"{file.path} is truncated, or is not {encoding} text ({error}). "
                        "Name its encoding with --encoding."
                    ) from None
            if len(piece) > skip:
                yield piece[skip:]
            skip = max(0, skip - len(piece))
            if not raw:
                return


def _line_start(raw: BinaryIO, offset: int, limit: int) -> int:
    """The first offset from `offset` on at which a line starts, or `limit` if that is less."""
    position = max(offset - 1, 0)
    while offset and position < limit:
        raw.seek(position)
        piece = raw.read(_HEAD_BYTES + 1)
        # The extra byte shows whether a line feed follows a carriage return.
        has_end = b"\n" in piece or b"\r" in piece
        if has_end and (end := _LINE_END.search(piece)) and end.start() < _HEAD_BYTES:
            return min(position + end.end(), limit)
        position += _HEAD_BYTES
    return limit if offset else 0


def _byte_range(file: InputFile, start: int, stop: int) -> Iterator[bytes]:
    """Pieces of the lines that start from `start` up to `stop`."""
    with open_raw(file) as raw:
        position = _line_start(raw, start, stop)
        if position == stop:
            return
        end = _line_start(raw, stop, min(file.size, stop + 2 * MAX_LINE_BYTES))
        raw.seek(position)
        while piece := raw.read(min(CHUNK_BYTES, end - position)):
            position += len(piece)
            yield piece


def _whole_lines(pieces: Iterator[bytes]) -> Iterator[bytes]:
    held: list[bytes] = []
    length = 0
    for piece in pieces:
        cut = piece.rfind(b"\n") + 1
        # A carriage return at the very end may be half of a line end.
        cut = piece.rfind(b"\r", cut, -1) + 1 or cut
        if cut:
            data = b"".join([*held, memoryview(piece)[:cut]])
            held, length = [], 0
            yield data
        held.append(piece[cut:])
        length += len(piece) - cut
        if length > MAX_LINE_BYTES:
            raise _LongLineError
    if length:
        yield b"".join(held)


def _as_utf8(data: bytes) -> bytes:
    if data.isascii():
        return data
    # Files that were joined with `cat` have byte-order marks in the middle.
    data = data.replace(codecs.BOM_UTF8, b"")
    try:
        data.decode()
    except UnicodeDecodeError:
        return data.decode(errors="surrogateescape").translate(_WINDOWS_1252).encode()
    return data


def _normalised(data: bytes) -> bytes:
    if not data.endswith(b"\n"):
        # DOS ends a file with Ctrl-Z.
        data = data.removesuffix(b"\x1a") + b"\n"
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return _as_utf8(data)


def count_lines(data: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))


def head_lines(file: InputFile, options: ReadOptions) -> Iterator[Line]:
    """The lines of a file one by one, for reading its header."""
    number = offset = 0
    try:
        for data in _whole_lines(_stream(file, *_storage(file, options), _HEAD_BYTES)):
            for raw in data.splitlines(keepends=True):
                number += 1
                if b"\0" in raw:
                    raise DataError(
                        f"{file.path}, line {number}: this is binary data, in no format that "
                        "can be read. If it is text after all, name its encoding with --encoding."
                    )
                text = _as_utf8(raw).decode().rstrip("\r\n\x1a")
                yield Line(text, number, offset, offset + len(raw))
                offset += len(raw)
    except _LongLineError:
        raise _long_line(file.path, number + 1) from None


@dataclass(frozen=True, kw_only=True)
class LineSplit(Split):
    """The lines that start at offsets from `start` up to `stop`.

    Attributes:
        stop: None if this is all of the file after its header.
        first_line: the number of its first line in the file.
        lines: how many it has, once surveyed.
        overlong: the survey stopped at a line that is too long, whose number it cannot know.
    """

    stop: int | None
    codec: str | None
    encoding: str | None
    first_line: int
    lines: int = 0
    overlong: bool = False

    @classmethod
    def cover(
        cls, file: InputFile, options: ReadOptions, start: int, first_line: int, **fields: Any
    ) -> list[Split]:
        """Splits for a file whose records begin at the offset `start`, on `first_line`."""
        codec, encoding = _storage(file, options)
        fields.update(codec=codec, encoding=encoding, first_line=first_line)
        count = -((start - file.size) // splits.SPLIT_BYTES)
        if codec or encoding or count <= 1:
            return [
                cls(file=file, options=options, size=file.size, start=start, stop=None, **fields)
            ]
        cuts = [start + (file.size - start) * step // count for step in range(count + 1)]
        return [
            cls(
                file=file,
                options=options,
                size=stop - (0 if begin == start else begin),
                start=begin,
                stop=stop,
                **fields,
            )
            for begin, stop in itertools.pairwise(cuts)
        ]

    def _chunks(self) -> Iterator[Chunk]:
        if self.stop is not None:
            pieces = _byte_range(self.file, self.start, self.stop)
        else:
            pieces = _stream(self.file, self.codec, self.encoding, CHUNK_BYTES, self.start)
            if self.codec and self.size > CHUNK_BYTES:
                pieces = read_ahead(pieces)
        line = self.first_line
        for data in map(_normalised, _whole_lines(pieces)):
            chunk = Chunk(data, line, count_lines(data))
            line += chunk.lines
            yield chunk

    def chunks(self) -> Iterator[Chunk]:
        line = self.first_line
        try:
            for chunk in self._chunks():
                line += chunk.lines
                yield chunk
        except _LongLineError:
            raise _long_line(self.path, line) from None

    def scanned(self, chunks: Iterator[Chunk]) -> Self:
        """This split, with what the format needs to know about its chunks."""
        raise NotImplementedError

    def surveyed(self, abandoned: Event | None = None) -> Self:
        if self.stop is None:
            is_abandoned = (abandoned or Event()).is_set
            return self.scanned(itertools.takewhile(lambda _: not is_abandoned(), self.chunks()))
        lines, overlong = 0, False

        def counted() -> Iterator[Chunk]:
            nonlocal lines, overlong
            try:
                for chunk in self._chunks():
                    lines += chunk.lines
                    yield chunk
            except _LongLineError:
                overlong = True

        scanned = self.scanned(counted())
        return replace(scanned, lines=lines, overlong=overlong)

    @classmethod
    def settle_file(cls, splits: Sequence[Self]) -> Sequence[Self]:
        numbered = []
        line = splits[0].first_line
        for split in splits:
            numbered.append(replace(split, first_line=line))
            line += split.lines
            if split.overlong:
                raise _long_line(split.path, line)
        return numbered
