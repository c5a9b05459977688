"""Windows and panes. A `balanced` or `top` sketch with room for everything is its input."""

import re
from collections import Counter
from types import SimpleNamespace

import apache_beam as beam
import pytest
from apache_beam.runners.direct import executor
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms import trigger, window

import beam_sketch as bs
from beam_sketch.engine import monitor
from beam_sketch.engine.steps import panes
from beam_sketch.sketching.methods import row_distribution
from tests.support import as_triples, entries_of, files_in, new_pipeline, random_matrix

TWO_PASS, ONE_PASS = {"method": "balanced"}, {"method": "l1", "replace": False}
GIVEN = {"row_norms": {0: 1.0}, "replace": False}
MODES = pytest.mark.parametrize(
    "options", [TWO_PASS, ONE_PASS, GIVEN, {**GIVEN, "sum_duplicates": True}], ids=str
)
DISCARDING, ACCUMULATING = (
    trigger.AccumulationMode.DISCARDING,
    trigger.AccumulationMode.ACCUMULATING,
)


@pytest.fixture(autouse=True)
def patient_runner(monkeypatch):
    """On a busy machine the runner's check for its own end can swallow timers that are due."""
    monitor = executor._ExecutorServiceParallelExecutor._MonitorTask
    is_over = monitor._should_shutdown
    monkeypatch.setattr(
        monitor,
        "_should_shutdown",
        lambda self: not (self._is_executing() or self._fire_timers()) and is_over(self),
    )


def at(*times):
    """An entry for each time, in the column of that number."""
    return [window.TimestampedValue((0, time, 1.0), time) for time in times]


def run(source, windowing, folder, samples=100, **options):
    streaming = isinstance(source, Stream)
    flags = ["--streaming", "--allow_unsafe_triggers"] if streaming else []
    with new_pipeline(
        *flags, runner="BundleBasedDirectRunner" if streaming else "FnApiRunner"
    ) as p:
        entries = p | source if streaming else p | beam.Create(source) | beam.Map(lambda x: x)
        entries | windowing | bs.SketchMatrix(samples, seed=1, **options) | bs.WriteSketch(folder)
    return [bs.load(path) for path in sorted(folder.iterdir())]


def columns(sketches):
    return [entries_of(sketch)["col"] for sketch in sketches]


def late_stream():
    stream = Stream().add_elements(at(3, 12, 1)).advance_watermark_to(11).add_elements(at(5))
    return stream.advance_watermark_to(15).add_elements(at(7, 14)).advance_watermark_to_infinity()


@pytest.mark.parametrize("windows", [window.FixedWindows(10), window.Sessions(7)])
def test_the_parts_of_a_combine_are_written_by_window(windows, tmp_path):
    with new_pipeline() as p:
        entries = p | beam.Create(at(1, 7, 45)) | beam.Map(lambda x: x) | beam.WindowInto(windows)
        combine = beam.CombineGlobally(bs.ReservoirCombineFn(9, method="top")).without_defaults()
        entries | combine | bs.WriteSketch(tmp_path, overwrite=True)
    assert columns(map(bs.load, sorted(tmp_path.iterdir()))) == [[1, 7], [45]]


@MODES
@pytest.mark.parametrize("streaming", [False, True])
@pytest.mark.parametrize(
    ("windows", "expected"),
    [
        (window.FixedWindows(10), [[1, 7], [12], [45]]),
        (window.SlidingWindows(20, 10), [[1, 7], [1, 7, 12], [12], [45], [45]]),
        (window.Sessions(8), [[1, 7, 12], [45]]),
    ],
    ids=["fixed", "sliding", "sessions"],
)
def test_a_sketch_for_each_window_despite_disorder_and_gaps(
    windows, expected, streaming, options, tmp_path
):
    stream = Stream().add_elements(at(12, 1)).advance_watermark_to(5).add_elements(at(45, 7))
    source = stream.advance_watermark_to_infinity() if streaming else at(12, 1, 45, 7)
    assert columns(run(source, beam.WindowInto(windows), tmp_path, **options)) == expected


def test_a_window_has_its_own_norms_and_draws_in_batch_and_on_a_stream(tmp_path):
    first, second = random_matrix(), random_matrix(seed=1).T
    timed = [
        window.TimestampedValue(triple, time)
        for time, matrix in ((0, first), (10, second), (20, first))
        for triple in as_triples(matrix)
    ]
    fixed = beam.WindowInto(window.FixedWindows(10))
    batch = run(timed, fixed, tmp_path / "batch", 500)
    run(
        Stream().add_elements(timed).advance_watermark_to_infinity(),
        fixed,
        tmp_path / "stream",
        500,
    )
    assert files_in(tmp_path / "stream") == files_in(tmp_path / "batch")
    assert entries_of(batch[0]) != entries_of(batch[2])

    norms = abs(second).sum(1)
    scale = norms / (500 * row_distribution(norms, 500, 0.1, second.shape[1]))
    row, _, value, count = (column.to_numpy() for column in batch[1].to_arrow().columns)
    assert abs(value) / count == pytest.approx(scale[row], rel=1e-6)


@MODES
@pytest.mark.parametrize(
    "firing", [None, trigger.AfterWatermark(late=trigger.AfterCount(1))], ids=repr
)
@pytest.mark.parametrize(
    ("mode", "expected"),
    [
        (DISCARDING, [[1, 3], [5], [7], [12, 14]]),
        (ACCUMULATING, [[1, 3], [1, 3, 5], [1, 3, 5, 7], [12, 14]]),
    ],
    ids=["discarding", "accumulating"],
)
def test_late_data_makes_further_panes(mode, expected, firing, options, tmp_path):
    windowing = beam.WindowInto(
        window.FixedWindows(10), trigger=firing, accumulation_mode=mode, allowed_lateness=100
    )
    sketches = run(late_stream(), windowing, tmp_path, **options)
    assert columns(sketches) == expected
    assert [sketch.info["window"]["pane"] for sketch in sketches] == [0, 1, 2, 0]
    assert sketches[1].info["window"] == {
        "start": "1970-01-01T00:00:00.000Z",
        "end": "1970-01-01T00:00:10.000Z",
        "pane": 1,
        "accumulating": mode == ACCUMULATING,
        "name": "19700101T000000.000Z_19700101T000010.000Z_pane-00000001",
    }


