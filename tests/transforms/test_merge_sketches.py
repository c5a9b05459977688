"""The transforms give what the functions give."""

import apache_beam as beam
import pandas as pd
import pyarrow as pa
import pytest
from apache_beam.transforms import trigger, window

import beam_sketch as bs
from beam_sketch.api.sketch_result import from_parts
from beam_sketch.sketching import plan
from tests.support import as_table, as_triples, collect, entries_of, new_pipeline, random_matrix

MATRICES = [random_matrix(seed=seed) for seed in range(3)]
A = MATRICES[0]


def whole(parts):
    assert sorted(part.index for part in parts) == list(range(parts[0].parts))
    return from_parts(parts)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (False, {}),
        (True, {"samples": 450}),
        (False, {"samples": "90%", "error": 0.5, "compact": True}),
    ],
)
def test_a_merge_on_beam_is_the_one_in_memory(text, options, tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "SHARD_SAMPLES", 300)
    for day, table in enumerate(map(as_table, MATRICES)):
        if text:
            table = table.set_column(1, "col", table["col"].cast(pa.string()))
        bs.sketch(table, 700, method="balanced", seed=day).save(tmp_path / str(day))
    parts = collect(lambda p: p | bs.MergeSketches(tmp_path, seed=1, **options))
    expected = bs.merge(tmp_path, seed=1, **options)
    assert (entries_of(whole(parts)), whole(parts).info) == (entries_of(expected), expected.info)
    assert max(map(len, parts)) < 350


def test_error_and_compact_on_beam_are_those_in_memory(monkeypatch):
    monkeypatch.setattr(plan, "SHARD_SAMPLES", 300)
    options = {"error": 0.1, "compact": True, "seed": 2}
    batches = as_table(A).to_batches(500)
    parts = collect(lambda p: p | beam.Create(batches) | bs.SketchMatrix(**options))
    assert entries_of(whole(parts)) == entries_of(bs.sketch(A, **options))


@pytest.mark.parametrize("in_panes", [False, True])
def test_each_window_is_cut_to_the_error(in_panes):
    firing = {"trigger": trigger.AfterWatermark(late=trigger.Always())} if in_panes else {}
    mode = {"accumulation_mode": trigger.AccumulationMode.DISCARDING}
    parts = collect(
        lambda p: (
            p
            | beam.Create(list(enumerate(map(as_table, MATRICES))))
            | beam.MapTuple(lambda day, table: window.TimestampedValue(table, 10 * day))
            | beam.WindowInto(window.FixedWindows(10), **firing, **mode)
            | bs.SketchMatrix(error=0.2, compact=True, seed=0)
        )
    )
    assert len({part.info["window"]["name"] for part in parts}) == len(parts) == 3
    assert all(0.12 < from_parts([part]).estimated_error < 0.22 for part in parts)


def test_a_pipelines_sketch_of_a_sketch_claims_no_error():
    parts = collect(
        lambda p: (
            p
            | beam.Create([A])
            | "One" >> bs.SketchMatrix(200)
            | "Two" >> bs.SketchMatrix(900, method="balanced")
        )
    )
    assert whole(parts).estimated_error is None


def test_each_key_gets_the_sketch_of_its_entries_in_a_folder(tmp_path):
    keyed = [("eu", triple) for triple in as_triples(A)]
    keyed += [("../us", batch) for batch in as_table(MATRICES[1]).to_batches(500)]
    options = {"method": "balanced", "seed": 4}
    with new_pipeline() as p:
        (
            p
            | beam.Create(keyed)
            | bs.SketchPerKey("20%", **options)
            | bs.WriteSketch(tmp_path / "out")
        )
    stored = {one.info["key"]: one for one in map(bs.load, tmp_path.glob("*/*"))}
    assert stored.keys() == {"eu", "../us"}
    for key, matrix in (("eu", A), ("../us", MATRICES[1])):
        assert entries_of(stored[key]) == entries_of(bs.sketch(matrix, "20%", **options))
    assert bs.merge(tmp_path / "out").info["input_entries"] == A.nnz + MATRICES[1].nnz


def test_keys_have_windows_of_their_own():
    events = [("a", 1), ("a", 11), ("b", 12), ("b", 13)]
    pairs = collect(
        lambda p: (
            p
            | beam.Create(events)
            | beam.MapTuple(lambda key, at: window.TimestampedValue((key, (0, at, 1.0)), at))
            | beam.WindowInto(window.FixedWindows(10))
            | bs.SketchPerKey(error=0.1)
        )
    )
    found = sorted((key, part.info["window"]["start"][17:19], *part.col) for key, part in pairs)
    assert found == [("a", "00", 1), ("a", "10", 11), ("b", "10", 12, 13)]


def test_an_entry_without_a_key_is_refused():
    with pytest.raises(Exception, match=r"takes \(key, entry\) pairs"):
        collect(lambda p: p | beam.Create([(0, 1, 2.0)]) | bs.SketchPerKey(5))


def test_a_combine_fn_is_cut_and_rounded_as_the_function_is():
    options = {"error": 0.2, "compact": True, "method": "l1", "seed": 0, "samples": 10_000}
    combine = bs.ReservoirCombineFn(**options)
    part = combine.extract_output(combine.add_input(combine.create_accumulator(), A))
    assert entries_of(from_parts([part])) == entries_of(bs.sketch(A, **options))


FRAME = pd.DataFrame({"at": A.row * 3, "n": A.data, "who": A.col, "what": A.row})
COLUMNS = ("what", "who", "n")


def test_columns_choose_among_those_of_frames_and_records():
    expected = entries_of(bs.sketch(A, 200, seed=0))
    assert entries_of(bs.sketch(FRAME, 200, seed=0, columns=COLUMNS)) == expected
    elements = [FRAME[:900], *FRAME[900:].to_dict("records")]
    parts = collect(
        lambda p: p | beam.Create(elements) | bs.SketchMatrix(200, seed=0, columns=COLUMNS)
    )
    assert entries_of(whole(parts)) == expected
