"""Generated counts of other shapes than `benchmarks.topics` has: tall, or with short columns.

python -m benchmarks.shapes NAME   prints the file
"""

import os
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.workload import CACHE

# Rows, columns, and words drawn from the topics for each column.
SHAPES = {
    "text": (200_000, 20_000, 124),
    "million-rows": (1_000_000, 20_000, 99),
    "short-columns": (2_000, 1_000_000, 5),
    "cells": (2_000, 200_000, 140),
}
_TOPICS, _TOPIC_WORDS = 300, 1 << 14


def counts(rows: int, columns: int, words: int) -> pa.Table:
    """Each column draws words of Zipf popularity from three topics. Every row occurs."""
    rng = np.random.default_rng(0)
    popularity = np.cumsum(1 / np.arange(3, rows + 3))
    ranks = np.searchsorted(popularity, rng.random((_TOPICS, _TOPIC_WORDS)) * popularity[-1])
    # Half of a topic's words are the common ones, and the others are popular in it alone.
    ranks[:, ::2] = (ranks[:, ::2] + rng.integers(rows, size=(_TOPICS, 1))) % rows
    sizes = 1 / np.sqrt(np.arange(1, _TOPICS + 1))
    mixture = rng.choice(_TOPICS, (columns, 3), p=sizes / sizes.sum())
    shares = rng.choice(3, (columns, words), p=[0.6, 0.3, 0.1])
    topics = np.take_along_axis(mixture, shares, axis=1)
    drawn = ranks[topics, rng.integers(_TOPIC_WORDS, size=topics.shape)]
    rare = np.setdiff1d(np.arange(rows), drawn)
    row = rng.permutation(rows)[np.concatenate([drawn.ravel(), rare])]
    col = np.concatenate([np.arange(columns).repeat(words), rng.integers(columns, size=len(rare))])
    cells, values = np.unique(row + rows * col, return_counts=True)
    return pa.table({"row": cells % rows, "col": cells // rows, "value": values.astype(float)})


def _write_h5ad(table: pa.Table, path: Path) -> None:
    import anndata
    from scipy import sparse

    row, col, value = (column.to_numpy() for column in table.columns)
    anndata.AnnData(sparse.csr_matrix((value.astype(np.float32), (col, row)))).write_h5ad(path)


def ensure_shape(name: str) -> Path:
    """The file, which is generated once."""
    suffix, write = ("h5ad", _write_h5ad) if name == "cells" else ("parquet", pq.write_table)
    path = CACHE / f"shape-{name}.{suffix}"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(f".{os.getpid()}")
        write(counts(*SHAPES[name]), unfinished)
        unfinished.replace(path)
    return path


if __name__ == "__main__":
    print(ensure_shape(sys.argv[1]))
