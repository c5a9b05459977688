"""Stores sketches."""

from __future__ import annotations

import hashlib
import json
import numbers
import os
import re
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.transforms import trigger, userstate, window
from apache_beam.transforms.window import BoundedWindow
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import PaneInfo

from beam_sketch.core.errors import DataError, OptionError, OutputExistsError
from beam_sketch.core.sketch_part import SketchPart
from beam_sketch.engine import windows
from beam_sketch.engine.composite import Composite
from beam_sketch.engine.monitor import count, observe
from beam_sketch.engine.steps.panes import may_lose_state
from beam_sketch.engine.streams.stable_writes import StableParDo
from beam_sketch.engine.streams.watched_files import leave_receipts
from beam_sketch.files import filesystem
from beam_sketch.store.commit import check_destination
from beam_sketch.store.manifest import SKETCH
from beam_sketch.store.sketch_folder import (
    StagedPart,
    commit_parts,
    stage_pane,
    stage_part,
)

_RUN_AND_PANE = re.compile(r"(?:run-(\d+)_)?pane-(\d+)")

Placed = tuple[str, SketchPart]

# Lower case, since some file systems take A for a. A leading dot or underscore would hide it.
_PLAIN = re.compile(r"[a-z0-9][a-z0-9_-]{0,99}")
# The name of an integer key, of a device on Windows, or of something that readers pass over.
_TAKEN = re.compile(r"\d+|con|prn|aux|nul|(com|lpt)\d|readme|licen[cs]e")


def in_run(staged: StagedPart, run: int) -> StagedPart:
    """The part, in its own folder within the one that it was staged for."""
    described = staged.info["window"]
    if run > 1:
        name = described["name"].replace("_pane-", f"_run-{run:04d}_pane-")
        described = {**described, "run": run, "name": name}
    folder = filesystem.join(staged.folder, described["name"])
    return replace(staged, folder=folder, info={**staged.info, "window": described})


def _last_stored(staged: StagedPart) -> tuple[int, int]:
    """The run and the number of the window's last stored pane. Run 0 says that there is none."""
    window = staged.info["window"]["name"].rpartition("pane-")[0]
    names = filesystem.folders_from(filesystem.join(staged.folder, window))
    found = filter(None, map(_RUN_AND_PANE.fullmatch, names))
    return max(((int(match[1] or 1), int(match[2])) for match in found), default=(0, 0))


def _after_the_stored(staged: StagedPart) -> StagedPart:
    """Within a run the numbers rise, so one that does not starts the next run."""
    run, pane = _last_stored(staged)
    return in_run(staged, run if run and staged.info["window"]["pane"] > pane else run + 1)


class _KeepRunFn(beam.DoFn):
    """The stored panes may lag behind the job, and would then leave its run in doubt."""

    RUN = userstate.ReadModifyWriteStateSpec("run", beam.coders.VarIntCoder())

    def process(
        self,
        keyed: tuple[str, Any],
        run: userstate.ReadModifyWriteRuntimeState = beam.DoFn.StateParam(RUN),  # noqa: B008
    ) -> Iterator[StagedPart]:
        number = run.read() or _last_stored(keyed[1])[0] + 1
        run.write(number)
        yield in_run(keyed[1], number)


class _NamePanes(beam.PTransform):
    """Staged parts → the same, each with a folder that no earlier job has.

    Every job counts a window's panes from 0. So the n-th job that writes to a window is its run n,
    and from run 2 on the names say so. With `overwrite`, every job is run 1.
    """

    def __init__(self, overwrite: bool) -> None:
        super().__init__()
        self._overwrite = overwrite

    def expand(self, staged: beam.PCollection) -> beam.PCollection:
        if self._overwrite:
            return staged | "First" >> beam.Map(in_run, 1)
        # Discarding panes are simply added up. Of accumulating ones, each run's last counts.
        has_state = not staged.windowing.windowfn.is_merging() and not may_lose_state(staged)
        if not (has_state and windows.is_accumulating(staged)):
            return staged | "Next" >> beam.Map(_after_the_stored)
        key = beam.Map(lambda part: (part.folder, part)).with_output_types(tuple[str, Any])
        return staged | "Key" >> key | "KeepRun" >> beam.ParDo(_KeepRunFn())


def stored_key(key: Any) -> Any:
    """The key as JSON holds it, for the manifest. Keys that differ stay different."""
    if key is None or isinstance(key, bool | str):
        return key
    if isinstance(key, numbers.Integral):
        return int(key)
    if isinstance(key, float) and key - key == 0:
        return float(key)
    if isinstance(key, bytes):
        return {"hex": key.hex()}
    if isinstance(key, tuple | list):
        return list(map(stored_key, key))
    raise DataError(
        f"cannot name a folder for the key {key!r:.100}. Give text, bytes, a finite number, or a "
        "tuple of those."
    )


def key_folder(key: Any) -> str:
    """A plain name as it is; for any other key, what can be read of it, `~` and a hash."""
    stored = stored_key(key)
    if type(stored) is int and abs(stored) < 1 << 64:
        return str(stored)
    if isinstance(stored, str) and _PLAIN.fullmatch(stored) and not _TAKEN.fullmatch(stored):
        return stored
    text = key.decode(errors="replace") if isinstance(key, bytes) else str(stored)
    stem = "-".join(re.findall(r"[A-Za-z0-9]+", text))[:60] or "key"
    return f"{stem}~{hashlib.sha256(json.dumps(stored).encode()).hexdigest()[:24]}"


