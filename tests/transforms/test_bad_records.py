"""`with_exception_handling`: good records give the clean result, and each bad one shows once."""

import ast
import math
from typing import Any

import apache_beam as beam
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms.error_handling import CollectingErrorHandler
from apache_beam.transforms.window import FixedWindows, TimestampedValue

import beam_sketch as bs
from beam_sketch.api.sketch_result import from_parts
from beam_sketch.inputs.tables import spill
from beam_sketch.inputs.tables.batcher import Batcher, Rules
from tests.support import as_table, as_triples, collect, entries_of, given, random_matrix

A = random_matrix(10, 40)
GOOD = [(0, 0, 1.0), (1, 2, 3.0), (2, 1, 5.0)]
NAN = (4, 4, math.nan)


def both(build, *flags, **runner):
    found = collect(lambda p: [*build(p)] | beam.Flatten().with_output_types(Any), *flags, **runner)
    bad = [one for one in found if isinstance(one, bs.BadRecord)]
    return [one for one in found if not isinstance(one, bs.BadRecord)], sorted(bad)


def sorted_out(elements, **rules):
    batcher = Batcher(Rules(sets_aside=True, **rules))
    for element in elements:
        batcher.add(element)
    found = list(batcher.flush())
    blocks = [one for one in found if isinstance(one, bs.Block)]
    bad = [one for one in found if isinstance(one, bs.BadRecord)]
    assert sum(block.skipped for block in blocks) == len(bad)
    columns = ((block.row.tolist(), block.col.tolist(), block.value.tolist()) for block in blocks)
    return sorted(entry for one in columns for entry in zip(*one, strict=True)), bad


@pytest.mark.parametrize(
    ("record", "reason"),
    [
        (NAN, "not a finite number"),
        ((4, 4, -math.inf), "not a finite number"),
        ((4, 4, None), "value is missing"),
        ((4, 4, "many"), "not a real number"),
        ((4, 4, 1j), "not a real number"),
        ((4, 4, 10**400), "not a real number"),
        ((4, 4, [1.0]), "not a real number"),
        ((None, 4, 1.0), "row id is missing"),
        ((4, -1, 1.0), "negative"),
        ((4.5, 4, 1.0), "whole number"),
        ((2**63, 4, 1.0), "neither text nor an integer"),
        ((b"\xff", 4, 1.0), "not UTF-8"),
        (("\ud800", 4, 1.0), "not UTF-8"),
        (("four", 4, 1.0), "some row ids are integers and others are text"),
        ((4, [1, 2], [1.0, 2.0]), "FromObservations"),
        ((4, {"cat": 1}), "FromObservations"),
        ({"the": 7, "cat": 2, "sat": 5}, "FromObservations"),
        ({"row": 4, "col": 4}, "not an entry"),
        (((4, 4, 4), 1.0), "not an entry"),
        ("4,4,1", "not an entry"),
        (None, "not an entry"),
    ],
    ids=lambda one: ascii(one)[:30],
)
def test_a_bad_record_is_set_aside_whole_and_the_others_go_on(record, reason):
    entries, (bad,) = sorted_out([GOOD[0], record, *GOOD[1:]])
    assert entries == GOOD
    assert bad.record == repr(record)
    assert reason in bad.reason


def test_ids_decide_which_kind_is_bad_however_few_the_good_are():
    records = [("a", 1, 1.0), ("b", 1, 1.0), (3, 1, 1.0)]
    assert sorted_out(records)[0] == records[:2]
    assert sorted_out(records, ids="integer")[0] == records[2:]
    assert sorted_out(records[2:], ids="text,integer")[0] == []


def test_records_whose_fields_are_in_a_rarer_order_are_bad_and_never_swapped():
    usual = [{"item": row, "user": col, "rating": value} for row, col, value in GOOD]
    other = {"user": 200, "item": 3, "rating": 4}
    entries, (bad,) = sorted_out([other, *usual])
    assert (entries, ast.literal_eval(bad.record)) == (GOOD, other)
    columns = ("item", "user", "rating")
    assert sorted_out([other, *usual], columns=columns) == ([*GOOD, (3, 200, 4.0)], [])


def test_documents_of_three_words_are_all_bad():
    entries, bad = sorted_out([{"the": 7, "cat": 2, "sat": 5}, {"a": 1, "dog": 2, "ran": 3}])
    assert (entries, len(bad)) == ([], 2)


@pytest.mark.parametrize("make", [pa.table, pa.record_batch, pd.DataFrame])
def test_the_good_lines_of_joined_tables_go_on(make):
    first = make({"row": [0, 1], "col": [0, 2], "value": [1.0, 3.0], "note": ["a", "b"]})
    second = make({"row": [2, -7], "col": [1, 1], "value": [5.0, 6.0], "note": ["c", "d"]})
    entries, (bad,) = sorted_out([first, second])
    assert entries == GOOD
    assert bad.line == 2
    assert ast.literal_eval(bad.record) == {"row": -7, "col": 1, "value": 6.0, "note": "d"}


def test_one_odd_cell_does_not_spoil_its_column():
    frame = pd.DataFrame([*GOOD, (4, 4, "n/a")], columns=["row", "col", "value"])
    entries, (bad,) = sorted_out([frame])
    assert (entries, bad.line, bad.record) == (GOOD, 4, "{'row': 4, 'col': 4, 'value': 'n/a'}")
    entries, (bad,) = sorted_out([pa.table({"row": [b"a", b"\xff"], "col": [0, 1], "v": [1, 2]})])
    assert (entries, bad.line) == ([("a", 0, 1.0)], 2)


