"""Finds the files of a matrix and cuts them into splits."""

from __future__ import annotations

import dataclasses
import functools
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketch.core.blocks import Source
from beam_sketch.core.cores import THIS_PROCESS, thread_count
from beam_sketch.core.errors import OptionError
from beam_sketch.core.pass_progress import report_progress
from beam_sketch.engine.bad_records import BAD, HandlesBadRecords, as_bad_records
from beam_sketch.engine.intake import checked_split
from beam_sketch.engine.monitor import count
from beam_sketch.engine.runners import has_one_worker
from beam_sketch.files.filesystem import absolute
from beam_sketch.inputs import split_planning
from beam_sketch.inputs.file_sets.listing import Listing
from beam_sketch.inputs.file_sets.selection import list_input
from beam_sketch.inputs.tables.read_options import (
    Combine,
    DecimalMark,
    Format,
    Ids,
    Quoting,
    ReadOptions,
)
from beam_sketch.inputs.tables.splits import Split
from beam_sketch.passes.threads import Tasks, is_worth_a_thread

Path = str | os.PathLike[str]
# The key under which what was left out travels past the files, to be told with the reading.
_LISTING = -1


# Each step keys its output for the next: a Reshuffle would add three steps to build and start.
def _find_files(_: bytes, patterns: list[str], options: ReadOptions) -> Iterator[tuple[int, Any]]:
    listing = list_input(patterns, options)
    count("files", len(listing.files))
    yield from enumerate(split_planning.batches_of(listing.files))
    yield _LISTING, dataclasses.replace(listing, files=[])


def _split(keyed: tuple[int, Iterable[Any]], options: ReadOptions) -> Iterator[tuple[int, Any]]:
    for item in keyed[1]:
        if isinstance(item, Listing):
            yield _LISTING, item
        else:
            yield from enumerate(split_planning.split_files(item, options), start=keyed[0] << 24)


class _SurveySplitsFn(beam.DoFn):
    def __init__(self) -> None:
        self._launcher = THIS_PROCESS

    def start_bundle(self) -> None:
        self._tasks: Tasks[Split] = Tasks(thread_count(self._launcher))

    def process(self, keyed: tuple[int, Iterable[Any]]) -> Iterator[tuple[int, Any]]:
        for split in keyed[1]:
            if keyed[0] == _LISTING:
                yield 0, split
                continue
            survey = functools.partial(split_planning.survey, split, self._tasks.abandoned)
            for surveyed in self._tasks.start(survey, is_worth_a_thread(split)):
                yield 0, surveyed

    def finish_bundle(self) -> Iterator[WindowedValue]:
        for surveyed in self._tasks.finish():
            yield beam.window.GlobalWindows.windowed_value_at_end_of_window((0, surveyed))


def _settle(_: int, gathered: Iterable[Split | Listing]) -> Iterator[tuple[int, Any]]:
    items = list(gathered)
    (listing,) = (item for item in items if isinstance(item, Listing))
    settled = split_planning.settle((item for item in items if isinstance(item, Split)), listing)
    count("splits", len(settled))
    size = sum(split.size for split in settled)
    count("input_bytes", size)
    report_progress("planning", size=size)
    yield from enumerate(settled)


def _unkeyed(_: int, splits: Iterable[Split]) -> Iterable[Source]:
    return splits


