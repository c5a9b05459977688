"""Entries from a user's own steps: their forms, their names, and what the job tells."""

import collections
import logging
from collections.abc import Iterator
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms.window import FixedWindows, TimestampedValue
from scipy import sparse

import beam_sketch as bs
from beam_sketch.api.sketch_result import from_parts
from beam_sketch.engine.runners import RUNNERS
from beam_sketch.engine.steps import between_passes
from beam_sketch.files.scratch import SCRATCH_VARIABLE, current_scratch
from beam_sketch.inputs.formats.delimited import DelimitedSplit
from beam_sketch.inputs.tables import spill
from beam_sketch.inputs.tables.batcher import sources_from
from beam_sketch.inputs.tables.observations import observation_of
from beam_sketch.transforms import fit_components
from tests.support import (
    as_table,
    as_triples,
    collect,
    counters,
    entries_of,
    given,
    new_pipeline,
    random_matrix,
)

A = random_matrix(10, 40)
ONE, SWAPPED = {"item": 1, "user": 100, "rating": 2}, {"user": 200, "item": 3, "rating": 4}
Key = collections.namedtuple("Key", "col row")


class Play(NamedTuple):
    song: int
    user: int
    plays: float


def read(elements, columns=None):
    blocks = list(sources_from(elements, columns))
    cells = ((block.row.tolist(), block.col.tolist(), block.value.tolist()) for block in blocks)
    return sorted(entry for one in cells for entry in zip(*one, strict=True))


def as_tuple(fields):
    return collections.namedtuple("Fields", fields)(**fields)


def as_row(fields):
    return beam.Row(**fields)


def as_one_line(fields):
    return pa.Table.from_pylist([fields])


def distributions(result):
    found = result.metrics().query()["distributions"]
    return {one.key.metric.name: one.result for one in found}


def test_counted_pairs_are_entries():
    words = [("the", 0), ("cat", 0), ("the", 0), ("the", 1)]
    rows = collect(
        lambda p: p | beam.Create(words) | beam.combiners.Count.PerElement() | bs.ToEntries()
    )
    counted = [("cat", 0, 1.0), ("the", 0, 2.0), ("the", 1, 1.0)]
    assert sorted(map(tuple, rows)) == counted
    assert read([(Key(5, 1), 2), (beam.Row(col=6, row=2), 3)]) == [(1, 5, 2.0), (2, 6, 3.0)]
    whole = bs.sketch(list(collections.Counter(words).items()), 9, method="top").to_arrow()
    assert sorted(whole["value"].to_pylist()) == [1, 1, 2]


@pytest.mark.parametrize("make", [dict, as_row, as_tuple, as_one_line])
def test_fields_in_two_orders_are_refused_or_matched_by_name(make):
    with pytest.raises(bs.DataError, match=r'item, user, rating.*columns="item,user,rating"'):
        read([make(ONE), make(SWAPPED)])
    with pytest.raises(bs.DataError, match="columns="):
        read([make(ONE), make(SWAPPED)], ("1", "2", "3"))
    both = [(1, 100, 2.0), (3, 200, 4.0)]
    assert read([make(ONE), make(SWAPPED)], ("item", "user", "rating")) == both
    assert read([make(ONE), make({"rating": 4, "itemId": 3, "userId": 200})]) == both
    assert read([make({"j": 100, "i": 1, "x": 2}), make({"i": 3, "j": 200, "x": 4})]) == both


def test_counted_words_are_no_entry_but_keys_that_recur_are_fields():
    for documents in ([], [{"a": 1, "dog": 2, "ran": 3}], [(0, 0, 1.0)]):
        with pytest.raises(bs.DataError, match="FromObservations"):
            read([{"the": 7, "cat": 2, "sat": 5}, *documents])
    orders = [{"kunde": 7, "ware": 2, "menge": 5}, {"kunde": 8, "ware": 2, "menge": 1}]
    assert read(orders) == [(7, 2, 5.0), (8, 2, 1.0)]


def in_two_bundles(pipeline, first, second):
    stream = TestStream().add_elements([TimestampedValue(first, 1)]).advance_watermark_to(20)
    stream.add_elements([TimestampedValue(second, 21)]).advance_watermark_to_infinity()
    return pipeline | stream | beam.WindowInto(FixedWindows(10))


