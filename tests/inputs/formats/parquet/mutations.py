"""Damages one byte of a Parquet file at a time, and holds our reading against PyArrow's.

It runs in a process of its own, since a fault may abort. For a longer run than the tests make:

    python -m tests.inputs.formats.parquet.mutations COUNT SEED
"""

import collections
import io
import sys
import tempfile
import traceback
import warnings
from pathlib import Path
from unittest import mock

import duckdb
import numpy as np
import polars
import pyarrow as pa
import pyarrow.parquet as pq

from beam_sketch.core.errors import DataError
from beam_sketch.inputs.formats.parquet import footers
from beam_sketch.inputs.split_planning import plan_splits
from beam_sketch.inputs.tables.read_options import ReadOptions

RECORDS = 120
RNG = np.random.default_rng(0)
NUMBERS = pa.table(
    {
        "row": RNG.integers(40, size=RECORDS),
        "col": np.arange(RECORDS, dtype=np.int32) // 10,
        "value": RNG.integers(1, 90, RECORDS) / 4,
    }
)
LABELS = pa.table(
    [[f"id-{number}" for number in ids.to_pylist()] for ids in NUMBERS.columns[:2]] + [NUMBERS[2]],
    NUMBERS.column_names,
)
# The dictionary fills up, so that plain pages follow coded ones.
OVERFLOWING = {"dictionary_pagesize_limit": 100, "write_batch_size": 20, "data_page_size": 50}


def by_arrow(table, **options):
    pq.write_table(table, sink := io.BytesIO(), **{"row_group_size": 70, **options})
    return sink.getvalue()


def originals(folder):
    """Each file's bytes, and the options that read it."""
    entries, dense = ReadOptions(), ReadOptions(format="dense", columns="1-3")
    required = pa.schema([field.with_nullable(False) for field in NUMBERS.schema])
    for table in (NUMBERS, LABELS):
        for compression in ("none", "snappy", "zstd", "gzip"):
            yield by_arrow(table, compression=compression, **OVERFLOWING), entries
        yield by_arrow(table, compression="none", data_page_version="2.0", **OVERFLOWING), entries
        yield by_arrow(table, write_page_checksum=True, store_schema=False), entries
        polars.from_arrow(table).write_parquet(sink := io.BytesIO(), compression="uncompressed")
        yield sink.getvalue(), entries
        for version in ("v1", "v2"):
            options = f"parquet_version {version}, compression uncompressed"
            duckdb.from_arrow(table).query("t", f"COPY t TO '{folder}/d.parquet' ({options})")
            yield (folder / "d.parquet").read_bytes(), entries
    yield by_arrow(NUMBERS.cast(required), compression="none", use_dictionary=False), entries
    coded = LABELS.set_column(0, "row", LABELS[0].dictionary_encode())
    yield by_arrow(coded, compression="none"), entries
    numerals = NUMBERS.set_column(2, "value", NUMBERS[2].cast(pa.string()).dictionary_encode())
    yield by_arrow(numerals, compression="none"), entries
    yield by_arrow(NUMBERS, compression="none"), dense
    vectors = pa.table({"vector": NUMBERS[2].to_numpy().reshape(-1, 3).tolist()})
    yield by_arrow(vectors, compression="none"), ReadOptions(format="dense", columns="1")


def arrows_entries(data, options):
    """None if PyArrow refuses the file, or reads what is no matrix."""
    try:
        file = pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True)
        table = file.read(use_threads=False)
        columns = [column.to_pylist() for column in table.columns]
        if options.format != "dense":
            rows, cols = (
                [x.decode() if type(x) is bytes else x for x in ids] for ids in columns[:2]
            )
            return list(zip(rows, cols, map(float, columns[2]), strict=True))
        lines = columns[0] if len(columns) == 1 else zip(*columns, strict=True)
        cells = ((i, j, float(x)) for j, line in enumerate(lines) for i, x in enumerate(line))
        return [cell for cell in cells if cell[2]]
    except Exception:
        return None


def our_entries(paths, options):
    splits = plan_splits(list(map(str, paths)), options)
    brief, whole = (
        [
            entry
            for split in splits
            for block in split.blocks(rows_only)
            for entry in zip(block.row.tolist(), block.col.tolist(), block.value, strict=True)
        ]
        for rows_only in (True, False)
    )
    assert [entry[::2] for entry in brief] == [entry[::2] for entry in whole]
    return whole


def outcome(folder, number, original, damaged, options):
    """By turns, the file is read as a small one, as a large one, and among others."""
    paths, theirs = [folder / f"{number}.parquet"], arrows_entries(damaged, options)
    paths[0].write_bytes(damaged)
    if number % 3 == 2 and options.format != "dense":
        paths.append(folder / f"sound-{number}.parquet")
        paths[1].write_bytes(original)
        theirs = theirs and theirs + arrows_entries(original, options)
    try:
        with mock.patch.object(footers, "SMALL_BYTES", 0 if number % 3 == 1 else 1 << 20):
            ours = our_entries(paths, options)
    except DataError as error:
        assert str(paths[0]) in str(error), error
        return "both refuse" if theirs is None else "we refuse"
    finally:
        for path in paths:
            path.unlink()
    assert theirs is not None, "PyArrow refuses it"
    as_text = [[(str(i), str(j), x) for i, j, x in entries] for entries in (ours, theirs)]
    assert ours == theirs or as_text[0] == as_text[1], "PyArrow reads it otherwise"
    return "both read"


def main(count, seed):
    warnings.simplefilter("ignore")
    rng, outcomes = np.random.default_rng(seed), collections.Counter()
    with tempfile.TemporaryDirectory() as folder:
        files = list(originals(Path(folder)))
        for number, (original, options) in enumerate(files):
            assert outcome(Path(folder), -1 - number, original, original, options) == "both read"
        for number in range(count):
            original, options = files[which := rng.integers(len(files))]
            damaged, place = bytearray(original), rng.integers(len(original))
            damaged[place] ^= 1 << rng.integers(8) if rng.random() < 0.6 else rng.integers(1, 256)
            try:
                outcomes[outcome(Path(folder), number, original, bytes(damaged), options)] += 1
            except Exception:
                change = f"byte {place} from {original[place]} to {damaged[place]}"
                print(f"file {which}, {change}: {traceback.format_exc(-2)}", flush=True)
                outcomes["FAULT"] += 1
    print(dict(outcomes))
    return "FAULT" in outcomes


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
