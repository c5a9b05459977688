"""Text files as chunks of whole lines, in UTF-8 with line feeds, split by byte range."""

from __future__ import annotations

import codecs
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace
from threading import Event
from typing import Any, BinaryIO, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.blocks import Block
from beam_sketch.core.errors import DataError
from beam_sketch.core.kernels import kernel
from beam_sketch.files.identity import InputFile
from beam_sketch.files.streams import codec_of, open_content, open_raw, read_ahead
from beam_sketch.inputs.tables import splits
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.inputs.tables.spill import replayed
from beam_sketch.inputs.tables.splits import Split
from beam_sketch.inputs.tables.validator import shown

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
    """A line of a file's head: its number from 1, and the offset at which it ends."""

    text: str = ""
    number: int = 0
    stop: int = 0

    @property
    def is_marked(self) -> bool:
        return self.text.lstrip().startswith(("#", "%"))


class Chunk(NamedTuple):
    """Whole lines. `guessed` says that some of their bytes were not UTF-8."""

    data: bytes
    first_line: int
    lines: int
    guessed: bool = False

    def shown(self, line: int) -> str:
        at = line - self.first_line
        return shown(self.data.split(b"\n", at + 1)[at][:200].decode(errors="ignore").strip())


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


def _whole_lines(pieces: Iterator[bytes], place: Callable[[], str]) -> Iterator[bytes]:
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
            raise DataError(
                f"{place()}: the line is longer than {MAX_LINE_BYTES >> 20} MiB. "
                "Check that the file is text with line ends, or convert it to Parquet triplets."
            )
    if length:
        yield b"".join(held)


def _as_utf8(data: bytes) -> tuple[bytes, bool]:
    """The text, and whether some of it had to be taken for Windows-1252."""
    if data.isascii() if len(data) < 4096 else np.frombuffer(data, np.uint8).max() < 128:
        return data, False
    # Files that were joined with `cat` have byte-order marks in the middle.
    data = data.replace(codecs.BOM_UTF8, b"")
    try:
        data.decode()
    except UnicodeDecodeError:
        return data.decode(errors="surrogateescape").translate(_WINDOWS_1252).encode(), True
    return data, False


def _with_line_feeds(data: bytes) -> bytes:
    if not data.endswith(b"\n"):
        # DOS ends a file with Ctrl-Z.
        data = data.removesuffix(b"\x1a") + b"\n"
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def count_lines(data: bytes) -> int:
    return int(_line_feeds(np.frombuffer(data, np.uint8)))


@kernel
def _line_feeds(text: NDArray[np.uint8]) -> int:
    count = 0
    for start in range(0, len(text), 128):
        # A sum that fits a byte takes the widest vector instructions.
        few = np.uint8(0)
        for at in range(np.uint64(start), np.uint64(min(start + 128, len(text)))):
            few = np.uint8(few + (text[at] == 10))
        count += int(few)
    return count


def head_lines(file: InputFile, options: ReadOptions) -> Iterator[Line]:
    """The lines of a file one by one, for reading its header. Skipped ones come blank."""
    number = offset = 0
    pieces = _stream(file, *_storage(file, options), _HEAD_BYTES)
    for data in _whole_lines(pieces, lambda: f"{file.path}, line {number + 1}"):  # noqa: B023
        for raw in data.splitlines(keepends=True):
            number, offset = number + 1, offset + len(raw)
            if b"\0" in raw:
                raise DataError(
                    f"{file.path}, line {number}: this is binary data, in no format that "
                    "can be read. If it is text after all, name its encoding with --encoding."
                )
            text = _as_utf8(raw if number > (options.skip_lines or 0) else b"")[0]
            yield Line(text.decode().rstrip("\r\n\x1a"), number, offset)


@dataclass(frozen=True, kw_only=True)
class LineSplit(Split):
    """The lines that start at offsets from `start` up to `stop`. A format gives `parse`.

    Attributes:
        stop: None if this is all of the file after its header.
        first_line: the number of its first line in the file.
        lines: how many it has, once surveyed.
        failed: the survey of its byte range met a fault, or ended within quotes.
    """

    stop: int | None
    codec: str | None
    encoding: str | None
    first_line: int
    lines: int = 0
    failed: bool = False

    def top(self) -> Self:
        return replace(self, is_top=True)

    @classmethod
    def cover(cls, file: InputFile, options: ReadOptions, head: Line, **fields: Any) -> list[Split]:
        """Splits for a file whose records follow the line `head`."""
        if head.number < (options.skip_lines or 0):
            *_, head = Line(), *itertools.islice(head_lines(file, options), options.skip_lines)
        codec, encoding = _storage(file, options)
        fields.update(file=file, options=options, codec=codec, encoding=encoding)
        start, fields["first_line"] = head.stop, head.number + head.text.count("\n") + 1
        count = -((start - file.size) // splits.SPLIT_BYTES)
        if codec or encoding or count <= 1:
            return [cls(size=file.size, start=start, stop=None, **fields)]
        cuts = [start + (file.size - start) * step // count for step in range(count + 1)]
        return [
            cls(size=stop - (0 if begin == start else begin), start=begin, stop=stop, **fields)
            for begin, stop in itertools.pairwise(cuts)
        ]

    def chunks(self) -> Iterator[Chunk]:
        if self.stop is not None:
            pieces = _byte_range(self.file, self.start, self.stop)
        else:
            pieces = _stream(self.file, self.codec, self.encoding, CHUNK_BYTES, self.start)
            if self.codec and self.size > CHUNK_BYTES:
                pieces = read_ahead(pieces)
        line = self.first_line
        for raw in _whole_lines(pieces, lambda: f"{self.path}, line {line}"):  # noqa: B023
            data, guessed = _as_utf8(_with_line_feeds(raw))
            yield (chunk := Chunk(data, line, count_lines(data), guessed))
            line += chunk.lines
            if self.is_top:
                return

    def parse(self) -> Iterator[Block]:
        raise NotImplementedError

    @property
    def spill_key(self) -> tuple[Any, ...]:
        """All that the blocks of `parse` depend on."""
        return replace(self.file, index=0), self.start, self.stop, self.options, self.is_top

    def read(self, spare_axis: int | None) -> Iterator[Block]:
        for block in replayed(self.spill_key, self.size, self.parse, spare_axis):
            if self.observations:
                block.col = block.col + self.first_col
            yield block

    def scanned(self, chunks: Iterator[Chunk]) -> Self:
        """This split, with what the format needs to know about its chunks."""
        raise NotImplementedError

    def surveyed(self, abandoned: Event | None = None) -> Self:
        lines = 0

        def counted() -> Iterator[Chunk]:
            nonlocal lines
            for chunk in self.chunks():
                if abandoned and abandoned.is_set():
                    raise CancelledError
                lines += chunk.lines
                yield chunk

        try:
            return replace(self.scanned(counted()), lines=lines)
        except (DataError, CancelledError) as error:
            if self.stop is None and isinstance(error, DataError):
                raise
            return replace(self, failed=True)

    @classmethod
    def settle_file(cls, splits: Sequence[Self]) -> Sequence[Self]:
        first = splits[0]
        if any(split.failed for split in splits):
            # Only a scan from the start knows the number of a line, and what is within quotes.
            return [replace(first, stop=None, size=first.file.size, failed=False).surveyed()]
        lines = itertools.accumulate((split.lines for split in splits), initial=first.first_line)
        return [replace(one, first_line=line) for one, line in zip(splits, lines, strict=False)]
