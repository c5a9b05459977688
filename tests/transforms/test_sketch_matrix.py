"""The batch pipeline, against the same sketch made in process."""

import json
import pickle
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pytest
import scipy.io
from apache_beam.transforms.display import DisplayData
from scipy import sparse

import beam_sketch as bs
from beam_sketch.api.sketch_result import from_parts
from beam_sketch.engine.coders import CompactCoder, lending_arrays
from beam_sketch.engine.launch import pipeline_options
from beam_sketch.engine.runners import RUNNERS
from beam_sketch.engine.steps import column_groups
from beam_sketch.sketching import plan
from beam_sketch.sketching.methods import METHODS
from tests.support import (
    as_table,
    as_triples,
    collect,
    counters,
    entries_of,
    files_in,
    new_pipeline,
    random_matrix,
    write_shards,
)

A = random_matrix()
# Not multi_threading, under which Beam now and then cuts an element in two.
TWO_WORKERS = ("--direct_num_workers=2",)


class Rating(NamedTuple):
    value: float
    col: int
    row: int


def sketched(source, *flags, samples=400, **options):
    """`source` is a list of elements, or a transform that gives them."""
    if isinstance(source, list):  # Create would encode each element first
        elements = source
        source = beam.Impulse() | beam.FlatMap(lambda _: elements).with_output_types(Any)
    transform = bs.SketchMatrix(samples, **{"seed": 7, **options})
    parts = collect(lambda p: p | source | transform, *flags)
    return from_parts(sorted(parts, key=lambda part: part.index))


def expected(matrix=A, samples=400, **options):
    return entries_of(bs.sketch(matrix, samples, seed=7, **options))


def test_one_seed_gives_one_sketch_from_any_file_and_any_number_of_workers(tmp_path):
    scipy.io.mmwrite(tmp_path / "a.mtx", A, precision=17)
    (tmp_path / "a.csv").write_text("".join(f"{i},{j},{v!r}\n" for i, j, v in as_triples(A)))
    shards = write_shards(A, tmp_path / "shards")
    stored = []
    for number, (pattern, flags) in enumerate(
        [
            (tmp_path / "a.mtx", ()),
            (tmp_path / "a.csv", ()),
            (shards, ()),
            (f"{shards}/*", TWO_WORKERS),
        ]
    ):
        out = tmp_path / f"out{number}"
        with new_pipeline(*flags) as p:
            p | bs.ReadMatrix(pattern) | bs.SketchMatrix(400, seed=7) | bs.WriteSketch(out)
        files = files_in(out)
        manifest = json.loads(files.pop("_sketch.json"))
        del manifest["input"], manifest["checksum"]  # these say how the files were read
        stored.append((files, manifest))
    assert stored == [stored[0]] * 4
    assert entries_of(bs.load(out)) == expected()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("replace", [None, False])
def test_every_method_equals_the_sketch_in_process(method, replace, tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "SHARD_SAMPLES", 150)
    read = bs.ReadMatrix(write_shards(A, tmp_path))
    sketch = sketched(read, "--direct_num_workers=2", method=method, replace=replace)
    assert entries_of(sketch) == expected(method=method, replace=replace)


@pytest.mark.parametrize(
    "elements",
    [
        as_triples(A),
        [list(triple) for triple in as_triples(A)],
        list(zip(A.row, A.col, A.data, strict=True)),
        [beam.Row(value=v, row=i, col=j) for i, j, v in as_triples(A)],
        [Rating(v, j, i) for i, j, v in as_triples(A)],
        [{"row": i, "col": j, "value": v} for i, j, v in as_triples(A)],
        as_table(A).to_batches(300),
        [as_table(A)[:100], *as_triples(A)[100:]],
        [sparse.triu(A).tocsr(), sparse.tril(A, -1)],
        [bs.Block(A.row, A.col, A.data)],
    ],
    ids=lambda elements: type(elements[0]).__name__,
)
def test_a_users_own_elements(elements):
    before = pickle.dumps(elements)
    assert entries_of(sketched(elements)) == expected()
    assert pickle.dumps(elements) == before


@pytest.mark.parametrize(
    ("element", "message"),
    [
        ((1, 2, float("nan")), "(?i)nan"),
        ((-1, 2, 1.0), "-1"),
        ((2**63, 2, 1.0), "9223372036854775808"),
        ((1.5, 2, 1.0), r"1\.5"),
        ((1, None, 1.0), "null|None|empty"),
        (("a", 2, 1.0), "some row ids are integers and others are text"),
        ((1, 2, "many"), "many"),
        ((1, 2), "not an entry"),
        ("1,2,3", "not an entry"),
    ],
)
def test_bad_elements_are_refused(element, message):
    with pytest.raises(bs.DataError, match=message):
        sketched([(0, 0, 1.0), element])


