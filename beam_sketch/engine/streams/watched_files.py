"""Finds each file of a watched folder once, over all the jobs that write one output."""

from __future__ import annotations

import hashlib
import json
import math
import os
import re
import time
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.io.restriction_trackers import OffsetRange, OffsetRestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.transforms import userstate
from apache_beam.utils.timestamp import Duration, Timestamp

from beam_sketch.core.errors import OptionError
from beam_sketch.engine import windows
from beam_sketch.engine.bad_records import BAD, as_bad_records, bad_record
from beam_sketch.engine.runners import runner_of
from beam_sketch.engine.streams.stable_writes import StableParDo
from beam_sketch.files import filesystem
from beam_sketch.files.identity import InputFile
from beam_sketch.inputs.file_sets.label_files import set_labels_aside
from beam_sketch.inputs.file_sets.patterns import TENX_LABELS, match_what_can_be_read

# In the output. Readers pass over a folder whose name starts with an underscore.
RECEIPTS = "_files-read"
# So many polls in a row without their pause mean a drain.
_EARLY_POLLS = 10
# What copying tools, browsers and editors call a file until it is whole.
_UNFINISHED = re.compile(
    r"(\.(tmp|temp|part|partial|filepart|crdownload|download|inprogress|gstmp|swp)|~)$", re.I
)
_CHANGED = (
    "it changed after it was found, and a name is read only once. Write a file elsewhere, and move "
    "it in under a new name."
)


def list_watched(pattern: str, own: list[str]) -> dict[str, InputFile | str]:
    """For each path that may hold entries: its file, or why it cannot be read."""
    listing, faults = match_what_can_be_read(pattern, own)
    set_labels_aside(listing, only_tenx=False)
    found = {file.path: file for file in listing.files if not TENX_LABELS.search(file.path)}
    return {path: one for path, one in (faults | found).items() if not _UNFINISHED.search(path)}


class _Polls(beam.transforms.core.RestrictionProvider):
    def initial_restriction(self, _: Any) -> OffsetRange:
        return OffsetRange(0, 1 << 62)

    def create_tracker(self, restriction: OffsetRange) -> OffsetRestrictionTracker:
        return _PollTracker(restriction)

    def restriction_size(self, _: Any, restriction: OffsetRange) -> int:
        return 1

    def truncate(self, _: Any, restriction: OffsetRange) -> None:
        """A runner that drains a job polls no more."""


class _PollTracker(OffsetRestrictionTracker):
    def try_split(self, fraction_of_remainder: float) -> Any:
        """Only to pause: a second half would be a second watcher."""
        return None if fraction_of_remainder else super().try_split(0)


class _PollFn(beam.DoFn):
    """Beam's `MatchContinuously` cannot be told to end, and Flink cannot drain it."""

    def __init__(self, pattern: str, seconds: float, stop_file: str | None, own: list[str]) -> None:
        self._pattern, self._seconds, self._stop_file, self._own = pattern, seconds, stop_file, own
        self.drains_by_polling, self._paused, self._early_polls = False, -math.inf, 0

    def _is_drained(self) -> bool:
        """Flink tells a Python source nothing of a drain, but then stops waiting between polls."""
        is_early = time.monotonic() - self._paused < self._seconds / 2
        self._early_polls = self._early_polls + 1 if is_early else 0
        return self.drains_by_polling and self._early_polls >= _EARLY_POLLS

    @beam.DoFn.unbounded_per_element()
    def process(
        self,
        _: Any,
        tracker: Any = beam.DoFn.RestrictionParam(_Polls()),  # noqa: B008
        watermark: Any = beam.DoFn.WatermarkEstimatorParam(  # noqa: B008
            ManualWatermarkEstimator.default_provider()  # noqa: B008
        ),
    ) -> Iterator[Any]:
        polls = tracker.current_restriction()
        if not tracker.try_claim(polls.start):
            return
        # Asked first, so that the last poll finds every file that came before the stop file.
        is_last = self._stop_file is not None and filesystem.is_file(self._stop_file)
        is_last |= self._is_drained()
        now = Timestamp.of(time.time())
        now = max(now, watermark.current_watermark() or now)  # workers' clocks differ
        for keyed in list_watched(self._pattern, self._own).items():
            yield beam.window.TimestampedValue(keyed, now)
        watermark.set_watermark(now)
        if is_last:
            tracker.try_claim(polls.stop)
        else:
            self._paused = time.monotonic()
            tracker.defer_remainder(Duration(self._seconds))


def _receipt_path(path: str, output: str) -> str:
    name = hashlib.sha256(json.dumps(path).encode()).hexdigest()[:32]
    return filesystem.join(output, RECEIPTS, name)


def _receipt(file: InputFile) -> str:
    return json.dumps({"path": file.path, "state": file.state()}) + "\n"


