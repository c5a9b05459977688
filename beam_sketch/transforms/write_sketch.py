"""Stores sketches."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.transforms import trigger, window

from beam_sketch.core.errors import OptionError
from beam_sketch.engine import windows
from beam_sketch.engine.monitor import count
from beam_sketch.files import filesystem
from beam_sketch.sampling.sketch_part import SketchPart
from beam_sketch.store.sketch_folder import StagedPart, check_destination, commit, stage_part


def _with_window(
    part: SketchPart,
    accumulating: bool,
    window: Any = beam.DoFn.WindowParam,
    pane: Any = beam.DoFn.PaneInfoParam,
) -> SketchPart:
    """A CombineFn cannot see its window, so the parts of `ReservoirCombineFn` come without one."""
    if part.info["window"] is not None:
        return part
    described = windows.describe_window(window, max(pane.index, 0), accumulating)
    return replace(part, info={**part.info, "window": described})


def _stage(part: SketchPart, path: str) -> tuple[str, StagedPart]:
    described = part.info["window"]
    folder = path if described is None else filesystem.join(path, described["name"])
    staged = stage_part(folder, part)
    count("bytes_written", staged.listing["bytes"])
    return folder, staged


def _commit(keyed: tuple[str, Iterable[StagedPart]], overwrite: bool) -> str:
    folder, staged = keyed
    commit(staged, overwrite)
    count("sketches_written", 1)
    return folder


def _write_pane(part: SketchPart, path: str, overwrite: bool) -> str:
    folder, staged = _stage(part, path)
    return _commit((folder, [staged]), overwrite)


@beam.typehints.with_input_types(SketchPart)
@beam.typehints.with_output_types(str)
class WriteSketch(beam.PTransform):
    """Sketch parts → the path of each sketch folder, once it is whole.

    A windowed sketch goes to a subfolder for its window and pane.

    Args:
        path: a folder on any Beam file system.
        overwrite: replace a sketch that is there. The old one stays until the new one is whole,
            and files that are not a sketch's are never deleted.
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
                check_destination(path, self._overwrite)
            path = os.path.abspath(path)
        if not is_single:
            parts |= "NameWindow" >> beam.Map(_with_window, windows.is_accumulating(parts))
        if not is_settled:  # a pane's sketch is one part
            return parts | "Write" >> beam.Map(_write_pane, path, self._overwrite)
        whole = beam.WindowInto(window.GlobalWindows(), trigger=trigger.DefaultTrigger())
        staged = parts | "Stage" >> beam.Map(_stage, path) | whole | beam.GroupByKey()
        return staged | "Commit" >> beam.Map(_commit, self._overwrite)

    def display_data(self) -> dict[str, Any]:
        return {"path": self._path, "overwrite": self._overwrite}