def test_text_and_huge_ids_cross_every_shuffle():
    triples = [(f"word {i}", 2**63 - 1 - j * 10**15, v) for i, j, v in as_triples(A)]
    table = as_table(A).from_pylist(
        [dict(zip(("row", "col", "value"), t, strict=True)) for t in triples]
    )
    for options in ({}, {"method": "balanced", "sum_duplicates": True}):
        assert entries_of(sketched(triples, *TWO_WORKERS, **options)) == expected(table, **options)


def test_sum_duplicates_gives_the_sketch_of_the_sum():
    halves = [(i, j, v / 2) for i, j, v in as_triples(A)] * 2 + [(0, 500, 1.0), (0, 500, -1.0)]
    sketch = sketched(halves, sum_duplicates=True)
    assert entries_of(sketch) == expected()
    assert sketch.shape == (30, 501)


@pytest.mark.parametrize(
    "options", [{}, {"method": "l1"}, {"method": "balanced"}, {"row_norms": {0: 1}}]
)
def test_an_empty_input_is_an_empty_sketch(options, tmp_path):
    with new_pipeline() as p:
        p | beam.Create([]) | bs.SketchMatrix(5, **options) | bs.WriteSketch(tmp_path)
    sketch = bs.load(tmp_path)
    assert (sketch.info["entries"], sketch.info["input_entries"], sketch.shape) == (0, 0, (0, 0))


def test_row_norms_by_a_combine():
    triples = [(2**63 - 1, 0, -2.0), (5, 1, 1.5), (2**63 - 1, 3, 1.0), (9, 9, 0.0)]
    pairs = collect(lambda p: p | beam.Create(triples) | bs.ComputeRowNorms(), *TWO_WORKERS)
    assert dict(pairs) == {2**63 - 1: 3.0, 5: 1.5}
    words = [("a", 0, 1.0), ("b", 0, 2.0), ("a", 1, 4.0)]
    assert dict(collect(lambda p: p | beam.Create(words) | bs.ComputeRowNorms())) == {
        "a": 5,
        "b": 2,
    }


def test_given_norms_save_the_first_pass(tmp_path):
    norms = dict(enumerate(abs(A).sum(1)))
    pipeline = new_pipeline()
    splits = pipeline | bs.ReadMatrix(write_shards(A, tmp_path / "in"))
    yesterday = pipeline | beam.Create(norms.items())
    splits | bs.SketchMatrix(400, seed=7, row_norms=yesterday) | bs.WriteSketch(tmp_path / "out")
    read = {
        name: n for name, n in counters(pipeline.run()).items() if name.startswith("entries_read")
    }
    assert read == {"entries_read_for_sampling": A.nnz}
    assert entries_of(bs.load(tmp_path / "out")) == expected(row_norms=norms)
    assert entries_of(sketched(as_triples(A), row_norms=norms)) == expected(row_norms=norms)


@pytest.mark.parametrize("method", ["bernstein", "balanced"])
def test_what_leaves_the_sampling_step_follows_the_budget(method):
    matrix, bundles = random_matrix(100, 7000), 4
    pipeline = new_pipeline(f"--direct_num_workers={bundles}")
    table = as_table(matrix)
    shares = pipeline | beam.Create(range(bundles))
    batches = shares | beam.Map(lambda k: table.take(np.arange(k, len(table), bundles)))
    batches | bs.SketchMatrix(10_000, method=method, seed=0)
    counted = counters(pipeline.run())
    assert counted["entries_read_for_norms"] == counted["entries_sketched"] == matrix.nnz
    assert counted["entries_kept"] <= counted["candidates_emitted"] <= 12_000


def test_every_transform_works_twice_in_one_pipeline(tmp_path):
    shards = write_shards(A, tmp_path / "in")
    with new_pipeline("--runtime_type_check") as p:
        for name in ("a", "b"):
            blocks = p | f"read {name}" >> bs.ReadMatrix(shards) | f"blocks {name}" >> bs.ToBlocks()
            rows = blocks | f"rows {name}" >> bs.ToEntries(row_type=int, col_type=int)
            norms = rows | f"norms {name}" >> bs.ComputeRowNorms()
            parts = rows | f"sketch {name}" >> bs.SketchMatrix(400, seed=7, row_norms=norms)
            parts | f"write {name}" >> bs.WriteSketch(tmp_path / name)
    assert files_in(tmp_path / "a") == files_in(tmp_path / "b")
    assert entries_of(bs.load(tmp_path / "a")) == expected(row_norms=abs(A).sum(1))


def test_sketch_parts_are_entries_for_the_next_step():
    def build(p):
        parts = p | beam.Create([A]) | bs.SketchMatrix(400, seed=7)
        rows = parts | "again" >> bs.SketchMatrix(400, method="top") | bs.ToEntries()
        return rows | beam.Map(lambda entry: (entry.row, entry.col, entry.value))

    assert sorted(collect(build)) == as_triples(bs.sketch(A, 400, seed=7).to_scipy().tocoo())


