"""The generated matrix that speed and memory are measured on."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

CACHE = Path(__file__).resolve().parent.parent / ".cache" / "workloads"
ROWS = 100_000
ENTRIES_A_COLUMN = 100
_CHUNK_COLUMNS = 10_000


def workload_chunks(entries: int) -> Iterator[pa.Table]:
    """Rows of Zipf popularity, 100 entries a column, log-normal values.

    Rows are drawn independently, so a popular row's cell may get several records.
    """
    rng = np.random.default_rng(0)
    popularity = 1 / np.arange(1, ROWS + 1)
    cumulative = np.cumsum(popularity / popularity.sum())[:-1]
    ids = rng.permutation(ROWS)
    size = _CHUNK_COLUMNS * ENTRIES_A_COLUMN
    for start in range(0, entries, size):
        position = np.arange(start, min(start + size, entries))
        row = ids[np.searchsorted(cumulative, rng.random(len(position)))]
        value = rng.lognormal(size=len(position))
        yield pa.table({"row": row, "col": position // ENTRIES_A_COLUMN, "value": value})


def write_parquet(path: Path, chunks: Iterator[pa.Table]) -> None:
    """With Arrow's default settings, and a row group for each chunk."""
    first = next(chunks)
    with pq.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for chunk in chunks:
            writer.write_table(chunk)


def ensure_workload(entries: int) -> Path:
    """The workload as one Parquet file, which is generated once."""
    path = CACHE / f"zipf-{entries}.parquet"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        scratch = path.with_suffix(f".{os.getpid()}")
        write_parquet(scratch, workload_chunks(entries))
        scratch.replace(path)
    return path
