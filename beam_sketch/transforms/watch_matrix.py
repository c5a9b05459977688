"""A watched folder, as a stream of entries."""

from __future__ import annotations

import dataclasses
import os
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.utils.timestamp import Timestamp

from beam_sketch.components.model import Model, open_model
from beam_sketch.core.blocks import Block, Source
from beam_sketch.core.errors import DataError, OptionError
from beam_sketch.engine.bad_records import (
    BAD,
    BadRecord,
    HandlesBadRecords,
    as_bad_records,
    bad_record,
)
from beam_sketch.engine.composite import Composite
from beam_sketch.engine.file_rejects import blocks_and_rejects
from beam_sketch.engine.monitor import count
from beam_sketch.engine.streams.options import TOO_OLD, checked_seconds
from beam_sketch.engine.streams.watched_files import AwaitReceipts, FindFiles, leave_receipts
from beam_sketch.files import filesystem
from beam_sketch.files.filesystem import absolute
from beam_sketch.files.identity import InputFile, files_in
from beam_sketch.inputs.reading import Reading
from beam_sketch.inputs.single_file import SingleFile, plan_single_file
from beam_sketch.inputs.tables.read_options import ReadOptions

# A file that gives more is read twice: once to see that it is whole, and once for its entries.
_HELD_BYTES = 64 << 20
_BAD_RECORD_BYTES = 200

Path = str | os.PathLike[str]


@dataclass(frozen=True)
class FileEntries(Source):
    """Entries that are read already, so that their file may go. `origin` is as for a split."""

    block: Block
    origin: Reading | None

    @property
    def nbytes(self) -> int:
        return self.block.nbytes

    def blocks(self, rows_only: bool = False) -> Iterator[Block]:
        yield self.block


def read_whole_file(
    file: InputFile, options: ReadOptions, *, for_model: bool = False
) -> Iterator[FileEntries | BadRecord]:
    """A file that cannot be read to its end gives one bad record, and no entry.

    Raises:
        OSError: a store or a disk failed. That may pass, so the runner should try again.
    """
    held: list[FileEntries | BadRecord] = []
    size = 0
    try:
        planned = plan_single_file(file, options, for_model=for_model)
        for item in _items_of(planned):
            size += item.nbytes if isinstance(item, FileEntries) else _BAD_RECORD_BYTES
            if size <= _HELD_BYTES:
                held.append(item)
    except (DataError, OptionError, FileNotFoundError, PermissionError) as error:
        if filesystem.is_remote(file.path):
            # Raises if the store now refuses its folder too: then our credentials have expired.
            folder, _, name = file.path.rpartition("/")
            files_in(folder, name, most=1)
        yield BadRecord(file.path, 0, "", str(error))
        return
    yield from held if size <= _HELD_BYTES else _items_of(planned)


def _items_of(planned: SingleFile) -> Iterator[FileEntries | BadRecord]:
    for split in planned.splits:
        for item in blocks_and_rejects(split):
            if isinstance(item, BadRecord):
                yield item
            else:
                yield FileEntries(planned.with_own_ids(item), planned.origin)


def _read(
    file: InputFile,
    options: ReadOptions,
    for_model: bool,
    max_age: float | None,
    found: Timestamp = beam.DoFn.TimestampParam,
) -> Iterator[Any]:
    if max_age is not None and time.time() - float(found) > max_age:
        yield bad_record(file.path, 0, "", TOO_OLD)
        return
    count("files", 1)
    for item in read_whole_file(file, options, for_model=for_model):
        yield bad_record(*item) if isinstance(item, BadRecord) else item


def _fail(bad: BadRecord) -> None:
    place = f"{bad.source}, line {bad.line}" if bad.line else bad.source
    raise DataError(
        f"{place}: {bad.reason} To go on past such faults, set them aside with "
        "WatchMatrix(...).with_exception_handling()."
    )


def _options_of(model: Model | Path, given: dict[str, Any]) -> dict[str, Any]:
    """As the model's input was read. Samples with named rows need text ids for their columns."""
    model = model if isinstance(model, Model) else open_model(model)
    stored = model.info.get("input") or {}
    options = {**model.read_options, **given}
    is_text = [size is None for size in model.info["shape"]]
    # A UCI file has a vocabulary, but its documents have ids of their own.
    is_text[1] |= "name" in model.rows.column_names and "uci" not in stored.get("formats", ())
    kinds = ["text" if text else "integer" for text in is_text]
    return {"ids": ",".join(kinds[::-1] if options.get("transpose") else kinds), **options}