@beam.typehints.with_output_types(Source)
class ReadMatrix(HandlesBadRecords):
    """Files → small *splits* that load their own blocks, for any other transform here to take.

    Files are listed and opened on workers, so the graph's size does not follow their number.

    After `with_exception_handling()` it gives `(splits, bad)`, with a `BadRecord` for each record
    that `skip_invalid` would drop. That costs one more reading of the files.

    Args:
        pattern: a file, folder or glob on any Beam file system, or a list of them.
        format: the format, where content and name do not tell it.
        columns: the names or positions of the row, column and value columns of a table.
        transpose: swap rows and columns. Rows should be attributes, and columns observations.
        skip_invalid: drop and count bad records, instead of failing on the first.
        ids: "integer" or "text", or one for rows and one for columns, as in "text,integer".
        header, delimiter, decimal, encoding, quoting, skip_lines, symmetric: of a text file,
            where they cannot be told from it.
        combine: how several matrices make one: "add", "columns" (side by side) or "rows".
        layer: of an HDF5 file: an AnnData layer, "X" or "raw", or a Cell Ranger genome.
        feature_type: read only the features of this type, such as "Gene Expression".
        all_files: also read what is left out as a copy, an old version or a sketch of the input.
        exclude: what the job itself writes. A folder or a wildcard does not lead into it.

    Examples:
        >>> import pathlib
        >>> import apache_beam as beam
        >>> import beam_sketch as bs
        >>> _ = pathlib.Path("plays.csv").write_text("song,user,plays\\nHelp,ann,3\\n")
        >>> with beam.Pipeline("FnApiRunner") as p:
        ...     _ = p | bs.ReadMatrix("plays.csv") | bs.ToEntries() | beam.Map(print)
        Row(row='Help', col='ann', value=3.0)
    """

    def __init__(
        self,
        pattern: Path | Sequence[Path],
        *,
        format: Format | None = None,
        columns: str | Sequence[str] | None = None,
        transpose: bool | None = None,
        skip_invalid: bool = False,
        ids: Ids | None = None,
        header: bool | None = None,
        delimiter: str | None = None,
        decimal: DecimalMark | None = None,
        encoding: str | None = None,
        quoting: Quoting | None = None,
        skip_lines: int | None = None,
        symmetric: bool | None = None,
        combine: Combine | None = None,
        layer: str | None = None,
        feature_type: str | None = None,
        all_files: bool = False,
        exclude: Path | Sequence[Path | None] | None = None,
    ) -> None:
        super().__init__()
        patterns = [pattern] if isinstance(pattern, str | os.PathLike) else list(pattern)
        self._patterns = [os.fspath(pattern) for pattern in patterns]
        if not self._patterns or not all(self._patterns):
            raise OptionError("ReadMatrix needs a file, a folder or a glob, and got an empty one.")
        self._options = ReadOptions(
            format=format,
            columns=columns,  # type: ignore[arg-type]
            transpose=transpose,
            skip_invalid=skip_invalid,
            ids=ids,
            header=header,
            delimiter=delimiter,
            decimal=decimal,
            encoding=encoding,
            quoting=quoting,
            skip_lines=skip_lines,
            symmetric=symmetric,
            combine=combine,
            layer=layer,
            feature_type=feature_type,
            all_files=all_files,
            exclude=exclude,  # type: ignore[arg-type]
        )

    def expand(self, begin: beam.pvalue.PBegin) -> beam.PCollection:
        return self._splits(begin, self._options)

    def expand_with_bad_records(
        self, begin: beam.pvalue.PBegin
    ) -> tuple[beam.PCollection, beam.PCollection]:
        splits = self._splits(begin, dataclasses.replace(self._options, skip_invalid=True))
        check = beam.FlatMap(checked_split, even_if_skipping=True)
        checked = splits | "Check" >> check.with_outputs(BAD, main="splits")
        checked.splits.element_type = Source
        return checked.splits, as_bad_records(checked[BAD])

    def _splits(self, begin: beam.pvalue.PBegin, options: ReadOptions) -> beam.PCollection:
        patterns = list(map(absolute, self._patterns))
        options = dataclasses.replace(options, exclude=tuple(map(absolute, options.exclude)))
        splits = (
            begin
            | beam.Impulse()
            | "FindFiles" >> beam.FlatMap(_find_files, patterns, options)
            | "SpreadFiles" >> beam.GroupByKey()
            | "Split" >> beam.FlatMap(_split, options)
            | "SpreadSurveys" >> beam.GroupByKey()
            | "Survey" >> beam.ParDo(_SurveySplitsFn())
            | "Gather" >> beam.GroupByKey()
            | "Settle" >> beam.FlatMapTuple(_settle)
        )
        if has_one_worker(splits.pipeline):
            splits |= "SpreadSplits" >> beam.GroupByKey()
            return splits | "Splits" >> beam.FlatMapTuple(_unkeyed).with_output_types(Source)
        # Flink deals a reshuffle out in turn. By key, one worker would get more.
        splits |= "SpreadSplits" >> beam.Reshuffle()
        return splits | "Splits" >> beam.Values().with_output_types(Source)

    def display_data(self) -> dict[str, Any]:
        options = dataclasses.asdict(self._options)
        shown = {name: str(value) for name, value in options.items() if value not in (None, ())}
        more = f" and {len(self._patterns) - 3} more" if len(self._patterns) > 3 else ""
        return {"pattern": ", ".join(self._patterns[:3]) + more, **shown}
