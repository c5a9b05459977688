"""Every encoding, in small and in large files, by our page reader or by Arrow's."""

import subprocess
import sys

import duckdb
import numpy as np
import polars
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_sketch.inputs.formats.parquet import footers
from beam_sketch.inputs.formats.parquet.row_groups import OpenFile
from beam_sketch.inputs.tables import splits
from tests.inputs.reading import plan, read, refusal
from tests.support import ROOT, SHARED, needs_shared

RNG = np.random.default_rng(0)
IDS = np.repeat(RNG.integers(3000, size=2000), RNG.geometric(0.3, 2000))
WORDS = np.array(["", "é", "x" * 300, *(f"item-{number}" for number in range(3000))], object)
VALUES = RNG.random(len(IDS)).astype(np.float32) + 1
TABLES = {
    "labels": pa.table({"row": WORDS[IDS], "col": WORDS[IDS[::-1]], "value": VALUES}),
    "numbers": pa.table(
        {"row": IDS << 40, "col": IDS[::-1].astype(np.uint32), "value": VALUES.astype(float) / 3}
    ),
}


@pytest.fixture(params=TABLES)
def table(request):
    return TABLES[request.param]


@pytest.fixture
def check(tmp_path, monkeypatch, table):
    """Reads two files as a pack, and each as a large file. Tells the columns that Arrow read."""
    by_arrow, batches = set(), OpenFile.batches
    monkeypatch.setattr(OpenFile, "batches", lambda *a: by_arrow.update(a[2]) or batches(*a))

    def checked(write):
        for name in ("a.parquet", "b.parquet"):
            write(str(tmp_path / name))
        for small_bytes, batch, count in ((1 << 20, 1 << 18, 1), (0, 999, 2)):
            monkeypatch.setattr(footers, "SMALL_BYTES", small_bytes)
            monkeypatch.setattr(splits, "BATCH_ENTRIES", batch)
            assert len(plan(tmp_path)) == count
            by_arrow.clear()
            blocks = [block for split in plan(tmp_path) for block in split.blocks()]
            for name in table.column_names:
                cells = [cell for block in blocks for cell in getattr(block, name).tolist()]
                assert cells == 2 * table[name].to_pylist()
        return by_arrow

    return checked


@pytest.mark.parametrize("compression", ["none", "snappy", "zstd", "gzip"])
@pytest.mark.parametrize(
    ("version", "is_optional"), [("1.0", 0), ("1.0", 1), ("2.0", 0), ("2.0", 1)]
)
@pytest.mark.parametrize("dictionary", [0, 5000, 1 << 20], ids=["no dictionary", "full", "roomy"])
def test_common_forms_need_no_arrow(check, table, compression, version, is_optional, dictionary):
    schema = pa.schema([field.with_nullable(is_optional) for field in table.schema])
    options = {
        "compression": compression,
        "data_page_version": version,
        "data_page_size": 4000,
        "write_batch_size": 100,
        "use_dictionary": bool(dictionary),
        "dictionary_pagesize_limit": dictionary or None,
        "write_page_checksum": is_optional,
    }
    assert not check(lambda path: pq.write_table(table.cast(schema), path, 4000, **options))


@pytest.mark.parametrize("other", [0, 1])
def test_other_encodings(check, table, other):
    if table is TABLES["labels"]:
        encoding = ["DELTA_LENGTH_BYTE_ARRAY", "DELTA_BYTE_ARRAY"][other]
    else:
        encoding = ["DELTA_BINARY_PACKED", "BYTE_STREAM_SPLIT"][other]
    encodings = {"col": encoding, "value": "BYTE_STREAM_SPLIT"}
    options = {"use_dictionary": ["row"], "column_encoding": encodings}
    assert check(lambda path: pq.write_table(table, path, 4000, **options)) == {"col", "value"}


@pytest.mark.parametrize("compression", ["lz4", "brotli"])
def test_other_codecs(check, table, compression):
    assert len(check(lambda path: pq.write_table(table, path, compression=compression))) == 3


def test_other_writers(check, table):
    def copy(path, version):
        duckdb.from_arrow(table).query("t", f"COPY t TO '{path}' (parquet_version {version})")

    assert not check(polars.from_arrow(table).write_parquet)
    assert not check(lambda path: copy(path, "v1"))
    assert check(lambda path: copy(path, "v2"))


@pytest.mark.parametrize("compression", ["snappy", "zstd"])
def test_patterns_of_every_period_and_pages_larger_than_a_fetch(tmp_path, monkeypatch, compression):
    """These give Snappy each kind of copy, among them those that run into their own output."""
    units = ["".join(RNG.choice(list("abcdefgh"), length)) for length in range(1, 40)]
    labels = [unit * times + "." * (times % 5) for unit in units for times in range(1, 40)]
    labels += [RNG.bytes(size).hex() for size in (29, 31, 130, 40_000, 200_000)] + labels[::7]
    table = pa.table({"row": labels, "col": np.arange(len(labels)) // 3})
    pq.write_table(table, tmp_path / "m.parquet", use_dictionary=False, compression=compression)
    monkeypatch.setattr(footers, "SMALL_BYTES", 0)
    monkeypatch.setattr(splits, "BATCH_ENTRIES", 50)
    monkeypatch.delattr(OpenFile, "batches")
    block = read(tmp_path)
    assert [block.row.tolist(), block.col.tolist()] == list(table.to_pydict().values())


def test_columns_after_nested_ones(check, table):
    kind = pa.struct({"row": pa.int64(), "b": pa.map_(pa.int8(), pa.list_(pa.int8()))})
    nested = pa.array([{"row": 1, "b": [(1, [2])]}] * len(table), kind)
    assert not check(lambda path: pq.write_table(table.add_column(1, "extra", nested), path))


@pytest.mark.parametrize("column", range(3))
def test_arrow_takes_over_at_a_null(tmp_path, table, column):
    is_null = np.arange(len(table)) == 5000
    cells = pa.array(table[column].to_numpy(), table[column].type, mask=is_null)
    table = table.set_column(column, table.column_names[column], cells)
    pq.write_table(table, tmp_path / "m.parquet", data_page_size=999, write_statistics=False)
    assert "record 5001" in refusal(tmp_path) and "missing (null)" in refusal(tmp_path)
    kept = read(tmp_path, skip_invalid=True)
    assert [one.tolist() for one in (kept.row, kept.col, kept.value)] == [
        cells.to_pylist() for cells in table.drop_null().columns
    ]


def test_a_damaged_byte_is_refused_by_name_or_read_as_by_pyarrow():
    command = [sys.executable, "-m", "tests.inputs.formats.parquet.mutations", "1000", "0"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "both read" in done.stdout and "both refuse" in done.stdout


@needs_shared
@pytest.mark.parametrize("name", ["short_row_group", "abort", "bad_name", "index_error"])
def test_damage_that_people_report(name):
    message = refusal(SHARED / f"cases/files/damaged/{name}.parquet")
    assert name in message and "damaged" in message
