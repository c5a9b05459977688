"""Streams on a real engine. Without replacement, a sketch with room for everything is its input."""

import itertools
from time import sleep

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms import trigger, window

import beam_sketch as bs
from tests.support import entries_of, files_in, new_pipeline, random_matrix

MODES = {
    "two passes": {"method": "balanced"},
    "one pass": {"method": "l1", "replace": False},
    "given norms": {"row_norms": {0: 1.0}, "replace": False},
}


def at(*times):
    return [window.TimestampedValue(time, time) for time in times]


def new_stream():
    """Of integers: Flink itself decodes a test stream, and knows few coders."""
    return Stream(coder=beam.coders.VarIntCoder()).with_output_types(int)


def sketch_in_each_mode(pipeline, entries, folder, samples=100, modes=MODES):
    with pipeline:
        for mode, options in modes.items():
            sample = bs.SketchMatrix(samples, seed=1, **options)
            entries | mode >> sample | f"write {mode}" >> bs.WriteSketch(folder / mode)


def streaming_pipeline(engine):
    """Flink holds the watermark back while a bundle is open."""
    small_bundles = ["--max_bundle_size=1"] if engine.name == "flink" else []
    return engine.pipeline("--streaming", "--allow_unsafe_triggers", *small_bundles)


def as_entry(time, folder, late):
    """On Flink a late entry waits for the first pane, or it could overtake the watermark."""
    while time in late and not all(any((folder / mode).glob("*/_sketch.json")) for mode in MODES):
        sleep(0.05)
    return 0, time, 1.0


def columns_in_each_mode(engine, stream, windowing, folder, late=()):
    pipeline = streaming_pipeline(engine)
    entries = pipeline | stream | beam.Map(as_entry, folder, late) | windowing
    sketch_in_each_mode(pipeline, entries, folder)
    return {
        mode: [entries_of(bs.load(path))["col"] for path in sorted((folder / mode).glob("*"))]
        for mode in MODES
    }


@pytest.mark.parametrize(
    ("windows", "expected"),
    [
        (window.FixedWindows(10), [[1, 7], [12], [45]]),
        (window.SlidingWindows(20, 10), [[1, 7], [1, 7, 12], [12], [45], [45]]),
        (window.Sessions(8), [[1, 7, 12], [45]]),
    ],
    ids=["fixed", "sliding", "sessions"],
)
def test_a_sketch_for_each_window_despite_disorder_and_gaps(windows, expected, engine, tmp_path):
    stream = new_stream().add_elements(at(12, 1)).advance_watermark_to(5).add_elements(at(45, 7))
    stream.advance_watermark_to_infinity()
    found = columns_in_each_mode(engine, stream, beam.WindowInto(windows), tmp_path)
    assert found == dict.fromkeys(MODES, expected)


@pytest.mark.parametrize(
    "firing", [None, trigger.AfterWatermark(late=trigger.AfterCount(1))], ids=["default", "count"]
)
@pytest.mark.parametrize("mode", ["DISCARDING", "ACCUMULATING"])
def test_late_data_makes_further_panes(mode, firing, engine, tmp_path):
    """An engine may put two late entries in one pane, or repeat an accumulating pane."""
    stream = new_stream().add_elements(at(3, 12, 1))
    for time in range(10, 15):  # Prism may take more than one event to fire a pane
        stream.advance_watermark_to(time)
    stream.add_elements(at(5)).advance_watermark_to(15).add_elements(
        at(7, 14)
    ).advance_watermark_to_infinity()
    windowing = beam.WindowInto(
        window.FixedWindows(10),
        trigger=firing,
        accumulation_mode=getattr(trigger.AccumulationMode, mode),
        allowed_lateness=100,
    )
    late = (5, 7) if engine.name == "flink" else ()
    found = columns_in_each_mode(engine, stream, windowing, tmp_path, late)
    for name, panes in found.items():
        first, second = ([pane for pane in panes if pane[0] // 10 == k] for k in (0, 1))
        assert first[0] == [1, 3], name
        if mode == "DISCARDING":
            assert sorted(itertools.chain(*first)) == [1, 3, 5, 7], name
            assert second == [[12, 14]], name
        else:
            assert all({*old} <= {*new} for old, new in itertools.pairwise(first)), name
            assert (first[-1], second[-1]) == ([1, 3, 5, 7], [12, 14]), name


def test_a_window_of_many_bundles_is_sketched_as_in_a_local_batch(engine, tmp_path):
    """The samples are few, so the reservoir in the engine's state is merged many times."""
    modes = {"two passes": {}, "one pass": {"method": "l1"}, "given": {"row_norms": np.ones(30)}}
    stream = new_stream()
    for time in range(24):
        stream.add_elements(at(time)).advance_watermark_to(time)
    sources = {
        "stream": (streaming_pipeline(engine), stream.advance_watermark_to_infinity()),
        "batch": (new_pipeline(), beam.Create(range(24))),
    }
    for name, (pipeline, source) in sources.items():
        stamp = beam.Map(lambda time: window.TimestampedValue(random_matrix(seed=time), time))
        entries = pipeline | source | stamp | beam.WindowInto(window.FixedWindows(20))
        sketch_in_each_mode(pipeline, entries, tmp_path / name, 300, modes)
    written = files_in(tmp_path / "stream")
    assert len(written) == 3 * 2 * 2 and written == files_in(tmp_path / "batch")


def test_messages_are_parsed_and_their_windows_roll_up(engine, tmp_path):
    stream = new_stream().add_elements(at(1, 12)).advance_watermark_to(20).add_elements(at(25))
    with streaming_pipeline(engine) as pipeline:
        times = pipeline | stream.advance_watermark_to_infinity()
        messages = times | beam.Map(lambda time: b"0,%d,1\nbad %d" % (time, time))
        entries, bad = messages | bs.ParseEntries().with_exception_handling()
        bad | bs.WriteDeadLetters(tmp_path / "bad")
        (
            entries
            | "Short" >> beam.WindowInto(window.FixedWindows(10))
            | bs.SketchMatrix(100, method="l1", replace=False)
            | "Long" >> beam.WindowInto(window.SlidingWindows(20, 10))
            | bs.MergeSketches(samples=100)
            | bs.WriteSketch(tmp_path / "out")
        )
    columns = [entries_of(bs.load(path))["col"] for path in sorted(tmp_path.glob("out/*"))]
    assert columns == [[1], [1, 12], [12, 25], [25]]
    assert b"".join(files_in(tmp_path / "bad").values()).count(b"\n") == 3
