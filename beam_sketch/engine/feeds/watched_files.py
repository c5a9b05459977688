"""Finds each file of a watched folder once, over all the jobs that write one output."""

from __future__ import annotations

import contextlib
import hashlib
import json
import math
import time
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.io.restriction_trackers import OffsetRange, OffsetRestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.transforms import userstate
from apache_beam.utils.timestamp import Duration, Timestamp

from beam_sketch.core.errors import MissingFileError
from beam_sketch.engine.feeds.dead_letters import DEAD, dead_letter
from beam_sketch.engine.runners import runner_of
from beam_sketch.engine.steps.stable_input import StableParDo
from beam_sketch.files import filesystem
from beam_sketch.files.identity import InputFile
from beam_sketch.inputs.file_sets.patterns import TENX_LABELS, match_patterns

# In the output. Readers pass over a folder whose name starts with an underscore.
RECEIPTS = "_files-read"
_HURRIED_POLLS = 10
_CHANGED = (
    "it changed after it was found, and a name is read only once. Write a file elsewhere, and move "
    "it in under a new name."
)


def _files_there(pattern: str, own: list[str]) -> list[InputFile]:
    for _ in range(3):  # a file that goes while its folder is listed fails the listing
        with contextlib.suppress(MissingFileError):
            files = match_patterns([pattern], own).files
            return [file for file in files if not TENX_LABELS.search(file.path)]
    return []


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
        self.drains_by_polling, self._paused, self._hurried = False, -math.inf, 0

    def _is_drained(self) -> bool:
        """Flink tells a Python source nothing of a drain, but then stops waiting between polls."""
        is_early = time.monotonic() - self._paused < self._seconds / 2
        self._hurried = self._hurried + 1 if is_early else 0
        return self.drains_by_polling and self._hurried >= _HURRIED_POLLS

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
        for file in _files_there(self._pattern, self._own):
            yield beam.window.TimestampedValue((file.path, file), now)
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

    def process(
        self,
        keyed: tuple[str, Any],
        output: str | None,
        seen: Any = beam.DoFn.StateParam(SEEN),  # noqa: B008
    ) -> Iterator[Any]:
        path, file = keyed
        before, now = seen.read(), _receipt(file)
        if before == now:
            return
        seen.write(now)
        if before is None and output and filesystem.is_file(stored := _receipt_path(path, output)):
            before = filesystem.read_bytes(stored).decode()
        if before is None:
            yield file
        elif before != now:
            yield dead_letter(path, 0, b"", _CHANGED)


class WatchFiles(beam.PTransform):
    """Gives files, stamped with the time that they were found, and dead letters.

    Args:
        output: holds the receipts of earlier jobs, whose files are passed over, unless `again`.
        dead_letters: like `output`, no input even where the pattern covers it.
        stop_file: once it exists, the folder is listed a last time and the stream ends.
    """

    def __init__(
        self,
        pattern: str,
        seconds: float,
        *,
        output: str,
        dead_letters: str,
        stop_file: str | None = None,
        again: bool = False,
    ) -> None:
        super().__init__()
        own = [output, dead_letters, *filter(None, [stop_file])]
        self._poll = _PollFn(filesystem.absolute(pattern), seconds, stop_file, own)
        self._receipts = None if again else output

    def expand(self, begin: Any) -> tuple[beam.PCollection, beam.PCollection]:
        self._poll.drains_by_polling = runner_of(begin.pipeline).drains_by_polling
        poll = beam.ParDo(self._poll).with_output_types(tuple[str, Any])
        once = beam.ParDo(_OnceFn(), self._receipts).with_outputs(DEAD, main="files")
        found = begin | beam.Impulse() | "Poll" >> poll | "Once" >> once
        return found.files, found[DEAD]


def _one_receipt(path: str, receipts: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Flink also gives panes that are empty."""
    if path and (receipt := min(receipts, default="")):
        yield path, receipt


def _write_receipt(keyed: tuple[str, str], output: str) -> Iterator[str]:
    with filesystem.replacing(_receipt_path(keyed[0], output)) as file:
        file.write(keyed[1].encode())
    yield keyed[0]


class WriteReceipts(beam.PTransform):
    """(files, the output of `WriteSketch`), in the same windows → a receipt for each file.

    A receipt waits for its window's pane, so a job that is lost leaves its files to the next.
    """

    def __init__(self, output: str) -> None:
        super().__init__()
        self._output = output

    def expand(self, inputs: tuple[beam.PCollection, beam.PCollection]) -> beam.PCollection:
        files, panes = inputs
        pair = tuple[str, str]
        keyed = (
            files | "Files" >> beam.Map(lambda f: (f.path, _receipt(f))).with_output_types(pair),
            panes | "Panes" >> beam.Map(lambda _: ("", "")).with_output_types(pair),
        )
        write = StableParDo(_write_receipt, self._output)
        receipts = keyed | beam.Flatten() | beam.GroupByKey() | beam.FlatMapTuple(_one_receipt)
        return receipts | "Write" >> write
