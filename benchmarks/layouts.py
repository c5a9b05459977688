"""The workload in other files and with other ids. `python -m benchmarks.layouts NAME ENTRIES`."""

import gzip
import io
import shutil
import sys
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from benchmarks.workload import (
    CACHE,
    ENTRIES_A_COLUMN,
    ROWS,
    ensure_workload,
    workload_chunks,
    write_parquet,
)

ENTRIES_A_SMALL_FILE = 10_000
GZIP_FILES = 20
MANY_ROWS = 10_000_000


def _one_row_group(path: Path, entries: int) -> None:
    table = pa.concat_tables(workload_chunks(entries))
    pq.write_table(table, path, row_group_size=entries)  # pyarrow caps a group at 2**26 rows


def _small_files(path: Path, entries: int, size: int = ENTRIES_A_SMALL_FILE) -> None:
    path.mkdir()
    batches = (batch for chunk in workload_chunks(entries) for batch in chunk.to_batches(size))
    for number, batch in enumerate(batches):
        pq.write_table(pa.table(batch), path / f"{number:05d}.parquet")


def _write_lines(file: io.BufferedIOBase, chunks: Iterator[pa.Table], delimiter: str) -> None:
    options = pyarrow.csv.WriteOptions(
        include_header=False, delimiter=delimiter, quoting_style="none"
    )
    for chunk in chunks:
        sink = pa.BufferOutputStream()
        pyarrow.csv.write_csv(chunk, sink, options)
        file.write(sink.getvalue())


def _write_csv(path: Path, chunks: Iterator[pa.Table]) -> None:
    with gzip.open(path, "wb", 1) if ".gz" in path.name else open(path, "wb") as file:
        file.write(b"row,col,value\n")
        _write_lines(file, chunks, ",")


def _csv(path: Path, entries: int) -> None:
    _write_csv(path, workload_chunks(entries))


def _gzip_files(path: Path, entries: int) -> None:
    path.mkdir()
    size = entries // GZIP_FILES
    batches = (batch for chunk in workload_chunks(entries) for batch in chunk.to_batches(size))
    held: list[pa.Table] = []
    for number, batch in enumerate(batches):
        held.append(pa.table(batch))
        if sum(map(len, held)) >= size:
            _write_csv(path / f"{number:05d}.csv.gz", iter(held))
            held = []


def _matrix_market(path: Path, entries: int) -> None:
    from_one = (
        pa.table({"i": pc.add(chunk["row"], 1), "j": pc.add(chunk["col"], 1), "x": chunk["value"]})
        for chunk in workload_chunks(entries)
    )
    with open(path, "wb") as file:
        file.write(b"%%MatrixMarket matrix coordinate real general\n")
        file.write(f"{ROWS} {entries // ENTRIES_A_COLUMN} {entries}\n".encode())
        _write_lines(file, from_one, " ")


def _with_ids(name: str, ids: Callable[[np.ndarray], object]) -> Callable[[Path, int], None]:
    """The workload with one id column replaced by a function of each entry's position."""

    def write(path: Path, entries: int) -> None:
        def chunks() -> Iterator[pa.Table]:
            start = 0
            for chunk in workload_chunks(entries):
                column = pa.array(ids(np.arange(start, start + len(chunk))))
                yield chunk.set_column(chunk.column_names.index(name), name, column)
                start += len(chunk)

        write_parquet(path, chunks())

    return write


def _named(prefix: str, ids: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.binary_join_element_wise(prefix, ids.cast(pa.string()), "-")


def _uuid(prefix: str, ids: pa.ChunkedArray) -> pa.Array:
    distinct, codes = np.unique(ids.to_numpy(), return_inverse=True)
    labels = [str(uuid.uuid5(uuid.NAMESPACE_OID, f"{prefix}{number}")) for number in distinct]
    return pa.array(labels).take(codes)


def _labelled(
    spell: Callable[..., object], write: Callable[[Path, Iterator[pa.Table]], None] = write_parquet
) -> Callable[[Path, int], None]:
    def labelled(chunk: pa.Table) -> pa.Table:
        ids = {"row": spell("item", chunk["row"]), "col": spell("user", chunk["col"])}
        return pa.table({**ids, "value": chunk["value"]})

    return lambda path, entries: write(path, map(labelled, workload_chunks(entries)))


def _anndata(path: Path, entries: int) -> None:
    """With 32-bit numbers, as scanpy keeps them, and gzip if the name says so."""
    import anndata
    from scipy import sparse

    cells = []
    for chunk in workload_chunks(entries):
        row, value = chunk["row"].to_numpy().astype(np.int32), chunk["value"].to_numpy()
        starts = np.arange(0, len(row) + 1, ENTRIES_A_COLUMN, dtype=np.int32)
        shape = len(starts) - 1, ROWS
        cells.append(sparse.csr_matrix((value.astype(np.float32), row, starts), shape))
    compression = "gzip" if "gzip" in path.name else None
    anndata.AnnData(sparse.vstack(cells)).write_h5ad(path, compression=compression)


def _many_rows(position: np.ndarray) -> np.ndarray:
    return position * 7_654_321 % MANY_ROWS  # coprime, so every row occurs


def _scattered(ids: np.ndarray) -> np.ndarray:
    return (ids * 0x2545F4914F6CDD1D) & (2**63 - 1)


LAYOUTS: dict[str, Callable[[Path, int], None]] = {
    "one-row-group.parquet": _one_row_group,
    "small-files": _small_files,
    "4000-files": lambda path, entries: _small_files(path, entries, entries // 4000),
    "plain.csv": _csv,
    "one.csv.gz": _csv,
    "gzip-files": _gzip_files,
    "plain.mtx": _matrix_market,
    "plain.h5ad": _anndata,
    "gzip.h5ad": _anndata,
    "dense-rows.parquet": _with_ids("row", _many_rows),
    "scattered-rows.parquet": _with_ids("row", lambda position: _scattered(_many_rows(position))),
    "text-ids.parquet": _labelled(_named),
    "uuids.parquet": _labelled(_uuid),
    "text-ids.csv": _labelled(_named, _write_csv),
    "distinct-columns.parquet": _with_ids("col", _scattered),
}


def ensure_layout(layout: str, entries: int) -> Path:
    if layout == "default":
        return ensure_workload(entries)
    path = CACHE / f"{entries}-{layout}"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        scratch = path.with_name(f"unfinished-{path.name}")
        shutil.rmtree(scratch, ignore_errors=True)
        LAYOUTS[layout](scratch, entries)
        scratch.replace(path)
    return path


if __name__ == "__main__":
    print(ensure_layout(sys.argv[1], int(sys.argv[2])))
