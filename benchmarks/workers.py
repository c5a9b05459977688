"""The largest step of one worker, as the bundles grow in number: python -m benchmarks.workers

The local engine runs the graph that a cluster would get. A bundle has 10,000 entries, and runs and
panels are scaled down to match, so that the later passes have a source for each bundle too.
"""

import argparse
import contextlib
import functools
import inspect
import logging
import time
import warnings
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any
from unittest import mock

import apache_beam as beam
import numpy as np
import pyarrow as pa

import beam_sketch as bs
from beam_sketch.engine import beam_passes, gather
from beam_sketch.engine.coders import CompactCoder
from beam_sketch.engine.fold import FoldFn
from beam_sketch.engine.launch import CachedOptions
from beam_sketch.engine.steps import first_pass, merging, second_pass
from beam_sketch.files.scratch_folder import FileHandle
from beam_sketch.passes.columns import partitioning
from benchmarks.measure import print_table

ENTRIES, ROWS, SAMPLES = 10_000, 5_000, 50_000
JOBS: dict[str, Callable[[], beam.PTransform]] = {
    "pca": lambda: bs.FitComponents(20, passes=2, seed=1),
    "sketch": lambda: bs.SketchMatrix(SAMPLES, method="balanced", seed=1),
}
# Every step that follows a shuffle, and what it does.
STEPS = [
    (beam_passes, "_make_pass", "a task of a pass"),
    (beam_passes, "_add", "adding totals"),
    (beam_passes, "_advance", "advancing"),
    (gather, "_combined", "adding"),
    (first_pass, "_plan_pieces", "planning"),
    (second_pass, "_floor", "the floor"),
    (merging, "_cutoff", "the cutoff"),
]


def bundle(number: int) -> pa.Table:
    rng = np.random.default_rng(number)
    row = (ROWS * rng.random(ENTRIES) ** 2).astype(np.int64)
    col = number * 100 + rng.integers(100, size=ENTRIES)
    return pa.table({"row": row, "col": col, "value": rng.lognormal(size=ENTRIES)})


class Meter:
    """For each step, the most bytes that one call took from the shuffle and from scratch."""

    def __init__(self) -> None:
        self.largest: dict[str, tuple[int, float]] = {}
        self._read = 0

    def patches(self) -> Iterator[Any]:
        read = FileHandle.read

        def counted(handle: FileHandle, start: int, end: int) -> Any:
            self._read += end - start
            return read(handle, start, end)

        yield mock.patch.object(FileHandle, "read", counted)
        for module, function, name in STEPS:
            yield mock.patch.object(module, function, self._metered(module, function, name))

    def _metered(self, module: ModuleType, function: str, name: str) -> Callable[..., Any]:
        step = getattr(module, function)

        @functools.wraps(step)
        def metered(*arguments: Any, **keywords: Any) -> Any:
            first = arguments[0]  # a pair, its key, or the one element of a task
            values = first[1] if isinstance(first, tuple) else arguments[1]
            values = [first] if function == "_make_pass" else values
            self._read = sum(len(CompactCoder().encode(value)) for value in values)
            started, result = time.process_time(), step(*arguments, **keywords)
            result = list(result) if inspect.isgenerator(result) else result
            seconds = time.process_time() - started
            label = f"{name} {type(result[1]).__name__.lower()}s" if module is gather else name
            size, longest = self.largest.get(label, (0, 0.0))
            self.largest[label] = max(size, self._read), max(longest, seconds)
            return result

        return metered


def as_on_a_cluster() -> Iterator[Any]:
    fold = FoldFn.fold

    def fold_one(step: FoldFn, *arguments: Any) -> Iterator[Any]:
        yield from fold(step, *arguments)
        yield from step.finish_bundle()

    yield mock.patch.object(FoldFn, "fold", fold_one)
    yield mock.patch.dict("os.environ", BEAM_SKETCH_THREADS="1")
    yield mock.patch.multiple(partitioning, RUN_RECORDS=ENTRIES, PANEL_RECORDS=ENTRIES // 4)
    for module in (beam_passes, gather):
        yield mock.patch.object(module, "has_one_worker", lambda _: False)
    # The local engine would combine all these bundles before its shuffle, since they are its one.
    yield mock.patch.object(gather, "_sorts_whole_records", lambda _: True)
    yield mock.patch.object(gather.GroupLarge, "expand", lambda _, keyed: keyed | beam.GroupByKey())


def measure(job: str, bundles: int) -> dict[str, tuple[int, float]]:
    meter = Meter()
    with contextlib.ExitStack() as stack:
        for patch in (*as_on_a_cluster(), *meter.patches()):
            stack.enter_context(patch)
        with beam.Pipeline("FnApiRunner", CachedOptions([])) as pipeline:
            pipeline | beam.Create(range(bundles)) | beam.Map(bundle) | JOBS[job]()
    return meter.largest


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bundles", nargs="*", type=int, default=[10, 100, 1000])
    logging.disable(logging.WARNING)  # two passes do not settle
    warnings.simplefilter("ignore")
    counts, rows = parser.parse_args().bundles, []
    for job in JOBS:
        measure(job, counts[0])  # loads the kernels
        runs = [measure(job, bundles) for bundles in counts]
        for step in runs[-1]:
            cells = (f"{run[step][0] / 1e6:.2f} MB, {run[step][1]:.3f} s" for run in runs)
            rows.append([f"`{job}`", step, *cells])
    print_table(["job", "largest step", *(f"{bundles:,} bundles" for bundles in counts)], rows)
