"""What crosses a shuffle: how much, and in how large elements."""

import apache_beam as beam
import numpy as np
import pytest

import beam_sketch as bs
from beam_sketch.engine import gather
from beam_sketch.engine.fold import FoldFn
from beam_sketch.engine.runners import RUNNERS
from beam_sketch.sketching import plan
from tests.support import as_table, collect, counters, entries_of, new_pipeline, random_matrix

# A sixteenth is too large to be joined with the next.
A = random_matrix(100, 7000, 0.8)
SAMPLES = 16_000


def in_sixteen(matrix):
    table = as_table(matrix)
    return [table.take(rows) for rows in np.array_split(np.arange(len(table)), 16)]


@pytest.fixture
def a_bundle_for_each_element(monkeypatch):
    fold = FoldFn.fold

    def fold_one(step, *arguments):
        yield from fold(step, *arguments)
        yield from step.finish_bundle()

    monkeypatch.setattr(FoldFn, "fold", fold_one)


@pytest.mark.parametrize(
    ("options", "ones", "shard_samples"),
    [
        ({"method": "l1"}, False, SAMPLES),
        ({"method": "l2", "replace": False}, False, SAMPLES),
        ({"method": "l1", "replace": False}, False, SAMPLES // 2),
        ({"method": "top"}, False, SAMPLES),
        ({"method": "top"}, True, SAMPLES),
    ],
)
@pytest.mark.usefixtures("a_bundle_for_each_element")
def test_one_pass_shuffles_about_one_sample(options, ones, shard_samples, tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "SHARD_SAMPLES", shard_samples)
    matrix = A.copy()
    matrix.data = np.ones(A.nnz) if ones else A.data
    pipeline = new_pipeline()
    sketch = bs.SketchMatrix(SAMPLES, seed=3, **options)
    pipeline | beam.Create(in_sixteen(matrix)) | sketch | bs.WriteSketch(tmp_path)
    counted = counters(pipeline.run())
    assert counted["candidates_drawn"] > 8 * SAMPLES
    assert counted["candidates_emitted"] < (1.15 if shard_samples == SAMPLES else 1.35) * SAMPLES
    expected = bs.sketch(matrix, SAMPLES, seed=3, **options)
    assert entries_of(bs.load(tmp_path)) == entries_of(expected)


def test_for_flink_no_large_value_is_grouped_whole(monkeypatch):
    """The step alone, as the local runner reads a side input before timers have filled it."""
    monkeypatch.setattr(gather, "runner_of", lambda _: RUNNERS["flink"])
    monkeypatch.setattr(gather, "_FLINK_RECORD_BYTES", 5000)
    sizes, assembled = [], gather.assembled

    def measured(pieces):
        pieces = list(pieces)
        sizes.extend(len(piece.data) for piece in pieces)
        return assembled(pieces)

    monkeypatch.setattr(gather, "assembled", measured)
    pairs = [(key % 2, bytes([key]) * 12_000) for key in range(6)]
    groups = dict(collect(lambda pipeline: pipeline | beam.Create(pairs) | gather.GroupLarge()))
    assert sorted((key, value) for key in groups for value in groups[key]) == sorted(pairs)
    assert max(sizes) == 5000 and len(sizes) == 6 * 3
