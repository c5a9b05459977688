from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_sketch.core.blocks import concatenate
from beam_sketch.core.buffers import ids_to_arrow
from beam_sketch.core.errors import DataError
from beam_sketch.inputs.tables.batcher import sources_from
from tests.inputs.reading import cut_small, entries, plan, read, refusal, triples, write
from tests.support import SHARED, needs_shared

CLEAN = [(0, 5, 2), (3, 1, 4), (3, 2, 7)]
COLUMNS = {"row": [0, 3, 3], "col": [5, 1, 2], "value": [2, 4, 7]}


@pytest.fixture
def parquet(tmp_path):
    def save(name="m.parquet", base=COLUMNS, **columns):
        path = write(tmp_path, name, b"")
        pq.write_table(pa.table({**base, **columns}), path, row_group_size=2)
        return path

    return save


@pytest.mark.parametrize(
    "kind",
    [
        pa.int8(),
        pa.uint16(),
        pa.int32(),
        pa.uint64(),
        pa.float32(),
        pa.float64(),
        pa.decimal128(25, 3),
    ],
    ids=str,
)
def test_any_number_type(parquet, kind):
    columns = {name: pa.array(cells).cast(kind) for name, cells in COLUMNS.items()}
    assert entries(parquet(**columns)) == CLEAN


def test_decimals_are_exact(parquet):
    values = [Decimal("0.3"), Decimal("1234567.891"), Decimal("0.00000001")]
    rows = [Decimal(2**62 + 1), Decimal("0.0000000000"), Decimal(1)]
    expected = sorted(zip(map(int, rows), COLUMNS["col"], map(float, values), strict=True))
    assert entries(parquet(row=rows, value=values)) == expected


@pytest.mark.parametrize(
    "kind",
    [pa.string(), pa.large_string(), pa.binary(), pa.dictionary(pa.int32(), pa.string())],
    ids=str,
)
def test_text_ids_stay_as_they_are(parquet, kind):
    path = parquet(row=pa.array(["007", "7", "NA"]).cast(kind))
    assert entries(path) == [("007", 5, 2), ("7", 1, 4), ("NA", 2, 7)]


def test_columns_by_name_or_by_request(parquet):
    assert (
        entries(parquet(base={"note": [[1], [], None]}, X=[2, 4, 7], J=[5, 1, 2], I=[0, 3, 3]))
        == CLEAN
    )
    path = parquet(base={}, user=[1], movie=[2], rating=[3], time=[4])
    assert "user, movie, rating, time" in refusal(path)
    assert entries(path, columns=["movie", "user", "rating"]) == [(2, 1, 3)]
    assert entries(path, columns="movie,user") == [(2, 1, 1)]


def test_a_folder_of_unlike_shards(parquet, tmp_path):
    parquet("day=1/part-0.parquet", row=pa.array([0, 3, 3], pa.int16()))
    parquet("day=2/part-0", base={}, value=[0.5], col=[1], row=["x"])
    parquet("day=2/no-records.parquet", base={}, row=pa.array([], pa.null()))
    parquet("_temporary/0/part-0.parquet")
    for name in ("_SUCCESS", "day=2/zero-bytes.parquet"):
        write(tmp_path, name, b"")
    write(tmp_path, "day=1/.part-0.parquet.crc", b"crc")
    assert entries(tmp_path) == [("0", 5, 2), ("3", 1, 4), ("3", 2, 7), ("x", 1, 0.5)]


def test_ids_in_the_names_of_partitions(parquet, tmp_path):
    parquet("a/col=4/0.parquet", base={}, row=[1], value=[2])
    parquet("b/user=a%20b/0.parquet", base={}, item=[1], n=[2])
    assert entries(tmp_path / "a") == [(1, 4, 2)]
    assert "--columns" in refusal(tmp_path / "b")
    assert entries(tmp_path / "b", columns="item,user,n") == [(1, "a b", 2)]


def test_empty_row_groups(tmp_path):
    table, path = pa.table(COLUMNS), tmp_path / "m.parquet"
    with pq.ParquetWriter(path, table.schema) as writer:
        for piece in (table[:0], table[:2], table[:0], table[2:], table[:0]):
            writer.write_table(piece)
    with cut_small(1):
        assert entries(path) == CLEAN
        assert sum(split.size for split in plan(path)) == path.stat().st_size


@pytest.mark.parametrize(
    ("column", "cause"),
    [
        ({"value": [2, 4, None]}, "null"),
        ({"value": [2, 4, np.nan]}, "not a finite number"),
        ({"value": [2, 4, np.inf]}, "not a finite number"),
        ({"value": ["2", "4", "x"]}, "not a finite number"),
        ({"row": [0, 3, None]}, "null"),
        ({"col": [5, 1, None]}, "null"),
        ({"col": [5, 1, -1]}, "negative"),
        ({"col": [5, 1, 1.5]}, "not a whole number"),
        ({"col": [5, 1, 2.0**53]}, "too short to hold all its digits"),
        ({"col": pa.array([5, 1, 2**63], pa.uint64())}, "past 2^63 - 1"),
    ],
)
def test_a_bad_record_is_named_or_dropped(parquet, column, cause):
    path = parquet(**column)
    with pytest.raises(DataError, match="row group 1, record 1") as caught:
        list(plan(path)[0].blocks(rows_only=True))
    assert cause in str(caught.value) and str(caught.value) == refusal(path)
    kept = read(path, skip_invalid=True)
    assert (triples(kept), kept.skipped) == (CLEAN[:2], 1)


