"""Indexes, vectors and many small files."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_sketch.core.errors import DataError
from beam_sketch.inputs.formats.parquet import footers
from tests.inputs.reading import (
    cut_small,
    entries,
    how_read,
    plan,
    read,
    refusal,
    to_dense,
    triples,
    write,
)

LOG = pd.DataFrame({"who": [10, 11, 12], "what": [7, 8, 7], "plays": [5, 1, 4]})
PLAYS = [(10, 7, 5), (11, 8, 1), (12, 7, 4)]


@pytest.fixture
def save(tmp_path):
    def saved(table, name="m.parquet", **options):
        path = write(tmp_path, name, b"")
        table = pa.Table.from_pandas(table) if isinstance(table, pd.DataFrame) else pa.table(table)
        pq.write_table(table, path, **{"row_group_size": 2, **options})
        return path

    return saved


@pytest.mark.parametrize(
    "frame",
    [
        LOG.set_index(["who", "what"]),
        LOG.set_index(["who", "what"]).rename_axis([None, None]),
        LOG.set_index(["who", "what"]).rename(columns={"plays": "z"}),
        LOG.set_index("who"),
        LOG[["what", "plays"]].set_axis(pd.RangeIndex(10, 13, name="who")),
        LOG.set_axis([9, 4, 6]),
        LOG.rename_axis("line"),
    ],
)
def test_a_pandas_index_comes_first(save, frame):
    with cut_small(1):
        assert entries(save(frame)) == PLAYS


@pytest.mark.parametrize("cut", [slice(0, 2), slice(1, 3)])
def test_a_range_index_that_no_longer_fits(save, cut):
    table = pa.Table.from_pandas(LOG[["what", "plays"]].rename_axis("who"))
    for path in (save(table[cut]), save(pa.concat_tables([table, table]), "twice.parquet")):
        assert "'who' as 3 numbers" in refusal(path) == refusal(path, columns="who,what,plays")
    assert entries(path, columns="what,plays") == sorted([(7, 5, 1), (8, 1, 1), (7, 4, 1)] * 2)
    assert entries(save(pa.Table.from_pandas(LOG.rename_axis("line"))[cut])) == PLAYS[cut]


NESTED = {
    "lists": pa.array([[[1.0]], [[2.0]]]),
    "fixed": pa.array([[[1.0]], [[2.0]]], pa.list_(pa.list_(pa.float64(), 1), 1)),
    "map": pa.array([[(1, 2.0)], []], pa.map_(pa.int64(), pa.float64())),
    "structs": pa.array([[{"a": 1}], []]),
    "struct": pa.array([{"a": [1]}, {"a": None}]),
    "words": pa.array([["a"], ["b"]]),
    "nothing": pa.array([[None], []]),
}


@pytest.mark.parametrize("kind", NESTED)
@pytest.mark.parametrize("others", [{}, {"a": [1, 2]}, {"a": [1, 2], "b": [3, 4]}])
def test_a_nested_column_is_refused_by_name_or_passed_over(save, kind, others):
    for table in ({**others, "n": NESTED[kind]}, {"n": NESTED[kind], **others}):
        path = save(table)
        asked = [{}, {"columns": "a,n"}, {"columns": "a,b,n"}, {"format": "dense", "columns": "n"}]
        for options in asked:
            assert str(path) in refusal(path, **options)
        try:
            assert entries(path, format="dense") == entries(save(others), format="dense") != []
        except DataError as error:
            assert str(path) in str(error)


def test_a_repeated_column_of_an_old_writer(save):
    """It is a list without the two groups around it. The pages are the same."""
    kind = pa.list_(pa.field("element", pa.float64(), False))
    table = pa.table({"v": [[1, 2], [0, 4]]}, pa.schema([pa.field("v", kind, False)]))
    data = (path := save(table, store_schema=False)).read_bytes()
    start = len(data) - 8 - int.from_bytes(data[-8:-4], "little")
    schema_end = data.index(b"element\0", start) + 8
    # A version, and a list of two elements: the root with one child, and a repeated double.
    head = b"\x15\x02\x19\x2c\x48\x01s\x15\x02\0\x15\x0a\x25\x04\x18\x01v\0"
    footer = head + data[schema_end:-8].replace(b"\x38\x01v\x04list\x07element", b"\x18\x01v")
    path.write_bytes(data[:start] + footer + len(footer).to_bytes(4, "little") + b"PAR1")
    assert pq.read_metadata(path).schema.column(0).path == "v"
    assert entries(path, format="dense") == entries(path) == [(0, 0, 1), (1, 0, 2), (1, 1, 4)]


def test_advice_by_position_counts_the_stored_columns(save):
    frame = pd.DataFrame({"the item": [7], "event time": [1_700_000_000]}, [10])
    path = save(frame.rename_axis("the user"))
    flag = re.search(r"--columns ([\d,]+) to count each line as 1", refusal(path))
    assert entries(path, columns=flag[1]) == [(10, 7, 1)]


def test_a_pivot_table(save):
    path = save(
        LOG.astype({"what": str}).pivot(index="who", columns="what", values="plays").fillna(0)
    )
    assert "pivot table" in refusal(path)
    assert to_dense(read(path, format="dense")).tolist() == [[5, 0, 4], [0, 1, 0]]
    reading = how_read(path, format="dense")
    assert [reading.names(axis).to_pylist() for axis in (0, 1)] == [["7", "8"], ["10", "11", "12"]]


@pytest.mark.parametrize(
    "kind",
    [pa.list_(pa.float64()), pa.large_list(pa.float32()), pa.list_(pa.float32(), 2)],
    ids=str,
)
def test_lists_are_observations(save, tmp_path, kind):
    for name in ("1.parquet", "2.parquet"):
        vectors = pa.array([[1, 2], [0, 4], [5, 0]], kind)
        save({"doc_id": [name, "b", "c"], "vector": vectors, "label": [1, 0, 1]}, name)
    with cut_small(1):
        assert to_dense(read(tmp_path, format="dense")).tolist() == [[1, 0, 5] * 2, [2, 4, 0] * 2]
    assert how_read(tmp_path / name, format="dense").names(1).to_pylist() == [name, "b", "c"]
    save({"vector": [[1.0, 2.0, 3.0]]}, "3.parquet")
    assert "different lengths" in refusal(tmp_path, format="dense")


def spark(*vectors):
    fields = {"type": pa.int8(), "size": pa.int32(), "indices": pa.list_(pa.int32())}
    kind = pa.struct({**fields, "values": pa.list_(pa.float64())})
    return {"label": [1.0] * len(vectors), "features": pa.array(vectors, kind)}


def test_spark_vectors_sparse_and_dense(save):
    path = save(
        spark((0, 3, [2], [7]), (1, None, None, [1, 0, 2]), (0, 3, [], [])), row_group_size=9
    )
    assert to_dense(read(path)).tolist() == [[0, 1, 0], [0, 0, 0], [7, 2, 0]]


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (None, "missing"),
        ((0, 4, [0], [1]), "has the length 4"),
        ((1, None, None, [1, 2]), "has the length 2"),
        ((0, 3, [0, 1], [1]), "one index for each value"),
        ((0, 3, [3], [1]), "outside a vector of 3"),
        ((0, 3, [None], [1]), "outside a vector of 3"),
        ((0, 3, [1], [np.nan]), "not a finite number"),
        ((0, 3, [1], [None]), "not a finite number"),
    ],
)
def test_a_bad_vector_is_named_or_dropped(save, bad, cause):
    path = save(spark((0, 3, [2], [7]), bad, (0, 3, [1], [5])), row_group_size=9)
    assert re.search(f"record 2: .*{cause}", refusal(path))
    kept = read(path, skip_invalid=True)
    assert (triples(kept), kept.skipped) == ([(1, 2, 5), (2, 0, 7)], 1)


@pytest.mark.parametrize(
    "others",
    [
        {"second": [[3.0, 4.0]]},
        {"user": [1], "item": [2], "rating": [3]},
        {"v": [[1, 2]], "user": [1]},
    ],
)
def test_lists_that_may_not_be_meant_are_asked_about(save, others):
    path = save({"v": [[1.0, 2.0]], **others})
    assert "--format dense --columns v" in refusal(path)
    assert entries(path, format="dense", columns="v") == [(0, 0, 1), (1, 0, 2)]


@pytest.fixture
def shards(save):
    return [
        save(
            {"row": [f"r{at}", "x", "x"], "col": [at] * 3, "value": [1.0, 2, 3]}, f"{at:02}.parquet"
        )
        for at in range(40)
    ]


def test_small_files_share_splits_and_blocks(shards, save, tmp_path, monkeypatch):
    save({"value": [9], "row": [5], "col": [5]}, "20-unlike.parquet")
    write(tmp_path, "30-text", "row,col,value\n6,6,6\n")
    expected = sorted(
        [*(one for path in shards for one in entries(path)), ("5", 5, 9), ("6", 6, 6)]
    )
    fetched, fetch = [], footers.fetch
    monkeypatch.setattr(footers, "fetch", lambda *a: fetched.append(a) or fetch(*a))
    splits = plan(tmp_path)
    assert len([file for file, _, end in fetched if end == file.size]) == 42
    assert [len(list(split.blocks())) for split in splits] == [1, 1, 1]
    assert entries(tmp_path) == expected and how_read(tmp_path).files == 42


def test_a_fault_in_a_pack_names_its_own_file(shards, save, tmp_path):
    save({"row": ["a", "b", None], "col": [1] * 3, "value": [1.0] * 3}, shards[7].name)
    assert f"{shards[7]}, row group 1, record 1: the row id is missing" in refusal(tmp_path)
    assert read(tmp_path, skip_invalid=True).skipped == 1
    (split,) = plan(tmp_path)
    whole = shards[5].read_bytes()
    for damaged in (whole[:-1], whole[:4] + bytes(40) + whole[44:]):
        shards[5].write_bytes(damaged)
        assert re.match(f"{shards[5]}(, row group 0)?: .* or damaged", refusal(tmp_path))
    with pytest.raises(DataError, match=f"{shards[5].name} changed during the job"):
        list(split.blocks())


def test_each_file_of_a_pack_has_its_own_folders(save, tmp_path):
    for key in ("3", "4", "a%2Fb", "c"):
        save({"row": [1], "value": [2]}, f"col={key}/0.parquet")
    assert entries(tmp_path) == [(1, key, 2) for key in ("3", "4", "a/b", "c")]