def test_orders_that_differ_between_bundles_fail_the_job_and_store_nothing(tmp_path):
    pipeline = new_pipeline("--direct_num_workers=2")
    pipeline | beam.Create([ONE, SWAPPED]) | bs.SketchMatrix(9) | bs.WriteSketch(tmp_path / "out")
    with pytest.raises(Exception, match=r"(?s)does not tell which is the row.*RequireAgreement"):
        pipeline.run()
    assert not (tmp_path / "out").exists()


def test_orders_that_differ_between_windows_of_a_stream_fail_the_job():
    with pytest.raises(Exception, match="does not tell which is the row"):
        collect(
            lambda p: in_two_bundles(p, ONE, SWAPPED) | bs.ToBlocks(),
            "--streaming",
            runner="BundleBasedDirectRunner",
        )


@pytest.mark.parametrize(
    "per_key", [bs.SketchPerKey(9), beam.CombinePerKey(bs.ReservoirCombineFn(9))], ids=type
)
def test_orders_must_agree_under_a_key_and_not_between_keys(per_key):
    assert len(collect(lambda p: given(p, [("a", ONE), ("b", SWAPPED)]) | per_key)) == 2
    with pytest.raises(Exception, match="does not tell which is the row"):
        collect(lambda p: given(p, [("a", ONE), ("a", SWAPPED)]) | per_key)


def test_a_dict_that_a_step_fills_again_gives_each_of_its_records():
    def records():
        record = {}
        for at in range(3):
            record.update(row=at, col=at, value=1.0)
            yield record

    assert read(records()) == [(0, 0, 1.0), (1, 1, 1.0), (2, 2, 1.0)]


@pytest.mark.parametrize(
    ("element", "named"),
    [
        (("cat", "ann", np.nan), r"\('cat', 'ann', nan\)"),
        ({"row": "cat", "col": "ann", "value": None}, "'cat'.*'ann'"),
        (pa.table({"row": ["cat"], "col": ["ann"], "value": [np.inf]}), "index 0.*'cat'.*'ann'"),
        (bs.Block(np.array([71]), np.array([82]), np.array([np.nan])), r"\(71, 82, nan\)"),
        (observation_of(("ann", {"cat": np.nan})), r"\('cat', 'ann', nan\)"),
    ],
    ids=lambda one: type(one).__name__,
)
def test_an_error_names_the_ids(element, named):
    with pytest.raises(bs.DataError, match=named):
        read([element])


def test_small_tables_become_one_block():
    (block,) = sources_from(as_table(A).to_batches(3) + [as_table(A)[:2]] * 5)
    assert len(block) == A.nnz + 10


@pytest.mark.parametrize("batch_type", [pa.Table, pd.DataFrame])
def test_a_batched_dofn_hands_over_its_batches_whole(batch_type):
    class Plays(beam.DoFn):
        @beam.DoFn.yields_batches
        def process(self, _) -> Iterator[batch_type]:
            table = as_table(A).rename_columns(Play._fields)
            yield table if batch_type is pa.Table else table.to_pandas()

        def infer_output_type(self, _):
            return Play

    pipeline = new_pipeline()
    pipeline | beam.Impulse() | beam.ParDo(Plays()) | bs.ToBlocks()
    counted = counters(pipeline.run())
    assert (counted["entries_loaded"], counted.get("records_batched")) == (A.nnz, None)


@pytest.mark.parametrize(
    "observation",
    [
        (5, {0: 1.5, 2: 3}),
        (5, collections.Counter({0: 1.5, 2: 3})),
        (5, pd.Series({2: 3, 0: 1.5})),
        (5, [0, 2], [1.5, 3]),
        [np.int64(5), np.array([2, 0], np.int32), np.array([3, 1.5], np.float32)],
        (5, [1.5, 0, 3]),
        (5, np.array([1.5, 0, 3])),
        (5, sparse.csr_matrix([[1.5, 0, 3]])),
        (5, sparse.coo_array(np.array([1.5, 0, 3]))),
        beam.Row(vector=[1.5, 0, 3], id=5),
        {"values": [1.5, 3], "doc": 5, "indices": [0, 2]},
    ],
    ids=range(11),
)
def test_an_observation_is_a_column(observation):
    assert read([observation_of(observation)]) == [(0, 5, 1.5), (2, 5, 3.0)]


