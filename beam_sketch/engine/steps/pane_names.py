"""Names each pane of a stream, so that it meets no folder of an earlier job.

Every job counts a window's panes from 0. So the n-th job that writes to a window is its run n, and
from run 2 on the names say so.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate

from beam_sketch.engine import windows
from beam_sketch.engine.steps.panes import may_lose_state
from beam_sketch.files import filesystem
from beam_sketch.store.sketch_folder import StagedPart

_RUN_AND_PANE = re.compile(r"(?:run-(\d+)_)?pane-(\d+)")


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
        run: Any = beam.DoFn.StateParam(RUN),  # noqa: B008
    ) -> Iterator[StagedPart]:
        number = run.read() or _last_stored(keyed[1])[0] + 1
        run.write(number)
        yield in_run(keyed[1], number)


class NamePanes(beam.PTransform):
    """Staged parts → the same, each with a folder. With `overwrite`, every job is run 1."""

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
