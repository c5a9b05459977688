"""Generated counts with real structure, which the speed of `pca` is measured on.

python -m benchmarks.topics LAYOUT ENTRIES   prints the folder of Parquet files
"""

import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from benchmarks.workload import CACHE

LAYOUTS = ("whole-columns", "shuffled", "text-ids")
ROWS, TOPICS = 30_000, 40
_WORDS_A_COLUMN, _CHUNK_COLUMNS = 140, 10_000
_FILE_ENTRIES = 5_000_000
_TABLE_WORDS = 1 << 18


def _chunks(entries: int) -> Iterator[pa.Table]:
    """Each column draws its words from three of the topics. 1e8 entries are 926,000 columns."""
    rng = np.random.default_rng(0)
    weights = rng.gamma(0.3, size=(TOPICS, ROWS)) / np.arange(3, ROWS + 3)
    ids = rng.permutation(ROWS)
    words = np.stack([rng.choice(ids, _TABLE_WORDS, p=row / row.sum()) for row in weights])
    shape, first = (_CHUNK_COLUMNS, _WORDS_A_COLUMN), 0
    while entries:
        mixture = rng.integers(TOPICS, size=(_CHUNK_COLUMNS, 3))
        topics = np.take_along_axis(mixture, rng.choice(3, shape, p=[0.6, 0.3, 0.1]), axis=1)
        rows = words[topics, rng.integers(_TABLE_WORDS, size=shape)]
        cells = rows + ROWS * np.arange(first, first + _CHUNK_COLUMNS)[:, None]
        cells, counts = (part[:entries] for part in np.unique(cells, return_counts=True))
        yield pa.table({"row": cells % ROWS, "col": cells // ROWS, "value": counts.astype(float)})
        entries, first = entries - len(cells), first + _CHUNK_COLUMNS


def _as_text(table: pa.Table) -> pa.Table:
    for place, prefix in enumerate(("item-", "user-")):
        labels = pc.binary_join_element_wise(prefix, table[place].cast(pa.string()), "")
        table = table.set_column(place, table.field(place).name, labels)
    return table


def _write(folder: Path, layout: str, entries: int) -> None:
    rng, files = np.random.default_rng(1), -(-entries // _FILE_ENTRIES)
    paths = [folder / f"{number:04d}.parquet" for number in range(files)]
    writers: list[pq.ParquetWriter] = []
    written = 0
    for chunk in _chunks(entries):
        chunk = _as_text(chunk) if layout == "text-ids" else chunk
        writers = writers or [pq.ParquetWriter(path, chunk.schema) for path in paths]
        if layout == "shuffled":
            shares = np.array_split(rng.permutation(len(chunk)), files)
            for writer, share in zip(writers, shares, strict=True):
                writer.write_table(chunk.take(share))
        else:
            writers[written // _FILE_ENTRIES].write_table(chunk)
        written += len(chunk)
    for writer, path in zip(writers, paths, strict=True):
        writer.close()
        if layout == "shuffled":
            table = pq.read_table(path)
            pq.write_table(table.take(rng.permutation(len(table))), path)


def ensure_topics(layout: str, entries: int) -> Path:
    """The folder, which is generated once."""
    folder = CACHE / f"topics-{entries}-{layout}"
    if not folder.exists():
        unfinished = folder.with_suffix(".unfinished")
        shutil.rmtree(unfinished, ignore_errors=True)
        unfinished.mkdir(parents=True)
        _write(unfinished, layout, entries)
        unfinished.rename(folder)
    return folder


if __name__ == "__main__":
    print(ensure_topics(sys.argv[1], int(float(sys.argv[2]))))