@pytest.mark.parametrize("options", [TWO_PASS, ONE_PASS], ids=str)
def test_a_count_trigger_counts_entries_in_the_global_window(options, tmp_path):
    stream = Stream().add_elements(at(1, 2, 3)).add_elements(at(4, 5, 6))
    firing = trigger.Repeatedly(trigger.AfterCount(3))
    windowing = beam.WindowInto(
        window.GlobalWindows(), trigger=firing, accumulation_mode=DISCARDING
    )
    sketches = run(stream.advance_watermark_to_infinity(), windowing, tmp_path, **options)
    assert columns(sketches) == [[1, 2, 3], [4, 5, 6]]
    assert all(re.fullmatch(r"global_pane-\d{8}", path.name) for path in tmp_path.iterdir())


@pytest.fixture
def in_state(monkeypatch):
    """Takes the route of Flink and Dataflow, which `patient_runner` makes safe here."""
    monkeypatch.setattr(panes, "may_lose_state", lambda _: False)


def test_the_state_of_a_long_window_stays_small(tmp_path, monkeypatch, in_state):
    held, merge = [], panes._merge

    def watched(pieces):
        held.append(sum(map(len, pieces)))
        return merge(pieces)

    monkeypatch.setattr(panes, "_merge", watched)
    stream, blocks = Stream(), [random_matrix(seed=seed) for seed in range(40)]
    for block in blocks:
        stream.add_elements([window.TimestampedValue(block, 1)])
    fixed = beam.WindowInto(window.FixedWindows(10))
    (sketch,) = run(stream.advance_watermark_to_infinity(), fixed, tmp_path, 1000, method="l1")
    assert sketch.info["input_entries"] == sum(block.nnz for block in blocks)
    assert len(held) > 5 and max(held) < 5 * 1000


@pytest.mark.parametrize("mode", [DISCARDING, ACCUMULATING])
def test_our_own_state_gives_the_panes_that_beams_trigger_gives(mode, tmp_path, request):
    windowing = beam.WindowInto(
        window.FixedWindows(10), accumulation_mode=mode, allowed_lateness=100
    )
    assert len(run(late_stream(), windowing, tmp_path / "beam", 2, method="l1")) == 4
    request.getfixturevalue("in_state")
    run(late_stream(), windowing, tmp_path / "ours", 2, method="l1")
    assert files_in(tmp_path / "ours") == files_in(tmp_path / "beam")


@pytest.mark.parametrize("options", [TWO_PASS, ONE_PASS], ids=str)
def test_entries_past_the_allowed_lateness_show_in_the_counters(options, tmp_path, monkeypatch):
    counted = Counter()  # this runner reports only a step's first bundle

    def counter(_, name):
        return SimpleNamespace(inc=lambda amount: counted.update({name: amount}))

    metrics = SimpleNamespace(counter=counter, distribution=monitor.Metrics.distribution)
    monkeypatch.setattr(monitor, "Metrics", metrics)
    sketches = run(late_stream(), beam.WindowInto(window.FixedWindows(10)), tmp_path, **options)
    assert columns(sketches) == [[1, 3], [12, 14]]
    assert (counted["entries_received"], counted["entries_sketched"]) == (6, 4)


def test_a_window_of_zeros_is_no_error_and_no_sketch(tmp_path):
    timed = [*at(1), window.TimestampedValue((0, 0, 0.0), 15)]
    assert columns(run(timed, beam.WindowInto(window.FixedWindows(10)), tmp_path)) == [[1]]


def test_each_window_takes_its_own_given_norms(tmp_path):
    timed = [
        window.TimestampedValue((row, col, 1.0), time)
        for time in (1, 11)
        for row in (0, 1)
        for col in range(50)
    ]
    norms = [window.TimestampedValue(pair, 1) for pair in ((0, 1e6), (1, 1.0))]
    with new_pipeline() as p:
        entries, given = (
            p
            | name >> beam.Create(items)
            | f"{name} stamps" >> beam.Map(lambda x: x)
            | f"{name} windows" >> beam.WindowInto(window.FixedWindows(10))
            for name, items in (("entries", timed), ("norms", norms))
        )
        (
            entries
            | bs.SketchMatrix(100, method="row-l1", seed=0, row_norms=given)
            | bs.WriteSketch(tmp_path)
        )
    rows = [set(entries_of(bs.load(path))["row"]) for path in sorted(tmp_path.iterdir())]
    assert rows == [{0}, {0, 1}]


def test_what_cannot_work_is_refused_when_the_graph_is_built():
    endless = new_pipeline("--streaming") | Stream().add_elements(at(1))
    for transform in (bs.SketchMatrix(10), bs.ComputeRowNorms()):
        with pytest.raises(bs.OptionError, match="FixedWindows"):
            endless | transform
    windowed = endless | beam.WindowInto(window.FixedWindows(10))
    with pytest.raises(bs.OptionError, match="at most 1,500,000"):
        windowed | "large" >> bs.SketchMatrix("2M")
    with pytest.raises(bs.OptionError, match="one set of norms"):
        windowed | "endless norms" >> bs.SketchMatrix(10, row_norms=endless)
