"""`MergeSketches` on a PCollection, against `merge` of the same sketches once they are stored."""

import apache_beam as beam
import pytest
from apache_beam.transforms import trigger
from apache_beam.transforms.window import (
    FixedWindows,
    GlobalWindows,
    SlidingWindows,
    TimestampedValue,
)

import beam_sketch as bs
from beam_sketch.sketching import plan
from tests.support import collect, entries_of, new_pipeline, random_matrix


def sketched_minutes(pipeline, **windowing):
    matrices = [TimestampedValue(random_matrix(seed=minute), 60 * minute) for minute in range(3)]
    minutes = "Minutes" >> beam.WindowInto(FixedWindows(60), **windowing)
    return pipeline | beam.Create(matrices) | minutes | bs.SketchMatrix(400, method="balanced")


@pytest.mark.parametrize("flags", [[], ["--streaming"]], ids=["batch", "stream"])
def test_minutes_roll_up_into_sliding_windows(flags, tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "SHARD_SAMPLES", 150)
    with new_pipeline(*flags) as p:
        parts = sketched_minutes(p)
        parts | "Store" >> bs.WriteSketch(tmp_path / "minutes")
        sums = (
            parts | beam.WindowInto(SlidingWindows(120, 60)) | bs.MergeSketches(samples=500, seed=3)
        )
        sums | bs.WriteSketch(tmp_path / "sums")

    minutes, sums = (sorted(tmp_path.glob(f"{name}/*")) for name in ("minutes", "sums"))
    assert len(sums) == 4 and sums[1].name.startswith("19700101T000000.000Z_19700101T000200.000Z")
    for last, path in enumerate(sums):
        found, expected = bs.load(path), bs.merge(minutes[max(last - 1, 0) : last + 1], 500, seed=3)
        assert entries_of(found) == entries_of(expected)
        assert found.info["merged"] == expected.info["merged"]
    with pytest.raises(bs.DataError, match=r"overlap|same sketch"):
        bs.merge(tmp_path / "sums")


@pytest.mark.parametrize("samples", [None, 500])
def test_the_global_window_is_added_up_in_shards(samples, tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "SHARD_SAMPLES", 150)
    with new_pipeline() as p:
        parts = sketched_minutes(p)
        parts | "Store" >> bs.WriteSketch(tmp_path / "minutes")
        total = parts | beam.WindowInto(GlobalWindows()) | bs.MergeSketches(samples=samples, seed=3)
        total | bs.WriteSketch(tmp_path / "total")
    expected = bs.merge(tmp_path / "minutes", samples, seed=3)
    assert entries_of(bs.load(tmp_path / "total")) == entries_of(expected)


def test_a_sketch_that_comes_twice_is_refused():
    def build(p):
        parts = sketched_minutes(p)
        return (parts, parts | beam.Map(lambda part: part)) | beam.Flatten() | bs.MergeSketches()

    with pytest.raises(Exception, match="each sketch whole, and once"):
        collect(build)


def test_what_could_not_be_right_is_refused_when_the_graph_is_built():
    accumulating = {"accumulation_mode": trigger.AccumulationMode.ACCUMULATING}
    hours = beam.WindowInto(FixedWindows(3600), **accumulating)
    sketched_minutes(new_pipeline("--streaming")) | hours | bs.MergeSketches()
    parts = sketched_minutes(new_pipeline("--streaming"), **accumulating) | hours
    for start, merge, message in [
        (parts, bs.MergeSketches(), "count entries twice"),
        (parts, bs.MergeSketches("stored"), "not both"),
        (new_pipeline(), bs.MergeSketches(), "needs the paths"),
        (sketched_minutes(new_pipeline("--streaming")), bs.MergeSketches(samples="2M"), "at most"),
    ]:
        with pytest.raises(bs.OptionError, match=message):
            start | message >> merge
    with pytest.raises(bs.OptionError, match="samples="):
        bs.MergeSketches(1000)