class _OnceFn(beam.DoFn):
    """`output` is None where earlier jobs do not count."""

    SEEN = userstate.ReadModifyWriteStateSpec("seen", beam.coders.StrUtf8Coder())
    FAULT = userstate.ReadModifyWriteStateSpec("fault", beam.coders.BooleanCoder())

    def process(
        self,
        keyed: tuple[str, Any],
        output: str | None,
        seen: userstate.ReadModifyWriteRuntimeState = beam.DoFn.StateParam(SEEN),  # noqa: B008
        is_reported: userstate.ReadModifyWriteRuntimeState = beam.DoFn.StateParam(FAULT),  # noqa: B008
    ) -> Iterator[Any]:
        path, file = keyed
        if isinstance(file, str):  # once it is mended, it is read as any new file
            if not is_reported.read():
                is_reported.write(True)
                yield bad_record(path, 0, "", file)
            return
        before, now = seen.read(), _receipt(file)
        if before == now:
            return
        seen.write(now)
        if before is None and output and filesystem.is_file(stored := _receipt_path(path, output)):
            before = filesystem.read_bytes(stored).decode()
        if before is None:
            yield file
        elif before != now:
            yield bad_record(path, 0, "", _CHANGED)


class FindFiles(beam.PTransform):
    """Gives files, stamped with the time that they were found, and bad records.

    Args:
        own: paths that are no input, even where the pattern covers them.
        receipts: the output whose receipts say which files to pass over.
        stop_file: once it exists, the folder is listed a last time and the stream ends.
    """

    def __init__(
        self,
        pattern: str,
        seconds: float,
        own: list[str],
        receipts: str | None,
        stop_file: str | None,
    ) -> None:
        super().__init__()
        own = [*own, stop_file] if stop_file else own
        self._poll = _PollFn(filesystem.absolute(pattern), seconds, stop_file, own)
        self._receipts = receipts

    def expand(self, begin: Any) -> Any:
        self._poll.drains_by_polling = runner_of(begin.pipeline).drains_by_polling
        poll = beam.ParDo(self._poll).with_input_types(bytes).with_output_types(tuple[str, Any])
        once = beam.ParDo(_OnceFn(), self._receipts).with_output_types(Any)
        found = begin | beam.Impulse() | "Poll" >> poll
        found |= "Once" >> once.with_outputs(BAD, main="files")
        return found.files, as_bad_records(found[BAD])


def _keyed_receipt(file: InputFile) -> tuple[str, str]:
    return file.path, _receipt(file)


def _no_receipt(_: Any) -> tuple[str, str]:
    """A sink's output is grouped with the files only for its watermark."""
    return "", ""


def _one_receipt(path: str, receipts: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Flink also gives panes that are empty."""
    if path and (receipt := min(receipts, default="")):
        yield path, receipt


def _write_receipt(keyed: tuple[str, str], output: str) -> Iterator[str]:
    with filesystem.replacing(_receipt_path(keyed[0], output)) as file:
        file.write(keyed[1].encode())
    yield keyed[0]


class StoreReceipts(beam.PTransform):
    """(files, the output of a sink), in the same windows → a receipt for each file.

    A receipt waits for its window's pane, so a job that is lost leaves its files to the next.
    """

    def __init__(self, output: str) -> None:
        super().__init__()
        self._output = output

    def expand(self, inputs: tuple[beam.PCollection, beam.PCollection]) -> beam.PCollection:
        files, panes = inputs
        pair = tuple[str, str]
        keyed = (
            files | "Files" >> beam.Map(_keyed_receipt).with_output_types(pair),
            panes | "Panes" >> beam.Map(_no_receipt).with_output_types(pair),
        )
        write = StableParDo(_write_receipt, self._output)
        receipts = keyed | beam.Flatten() | beam.GroupByKey() | beam.FlatMapTuple(_one_receipt)
        return receipts | "Write" >> write


class AwaitReceipts(beam.ParDo):
    """Files → the same. It marks them in the graph, for a sink further down to find."""

    def __init__(self, output: str) -> None:
        super().__init__(beam.transforms.core.CallableWrapperDoFn(_same))
        self.output = output


def _same(file: Any) -> Iterator[Any]:
    yield file


def watched_outputs(results: beam.PCollection) -> dict[beam.PCollection, str]:
    """The watched files that these results come from, each with the output for its receipts."""
    marks = ((one, one.producer.transform) for one in windows.upstream(results))
    return {files: mark.output for files, mark in marks if isinstance(mark, AwaitReceipts)}


def leave_receipts(written: beam.PCollection, output: str | None = None) -> list[beam.PCollection]:
    """For the watched files behind a sink's output; with `output`, for those that await it."""
    stored: list[beam.PCollection] = []
    for files, folder in watched_outputs(written).items():
        if output is not None and os.path.normpath(folder) != os.path.normpath(output):
            continue
        if windows.is_global(written):
            raise OptionError(
                "a file gets its receipt when its window is stored, and the global window never "
                "ends. Assign windows, or leave out the output of WatchMatrix."
            )
        name, windowing = f"Receipts{len(stored) or ''}", written.windowing
        # Without its trigger, since an early pane need not hold a file's entries yet.
        window = beam.WindowInto(windowing.windowfn, allowed_lateness=windowing.allowed_lateness)
        pair = (
            files | f"{name}Files" >> window | f"{name}Last" >> windows.in_last_window(windowing),
            written | f"{name}Panes" >> window,
        )
        stored.append(pair | name >> StoreReceipts(folder))
    return stored