@pytest.mark.parametrize(
    ("observations", "cause"),
    [
        ([(5, [0, 2], [1.5])], "2 indices and 1 values"),
        ([(5, ["1.5", "0"])], "Counter"),
        ([(5, [3, 17, 17]), (6, [4, 9])], "length"),
        ([(5, [(0, 1.5), (2, 3)])], "dict"),
        ([(5, np.ones((2, 2)))], "not an observation"),
        ([(5, 2, 1.0)], "not an observation"),
        ([((5, 6), [1.0])], "neither text nor an integer"),
        ([{"id": 5, "a": [1], "b": [2]}], "columns="),
        ([(5, np.array([1]), [1.0]), (6, np.array(["1"]), [1.0])], "integers and others are text"),
    ],
)
def test_what_may_be_misread_as_an_observation_is_refused(observations, cause):
    with pytest.raises(bs.DataError, match=cause):
        read(map(observation_of, observations))


def test_vectors_give_the_sketch_of_their_matrix_with_its_shape():
    dense = np.pad(A.toarray(), (0, 2))
    vectors = [{"id": at, "title": "", "vector": vector} for at, vector in enumerate(dense.T)]
    sketch = bs.FromObservations(columns="id,vector") | bs.SketchMatrix(60, seed=7)
    found = from_parts(collect(lambda p: given(p, vectors) | sketch))
    assert entries_of(found) == entries_of(bs.sketch(dense, 60, seed=7))
    assert found.shape == dense.shape


def test_observations_keep_their_timestamps_and_their_bad_entries_are_set_aside():
    documents = [(1, {"a": 1}), "junk", (2, {"a": 2, "b": np.nan}), (15, {"b": 4})]

    def build(pipeline):
        stamp = beam.Map(lambda one: TimestampedValue(one, 0 if one == "junk" else one[0]))
        entries, bad = (
            given(pipeline, documents) | stamp | bs.FromObservations().with_exception_handling()
        )
        norms = entries | beam.WindowInto(FixedWindows(10)) | bs.ComputeRowNorms()
        norms |= beam.Map(lambda pair, w=beam.DoFn.WindowParam: f"{int(w.start)} {pair}")
        return (
            norms | "All" >> beam.WindowInto(beam.window.GlobalWindows()),
            bad | beam.Map(lambda one: one.record),
        ) | beam.Flatten()

    assert sorted(collect(build)) == ["'junk'", "('b', 2, nan)", "0 ('a', 3.0)", "10 ('b', 4.0)"]


def test_blocks_wait_on_disk_between_the_passes_and_are_then_removed(tmp_path, monkeypatch):
    monkeypatch.setattr(between_passes, "_BYTES_IN_MEMORY", 0)
    monkeypatch.setenv(SCRATCH_VARIABLE, str(tmp_path))
    labelled = [(f"word {row}", col, value) for row, col, value in as_triples(A)]
    pipeline, out = new_pipeline(), tmp_path / "out"
    given(pipeline, labelled) | bs.SketchMatrix(60, method="balanced", seed=7) | bs.WriteSketch(out)
    assert counters(pipeline.run())["scratch_bytes"] > 16 * A.nnz
    assert entries_of(bs.load(out)) == entries_of(
        bs.sketch(labelled, 60, method="balanced", seed=7)
    )
    assert list(tmp_path.iterdir()) == [out]


def test_a_users_pipeline_parses_text_once(tmp_path, monkeypatch):
    monkeypatch.setattr(spill, "LEAST_BYTES", 0)
    monkeypatch.setenv(SCRATCH_VARIABLE, str(tmp_path))
    (tmp_path / "a.csv").write_text("".join(f"{i},{j},{x!r}\n" for i, j, x in as_triples(A)))
    parse, parsed, before = DelimitedSplit.parse, [], current_scratch()
    monkeypatch.setattr(DelimitedSplit, "parse", lambda split: parsed.append(1) or parse(split))
    pipeline = new_pipeline()
    pipeline | bs.ReadMatrix(tmp_path / "a.csv") | bs.SketchMatrix(60, method="balanced")
    assert counters(pipeline.run())["entries_sketched"] == A.nnz
    assert len(parsed) <= 1
    assert current_scratch() in (before, None)