class WatchMatrix(HandlesBadRecords):
    """A watched folder → a stream of entries, for any other transform here to take.

    Entries bear the time at which their file was found. Each file is read once, so write it
    elsewhere and move it in. It needs a runner that streams: see `stream_options`.

    Args:
        pattern: a folder or a glob, on any Beam file system.
        poll: the seconds between two listings.
        output: the folder that the job writes, which is no input. Once a file's window is stored,
            the file gets a receipt there, and later jobs pass over it. `WriteSketch` and
            `WriteVectors` to that folder leave the receipts; after another sink, apply
            `WriteReceipts`. Without it, every job reads every file.
        read_again: read the files that have a receipt too.
        stop_file: once it exists, the folder is listed a last time and the stream ends.
        max_age: a file that has waited for more seconds since it was found is a bad record.
        model: a `Model`, or its folder, for which the entries are meant. Files are then read as
            its input was, and their named rows are left for `Project` to match.
        exclude: other paths that are no input, such as the folder of dead letters.
        **read_options: as for `ReadMatrix`. Ids are integers unless `ids` says otherwise.

    Examples:
        >>> import apache_beam as beam
        >>> import beam_sketch as bs
        >>> p = beam.Pipeline(options=bs.stream_options(["--runner=FlinkRunner"]))
        >>> watch = bs.WatchMatrix("inbox/*.csv", output="minutes")
        >>> entries, bad = p | watch.with_exception_handling()
        >>> minutes = entries | beam.WindowInto(beam.window.FixedWindows(60))
        >>> _ = minutes | bs.SketchMatrix("1e5", method="l1") | bs.WriteSketch("minutes")
        >>> _ = bad | bs.WriteDeadLetters("rejected")
    """

    def __init__(
        self,
        pattern: Path,
        *,
        poll: float = 10,
        output: Path | None = None,
        read_again: bool = False,
        stop_file: Path | None = None,
        max_age: float | None = None,
        model: Model | Path | None = None,
        exclude: Path | Sequence[Path | None] | None = None,
        **read_options: Any,
    ) -> None:
        super().__init__()
        if not isinstance(pattern, str | os.PathLike) or not os.fspath(pattern):
            raise OptionError(f"WatchMatrix needs one folder or glob, and got {pattern!r}.")
        if unknown := read_options.keys() - {one.name for one in dataclasses.fields(ReadOptions)}:
            raise OptionError(f"WatchMatrix has no option {min(unknown)!r}.")
        given = {name: value for name, value in read_options.items() if value is not None}
        options = {"ids": "integer", **given} if model is None else _options_of(model, given)
        self._options = ReadOptions(**options, exclude=exclude)  # type: ignore[arg-type]
        self._pattern, self._poll = os.fspath(pattern), checked_seconds("poll", poll)
        self._output = None if output is None else absolute(output)
        self._stop_file = None if stop_file is None else absolute(stop_file)
        self._max_age = None if max_age is None else checked_seconds("max_age", max_age)
        self._read_again, self._for_model = read_again, model is not None

    def expand(self, begin: beam.pvalue.PBegin) -> beam.PCollection:
        entries, bad = self.expand_with_bad_records(begin)
        if not self._options.skip_invalid:
            bad | "Fail" >> beam.Map(_fail)
        return entries

    def expand_with_bad_records(
        self, begin: beam.pvalue.PBegin
    ) -> tuple[beam.PCollection, beam.PCollection]:
        own = [absolute(path) for path in (self._output, *self._options.exclude) if path]
        receipts = None if self._read_again else self._output
        find = FindFiles(self._pattern, self._poll, own, receipts, self._stop_file)
        files, unreadable = begin | find
        if self._output is not None:
            files |= AwaitReceipts(self._output)
        read = beam.FlatMap(_read, self._options, self._for_model, self._max_age)
        items = files | "Read" >> read.with_output_types(Source).with_outputs(BAD, main="entries")
        bad = (unreadable, as_bad_records(items[BAD])) | "BadRecords" >> beam.Flatten()
        return items.entries, bad

    def display_data(self) -> dict[str, Any]:
        return {"pattern": self._pattern, "poll": self._poll, "output": self._output or ""}


class WriteReceipts(Composite):
    """The output of a sink → the path of each watched file whose window that sink has stored.

    It leaves the receipts for the `WatchMatrix` upstream, in its `output`. A job that is lost thus
    leaves its unstored files to the next. `WriteSketch` and `WriteVectors` need no such step.

    Examples:
        >>> import apache_beam as beam
        >>> import beam_sketch as bs
        >>> p = beam.Pipeline(options=bs.stream_options(["--runner=FlinkRunner"]))
        >>> entries = p | bs.WatchMatrix("inbox", output="progress")
        >>> minutes = entries | beam.WindowInto(beam.window.FixedWindows(60))
        >>> sent = minutes | bs.SketchMatrix(1000, method="l1") | "Send" >> beam.Map(print)
        >>> _ = sent | bs.WriteReceipts()
    """

    def expand(self, written: beam.PCollection) -> beam.PCollection:
        if not (receipts := leave_receipts(written)):
            raise OptionError(
                "WriteReceipts has no files to give receipts to. Apply it downstream of a "
                "WatchMatrix, and give that an output."
            )
        return receipts | beam.Flatten()