@pytest.mark.parametrize(
    "options", [{"method": "l1"}, {"method": "top"}, {"row_norms": {0: 2, 1: 1}}]
)
@pytest.mark.filterwarnings("ignore:the given row norms lack")
def test_the_reservoir_combines_under_a_users_keys(options):
    other = random_matrix(40, 600, seed=1)
    keyed = [("a", A)] + [("b", triple) for triple in as_triples(other)]
    combine = beam.CombinePerKey(bs.ReservoirCombineFn(400, seed=7, **options)).with_hot_key_fanout(
        3
    )
    parts = dict(collect(lambda p: p | beam.Create(keyed) | combine, "--direct_num_workers=2"))
    assert entries_of(from_parts([parts["a"]])) == expected(**options)
    assert entries_of(from_parts([parts["b"]])) == expected(other, **options)


def test_the_reservoir_changes_no_accumulator_but_the_first():
    combine = bs.ReservoirCombineFn(50, seed=0)
    held = [
        combine.add_input(combine.create_accumulator(), piece)
        for piece in (A, (0, 999, 1.0), 2 * A)
    ]
    before = pickle.dumps(held[1:])
    assert combine.extract_output(combine.merge_accumulators(held)).count.sum() == 50
    assert pickle.dumps(held[1:]) == before
    with pytest.raises(bs.OptionError, match="needs a first pass"):
        bs.ReservoirCombineFn(50, method="bernstein")


def test_blocks_are_encoded_compactly_and_whole():
    coder = beam.coders.registry.get_coder(bs.Block)
    ids = np.arange(100_000)
    counts = bs.Block(ids % 200, ids % 60_000, ids % 7 + 1.0, shape=(300, 70_000), skipped=2)
    words = bs.Block(np.array(["a long label"] * 100_000, object), ids << 40, ids / 3)
    for block, bytes_an_entry in ((counts, 7.1), (words, 17.1)):
        assert coder.decode(coder.encode(block)) == block
        assert len(coder.encode(block)) < bytes_an_entry * len(block)
    assert len(coder.encode(counts.take(slice(10)))) < 600


def test_lent_arrays_are_not_copied_and_do_not_outlive_their_job():
    coder = beam.coders.registry.get_coder(bs.Block)
    ids = np.arange(100_000)
    block = bs.Block(ids, ids + 1, ids / 3)
    with lending_arrays():
        data = coder.encode(block)
        assert len(data) < 1000 and coder.decode(data) == block
        assert not coder.decode(data).value.flags.writeable
    with pytest.raises(AssertionError, match="left its job"):
        coder.decode(data)
    assert len(coder.encode(block)) > 8 * len(block)


def test_the_commands_graph_uses_the_compact_coder():
    pipeline = beam.Pipeline(options=pipeline_options([]))
    parts = pipeline | bs.ReadMatrix("counts") | bs.SketchMatrix(10)
    assert isinstance(beam.coders.registry.get_coder(parts.element_type), CompactCoder)


def test_display_data_shows_the_options():
    def shown(transform):
        return {item.key: item.value for item in DisplayData.create_from(transform).items}

    assert shown(bs.SketchMatrix("5%", seed=3)).items() >= {"samples": "5%", "seed": 3}.items()
    assert shown(bs.ReservoirCombineFn(9, method="top"))["method"] == "top (biased)"
    assert shown(bs.ReadMatrix("a/*.csv"))["pattern"] == "a/*.csv"
    assert shown(bs.WriteSketch("out"))["path"] == "out"


def test_no_matching_file_fails_the_job(tmp_path):
    with pytest.raises(FileNotFoundError, match="nothing-here"):
        sketched(bs.ReadMatrix(tmp_path / "nothing-here*.parquet"))


@pytest.mark.parametrize("runner", ["fnapi", "dataflow"], ids=["scratch files", "a shuffle"])
def test_summed_days_that_share_cells_are_evaluated_against_their_files(runner, monkeypatch):
    monkeypatch.setattr(column_groups, "runner_of", lambda _: RUNNERS[runner])
    days = [as_triples((A * scale).tocoo()) * 2 for scale in (1, 3)]
    options = {"method": "balanced", "sum_duplicates": True, "seed": 1}
    piped = from_parts(
        collect(lambda p: p | beam.Create(days[0]) | bs.SketchMatrix("100%", **options))
    )
    assert piped.info == bs.sketch(days[0], "100%", **options).info
    both = bs.merge([piped, bs.sketch(days[1], "100%", **options)])
    assert bs.evaluate(days[0] + days[1], both)["spectral_error"] < 1e-6