def test_the_job_tells_the_estimated_error_and_what_the_command_warns_of(tmp_path, caplog):
    pipeline = new_pipeline()
    sketch = bs.SketchMatrix(9000, seed=7, row_norms={"other": 1.0, "rows": 2.0})
    labelled = [(f"word {row}", col, value) for row, col, value in as_triples(A)]
    given(pipeline, labelled) | sketch | bs.WriteSketch(tmp_path / "out")
    with caplog.at_level(logging.WARNING, "beam_sketch"):
        error = distributions(pipeline.run())["estimated_error_ppm"]
    assert error.count == 1
    assert error.max == pytest.approx(1e6 * bs.load(tmp_path / "out").estimated_error, abs=1)
    assert "not of its transpose" in caplog.text


def test_components_start_from_a_sketch_and_tell_their_residual(tmp_path):
    sketch = bs.sketch(A, 60, seed=7)
    sketch.save(tmp_path / "sketch")
    pipeline = new_pipeline()
    entries = given(pipeline, [A])
    entries | "a" >> bs.FitComponents(2, sketch=sketch, passes=1, output=tmp_path / "a")
    entries | "b" >> bs.FitComponents(
        2, sketch=tmp_path / "sketch", passes=1, output=tmp_path / "b"
    )
    residual = distributions(pipeline.run())["residual_ppm"]
    expected = bs.pca(A, 2, sketch=sketch, passes=1)
    for model in map(bs.load_model, (tmp_path / "a", tmp_path / "b")):
        assert model.info["start"] == "sketch"
        np.testing.assert_allclose(model.singular_values, expected.singular_values, rtol=1e-5)
    assert residual.max == pytest.approx(1e6 * expected.info["residual"], rel=1e-3, abs=1)


def test_components_warn_of_windows_and_of_a_cluster_without_a_shared_folder(monkeypatch, recwarn):
    monkeypatch.setattr(fit_components, "runner_of", lambda _: RUNNERS["flink"])
    given(new_pipeline(), [A]) | beam.WindowInto(FixedWindows(10)) | bs.FitComponents(1)
    said = " ".join(str(warning.message) for warning in recwarn)
    assert "all windows together" in said and "--temp_location" in said
    recwarn.clear()
    given(new_pipeline("--environment_type=LOOPBACK"), [A]) | bs.FitComponents(1)
    assert not [warning for warning in recwarn if "FitComponents" in str(warning.message)]


def test_every_public_transform_builds_where_all_hints_are_required(tmp_path):
    pipeline = new_pipeline("--type_check_strictness=ALL_REQUIRED")
    anything = pipeline | beam.Impulse() | beam.Map(lambda one: one).with_output_types(Any)
    bs.sketch(A, 9).save(tmp_path / "stored")
    parts = anything | bs.SketchMatrix(9)
    _, bad = anything | "Handled" >> bs.SketchMatrix(9).with_exception_handling()
    watched = pipeline | bs.WatchMatrix(str(tmp_path / "in"), output=tmp_path / "panes")
    uses = {
        bs.ComputeRowNorms(): anything,
        bs.FitComponents(1): anything,
        bs.FromObservations(): anything,
        bs.MergeSketches(samples=9): parts,
        bs.Normalize("tfidf"): anything,
        bs.ParseEntries(): anything,
        bs.Project(bs.pca(A, 1)): anything,
        bs.ReadMatrix("a.csv"): pipeline,
        bs.SketchPerKey(9): anything,
        bs.ToBlocks(): anything,
        bs.ToEntries(): anything,
        bs.WriteDeadLetters(tmp_path / "bad"): bad,
        bs.WriteReceipts(): watched | beam.WindowInto(FixedWindows(1)).with_output_types(Any),
        bs.WriteSketch(tmp_path / "out"): parts,
        bs.WriteVectors(tmp_path / "vectors"): anything,
    }
    for transform, elements in uses.items():
        elements | transform
    public = {getattr(bs, name) for name in bs.__all__}
    transforms = {
        one for one in public if isinstance(one, type) and issubclass(one, beam.PTransform)
    }
    assert transforms == {*map(type, uses), bs.SketchMatrix, bs.WatchMatrix}
    with pytest.raises(beam.typehints.TypeCheckError, match="no output type-hint"):
        anything | "Unhinted" >> beam.Map(lambda one: one)
    with pytest.raises(beam.typehints.TypeCheckError):
        parts | "Mistyped" >> beam.Map(len).with_input_types(str).with_output_types(int)