def test_labels_that_are_null_or_not_text(parquet):
    assert "row id is missing" in refusal(parquet(row=["a", None, "b"]))
    assert "not UTF-8" in refusal(parquet(row=[b"a", b"\xff", b"b"]))
    assert "cannot be values" in refusal(parquet(value=[[1], [2], [3]]))


def test_negative_ids_as_labels(parquet):
    assert entries(parquet(row=[-1, 3, 3]), ids="text,integer")[0] == ("-1", 5, 2)


def test_damage(parquet):
    path = parquet()
    whole = path.read_bytes()
    for damaged in (
        whole[:3],
        whole[: len(whole) // 2],
        whole[:-1],
        whole[:4] + bytes(40) + whole[44:],
    ):
        path.write_bytes(damaged)
        assert "truncated or damaged" in refusal(path)


@pytest.mark.parametrize(
    ("columns", "options", "expected"),
    [
        ({}, {}, [5, 5, 2]),
        ({}, {"transpose": True}, [3, 3, 3]),
        ({"col": ["a", "b", "c"]}, {}, ["", "", ""]),
        ({"value": [0, 4, 7]}, {}, [5, 1, 2]),
        ({"value": [-1, 4, 7]}, {}, [5, 1, 2]),
        ({"value": pa.array([0, 2**63, 7], pa.uint64())}, {}, [5, 1, 2]),
    ],
)
def test_the_norms_pass_skips_a_column_only_where_it_may(parquet, columns, options, expected):
    (split,) = plan(parquet(**columns), **options)
    brief, full = (concatenate(list(split.blocks(rows_only))) for rows_only in (True, False))
    assert brief.col.tolist() == expected
    assert np.array_equal(brief.row, full.row) and np.array_equal(brief.value, full.value)


def test_a_row_group_is_streamed(tmp_path):
    numbers = np.arange(2_000_000)
    path = tmp_path / "m.parquet"
    table = pa.table({"row": numbers, "col": numbers, "value": numbers + 0.5})
    pq.write_table(table, path, row_group_size=len(table), compression="none", use_dictionary=False)
    before = pa.total_allocated_bytes()
    (split,) = plan(path)
    held = [(len(block), pa.total_allocated_bytes() - before) for block in split.blocks()]
    assert split.alone and sum(count for count, _ in held) == len(table)
    assert max(size for _, size in held) < table.nbytes / 2


def test_arrow_data_in_memory():
    table = pa.concat_tables([pa.table(COLUMNS)[:1], pa.table(COLUMNS)[1:]])
    assert triples(concatenate(list(sources_from([table])))) == CLEAN
    batch = pa.record_batch(COLUMNS)[1:]
    (block,) = sources_from([batch])
    assert np.shares_memory(block.row, batch["row"].to_numpy())
    with pytest.raises(
        DataError, match=r"index 1: the value is missing \(null\)\. It is \{.*\}\.$"
    ):
        list(sources_from([pa.table({**COLUMNS, "value": [1, None, 2]})]))


@pytest.mark.parametrize("ids", [np.arange(6)[::2], np.array(["a", "é"], object)])
def test_ids_to_arrow(ids):
    assert ids_to_arrow(ids).to_pylist() == ids.tolist()


@needs_shared
def test_public_files():
    folder = SHARED / "formats/parquet"
    for path in folder.glob("*.parquet"):
        assert path.name in refusal(path)
    path = folder / "alltypes_plain.parquet"
    table = pq.read_table(path).to_pydict()
    expected = zip(
        table["id"], map(bytes.decode, table["string_col"]), table["float_col"], strict=True
    )
    assert entries(path, columns="id,string_col,float_col") == sorted(expected)


def long_labels(size):
    """50 labels of 9 kB, which decoded for 250,000 records pass 2 GiB."""
    labels = pa.array([f"{number:02d}" + "x" * 9000 for number in range(50)])
    return pa.DictionaryArray.from_arrays(np.arange(size, dtype=np.int32) % 50, labels)


def test_long_dictionary_labels_are_never_decoded(tmp_path):
    table = pa.table({"row": np.arange(300_000), "col": long_labels(300_000)})
    pq.write_table(table, tmp_path / "m.parquet")
    for block in (read(tmp_path / "m.parquet"), concatenate(list(sources_from([table])))):
        assert [int(label[:2]) for label in block.col] == (block.row % 50).tolist()
    assert "record 1:" in refusal(tmp_path / "m.parquet", ids="integer")


def test_a_dictionary_may_hold_nulls_and_repeats():
    labels = pa.array(["a", None, "b", "a"])

    def columns(indices):
        col = pa.DictionaryArray.from_arrays(pa.array(indices, pa.int8()), labels)
        (block,) = sources_from([pa.table({"row": [0, 1, 2], "col": col})])
        return block.col.tolist(), len(set(block.col_key))

    assert columns([3, 2, 0]) == (["a", "b", "a"], 2)
    for missing in (1, None):
        with pytest.raises(DataError, match="index 2: the column id is missing"):
            columns([0, 2, missing])


@pytest.mark.parametrize("coded", [True, False])
def test_long_plain_labels_come_in_small_blocks(tmp_path, coded):
    table = pa.table({"row": np.arange(30_000), "col": long_labels(30_000)})
    pq.write_table(table, tmp_path / "m.parquet", store_schema=False, use_dictionary=coded)
    (split,) = plan(tmp_path / "m.parquet")
    blocks = list(split.blocks())
    assert max(block.nbytes for block in blocks) < 64e6
    assert concatenate(blocks).row.tolist() == list(range(30_000))