def test_every_line_of_a_table_without_entries_is_kept():
    _, bad = sorted_out([pa.table({"title": ["a", "b"]})])
    assert [one.record for one in bad] == ["{'title': 'a'}", "{'title': 'b'}"]


def test_a_matrix_loses_only_its_bad_cells():
    entries, (bad,) = sorted_out([np.array([[1.0, np.inf], [0, 2]])])
    assert (entries, bad.record) == ([(0, 0, 1.0), (1, 1, 2.0)], "(0, 1, inf)")


def test_two_passes_give_the_clean_sketch_and_each_bad_record_once():
    table = pa.concat_tables(
        [as_table(A)[:50], pa.table({"row": [3], "col": [-3], "value": [1.0]})]
    )
    elements = [table, NAN, *as_triples(A)[50:], NAN]
    sketch = bs.SketchMatrix(60, method="balanced", seed=7).with_exception_handling()
    parts, bad = both(lambda p: given(p, elements) | sketch)
    assert entries_of(from_parts(parts)) == entries_of(bs.sketch(A, 60, method="balanced", seed=7))
    assert [(one.source, one.line) for one in bad] == [
        ("an Arrow table", 51),
        *[("an element", 0)] * 2,
    ]
    assert parts[0].info["skipped_records"] == 3


def test_every_transform_that_takes_entries_sets_them_aside():
    named = [{"n": value, "b": col, "a": row} for row, col, value in [*GOOD, NAN]]
    columns = {"columns": "a,b,n"}
    transforms = [
        bs.ToBlocks(**columns),
        bs.ToEntries(**columns),
        bs.ComputeRowNorms(**columns),
        bs.Normalize("log1p", **columns),
        bs.FitComponents(1, **columns),
        bs.Project(bs.pca(GOOD, 1), **columns),
    ]

    def build(pipeline):
        records = given(pipeline, named)
        for transform in transforms:
            yield from records | transform.with_exception_handling()
        keyed = records | beam.Map(lambda record: ("k", record))
        yield from keyed | bs.SketchPerKey(9, method="top", **columns).with_exception_handling()

    good, bad = both(build)
    assert [one.record for one in bad] == [repr(named[-1])] * 7
    assert bad[-1].source == "an element under the key 'k'"
    assert {(0, 1.0), (1, 3.0), (2, 5.0)} <= {
        one for one in good if type(one) is tuple and one[0] != "k"
    }
    (part,) = (one[1] for one in good if type(one) is tuple and one[0] == "k")
    assert part.value.tolist() == [1, 3, 5]


@pytest.mark.parametrize("handled", ["reading", "sketching", "both"])
def test_bad_records_of_files_have_their_place_and_show_once(handled, tmp_path, monkeypatch):
    monkeypatch.setattr(spill, "LEAST_BYTES", 0)
    lines = [f"{row},{col},{value!r}\n" for row, col, value in as_triples(A)]
    (tmp_path / "a.csv").write_text(
        "".join(["row,col,value\n", *lines[:9], "3,3,1e999\n", *lines[9:]])
    )
    pq.write_table(pa.table({"row": [1], "col": [1], "value": [math.nan]}), tmp_path / "b.parquet")
    read, sketch = bs.ReadMatrix(tmp_path), bs.SketchMatrix(60, seed=7)

    def build(pipeline):
        if handled == "sketching":
            return pipeline | read | sketch.with_exception_handling()
        splits, bad = pipeline | read.with_exception_handling()
        if handled == "reading":
            return splits | sketch, bad
        return *(splits | sketch.with_exception_handling()), bad

    parts, (line, cell) = both(build)
    assert entries_of(from_parts(parts)) == entries_of(bs.sketch(A, 60, seed=7))
    assert line[:3] == (str(tmp_path / "a.csv"), 11, "3,3,1e999\n")
    assert cell.source == str(tmp_path / "b.parquet")


def test_on_a_stream_a_bad_record_stays_in_its_window():
    stream = TestStream()
    for second, records in ((1, [GOOD[0], NAN]), (11, [("x", 0, 1.0)]), (12, GOOD[1:])):
        stream.add_elements([TimestampedValue(record, second) for record in records])
    sketch = bs.SketchMatrix(9, method="top").with_exception_handling(ids="integer")

    def build(pipeline):
        windowed = (
            pipeline | stream.advance_watermark_to_infinity() | beam.WindowInto(FixedWindows(10))
        )
        parts, bad = windowed | sketch
        return parts, bad | beam.Map(
            lambda one, w=beam.DoFn.WindowParam: one._replace(line=int(w.start))
        )

    parts, bad = both(build, "--streaming", runner="BundleBasedDirectRunner")
    assert sorted(part.value.tolist() for part in parts) == [[1], [3, 5]]
    assert [(one.line, one.record) for one in bad] == [(0, repr(NAN)), (10, "('x', 0, 1.0)")]


def test_an_error_handler_gets_rows_with_a_schema():
    def build(pipeline):
        with CollectingErrorHandler() as handler:
            blocks = given(pipeline, [NAN]) | bs.ToBlocks().with_exception_handling(
                error_handler=handler
            )
        assert blocks.element_type is bs.Block
        return handler.output() | beam.Reshuffle() | beam.Select("record")

    assert collect(build) == [beam.Row(record=repr(NAN))]
