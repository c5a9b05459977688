"""Our own reading of label columns, against what was written and against Arrow's."""

import io

import duckdb
import numpy as np
import polars
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_sketch as bs
from beam_sketch.inputs.formats.parquet import entries as parquet_entries
from beam_sketch.inputs.formats.parquet.label_pages import label_chunk
from beam_sketch.inputs.split_planning import plan_splits
from beam_sketch.inputs.tables import splits
from beam_sketch.inputs.tables.read_options import ReadOptions

RNG = np.random.default_rng(0)
WORDS = ["", "é", "x" * 300, *(f"item-{number}" for number in range(3000))]
LABELS = [
    WORDS[at] for at in np.repeat(RNG.integers(len(WORDS), size=4000), RNG.geometric(0.3, 4000))
]
TABLE = pa.table({"row": LABELS, "col": LABELS[::-1], "value": RNG.random(len(LABELS)) + 1})


def first_chunk(data):
    metadata = pq.read_metadata(io.BytesIO(data))
    chunk = metadata.row_group(0).column(0)
    start = chunk.dictionary_page_offset or chunk.data_page_offset
    return slice(start, start + chunk.total_compressed_size), chunk


def written(table=TABLE, **options):
    pq.write_table(table, sink := io.BytesIO(), write_batch_size=100, **options)
    return sink.getvalue()


@pytest.mark.parametrize("compression", ["none", "snappy", "zstd", "gzip"])
@pytest.mark.parametrize("version", ["1.0", "2.0"])
@pytest.mark.parametrize("is_optional", [True, False])
@pytest.mark.parametrize("dictionary", [0, 9000, 1 << 20], ids=["no dictionary", "full", "roomy"])
def test_each_common_form(compression, version, is_optional, dictionary):
    data = written(
        TABLE.cast(TABLE.schema.set(0, pa.field("row", pa.string(), is_optional))),
        compression=compression,
        data_page_version=version,
        data_page_size=2000,
        use_dictionary=bool(dictionary),
        dictionary_pagesize_limit=dictionary or None,
        write_page_checksum=is_optional,
    )
    where, chunk = first_chunk(data)
    labels = label_chunk(data[where], chunk, is_optional)
    assert (len(labels.coded) > 0, len(labels.spelled) > 0) == (dictionary > 0, dictionary < 10_000)
    batches = (labels.between(at, min(at + 999, len(LABELS))) for at in range(0, len(LABELS), 999))
    assert [label for batch in batches for label in batch] == LABELS


@pytest.mark.parametrize("writer", ["arrow", "polars", "duckdb"])
def test_files_of_each_writer_take_this_way(writer, tmp_path, monkeypatch):
    path, taken = str(tmp_path / "a.parquet"), []
    {
        "arrow": lambda: pq.write_table(TABLE, path, row_group_size=5000),
        "polars": lambda: polars.from_arrow(TABLE).write_parquet(path),
        "duckdb": lambda: duckdb.from_arrow(TABLE).write_parquet(path),
    }[writer]()
    monkeypatch.setattr(splits, "BATCH_ENTRIES", 3000)
    monkeypatch.setattr(
        parquet_entries,
        "label_chunk",
        lambda *given: taken.append(label_chunk(*given)) or taken[-1],
    )
    blocks = [block for split in plan_splits([path], ReadOptions()) for block in split.blocks()]
    assert taken and all(one is not None for one in taken)
    for name in TABLE.column_names:
        assert [x for block in blocks for x in getattr(block, name)] == TABLE[name].to_pylist()


@pytest.mark.parametrize("compression", ["none", "snappy"])
@pytest.mark.parametrize("version", ["1.0", "2.0"])
def test_a_damaged_byte_is_harmless_or_read_as_by_arrow_or_left_to_it(compression, version):
    data = written(
        TABLE[:250].select(["row"]),
        compression=compression,
        data_page_version=version,
        dictionary_pagesize_limit=200,
        write_statistics=False,
    )
    (where, chunk), left = first_chunk(data), 0
    for place in range(where.start, where.stop):
        damaged = bytearray(data)
        damaged[place] ^= 1 << place % 8
        if (labels := label_chunk(bytes(damaged[where]), chunk, True)) is None:
            left += 1
        elif (ours := list(labels.between(0, 250))) != LABELS[:250]:
            theirs = pq.ParquetFile(io.BytesIO(damaged)).read(use_threads=False)["row"]
            assert ours == theirs.to_pylist(), place
    assert 0 < left < where.stop - where.start


def test_a_null_is_named(tmp_path):
    table = TABLE[:9].set_column(0, "row", pa.array([*"abcdefg", None, "h"]))
    pq.write_table(table, tmp_path / "a.parquet", write_statistics=False)
    with pytest.raises(bs.DataError, match=r"record 8: the row id is missing"):
        bs.stats(tmp_path / "a.parquet")