def _place(
    element: Any,
    path: str,
    accumulating: bool | None,
    window: BoundedWindow = beam.DoFn.WindowParam,
    pane: PaneInfo = beam.DoFn.PaneInfoParam,
) -> Placed:
    """The folder of its key, and the part with its key and window. `accumulating` is None where
    there are no windows.
    """
    if isinstance(element, SketchPart):
        part, facts = element, {}
    else:
        key, part = element
        path, facts = filesystem.join(path, key_folder(key)), {"key": stored_key(key)}
    # A CombineFn cannot see its window, so the parts of `ReservoirCombineFn` come without one.
    if accumulating is not None and part.info["window"] is None:
        facts["window"] = windows.describe_window(window, max(pane.index, 0), accumulating)
    return path, part.changed(info={**part.info, **facts})


def _stage(placed: Placed) -> tuple[str, StagedPart]:
    path, part = placed
    described = part.info["window"]
    folder = path if described is None else filesystem.join(path, described["name"])
    staged = stage_part(folder, part)
    count("bytes_written", staged.listing["bytes"])
    return folder, staged


def _commit(keyed: tuple[str, Iterable[StagedPart]], overwrite: bool) -> str:
    folder, staged = keyed
    commit_parts(staged, overwrite)
    count("sketches_written", 1)
    return folder


def _write_pane(placed: Placed, overwrite: bool) -> str:
    folder, staged = _stage(placed)
    return _commit((folder, [staged]), overwrite)


def _stage_pane(placed: Placed) -> StagedPart:
    staged = stage_pane(*placed)
    observe("pane_entries", staged.listing["entries"])
    observe("pane_bytes", staged.listing["bytes"])
    count("bytes_written", staged.listing["bytes"])
    return staged


def _commit_pane(staged: StagedPart, overwrite: bool) -> Iterator[str]:
    try:
        yield _commit((staged.folder, [staged]), overwrite)
    except OutputExistsError as error:
        if not SKETCH.is_in(staged.folder):
            raise
        raise OutputExistsError(
            f"{staged.folder} holds another pane of that name. Either two jobs write there at "
            "once: give each a folder. Or the job was restored from a checkpoint that another "
            "had gone on from: restore from the latest."
        ) from error


def _timed(folder: str, window_end: Timestamp = beam.DoFn.TimestampParam) -> str:
    if windows.is_real_time(window_end):
        observe("commit_delay_ms", 1000 * max(time.time() - float(window_end), 0))
    return folder


@beam.typehints.with_input_types(SketchPart | tuple[Any, Any])
@beam.typehints.with_output_types(str)
class WriteSketch(Composite):
    """Sketch parts, or `(key, part)` pairs → the path of each sketch folder, once it is whole.

    A key's sketch goes to a subfolder for the key, and a windowed one to a subfolder for its window
    and pane. On a stream, a job adds its panes to those that earlier jobs left.

    Args:
        path: a folder on any Beam file system.
        overwrite: replace a sketch that is there, or an earlier job's pane of the same name. The
            old one stays until the new one is whole, and files that are not a sketch's are never
            deleted.

    Examples:
        >>> import apache_beam as beam
        >>> import beam_sketch as bs
        >>> with beam.Pipeline("FnApiRunner") as p:
        ...     entries = p | beam.Create([(0, 0, 1.0), (1, 2, 9.0)])
        ...     _ = entries | bs.SketchMatrix(1, method="top") | bs.WriteSketch("largest")
        >>> bs.load("largest").to_arrow()["value"].to_pylist()
        [9.0]
    """

    def __init__(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        super().__init__()
        self._path, self._overwrite = os.fspath(path), bool(overwrite)
        if not self._path:
            raise OptionError("the output path is empty. Give a folder, such as out.")

    def expand(self, parts: beam.PCollection) -> beam.PCollection:
        is_settled = windows.is_settled(parts)
        is_single = is_settled and windows.is_global(parts)
        path = self._path
        if not filesystem.is_remote(path):
            # Building a graph makes no network call, so a remote folder is checked at the commit.
            if is_single:
                check_destination(path, SKETCH, self._overwrite)
            path = os.path.abspath(path)
        accumulating = None if is_single else windows.is_accumulating(parts)
        placed = parts | "Place" >> beam.Map(_place, path, accumulating).with_output_types(Placed)
        if windows.is_stream(parts):
            return self._write_stream(placed, path)
        if not is_settled:  # a pane's sketch is one part
            return placed | "Write" >> beam.Map(_write_pane, self._overwrite)
        whole = beam.WindowInto(window.GlobalWindows(), trigger=trigger.DefaultTrigger())
        staged = placed | "Stage" >> beam.Map(_stage) | whole | beam.GroupByKey()
        return staged | "Commit" >> beam.Map(_commit, self._overwrite)

    def _write_stream(self, placed: beam.PCollection, path: str) -> beam.PCollection:
        """A pane's bytes are stored at once, and become a sketch when the runner stands by them."""
        staged = placed | "Stage" >> beam.Map(_stage_pane) | "Name" >> _NamePanes(self._overwrite)
        written = staged | "Write" >> StableParDo(_commit_pane, self._overwrite)
        written |= "Time" >> beam.Map(_timed)
        leave_receipts(written, path)
        return written

    def display_data(self) -> dict[str, Any]:
        return {"path": self._path, "overwrite": self._overwrite}
