"""Compiles the kernels ahead of a job: `python -m beam_sketch.cli.warm_up`.

numba compiles a kernel for the types that it is called with, so this runs the usual jobs on a
small matrix. The code goes to `NUMBA_CACHE_DIR`, or else beside the package.
"""

import tempfile
import warnings
from pathlib import Path

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

import beam_sketch as bs


def _counts(text_ids: bool) -> pa.Table:
    rng = np.random.default_rng(0)
    cells = np.nonzero(rng.random((80, 300)) < 0.3)
    row, col = (np.char.add("id", ids.astype(str)) if text_ids else ids for ids in cells)
    return pa.table({"row": row, "col": col, "value": 1.0 + rng.poisson(2, len(row))})


def _run_usual_jobs(table: pa.Table, folder: Path) -> None:
    pyarrow.parquet.write_table(table, folder / "counts.parquet")
    pyarrow.csv.write_csv(
        table, folder / "counts.csv", pyarrow.csv.WriteOptions(quoting_style="none")
    )
    with beam.Pipeline("FnApiRunner") as pipeline:
        for name in ("counts.parquet", "counts.csv"):
            entries = pipeline | f"Read {name}" >> bs.ReadMatrix(str(folder / name))
            parts = entries | f"Sketch {name}" >> bs.SketchMatrix(1000, seed=1)
            parts | f"Write {name}" >> bs.WriteSketch(str(folder / f"sketch of {name}"))
    sketches = [
        bs.sketch(table, 1000, method="l1"),
        bs.sketch(table, 1000, method="balanced", compact=True, sum_duplicates=True),
        bs.sketch(table, error=0.5),
    ]
    bs.merge(sketches, 1000)
    bs.sketch(table, 500, method="tuned")
    bs.pca(folder / "counts.parquet", 3, normalize="lognorm").transform(table)


def main() -> None:
    warnings.simplefilter("ignore", UserWarning)
    for text_ids in (False, True):
        with tempfile.TemporaryDirectory() as folder:
            _run_usual_jobs(_counts(text_ids), Path(folder))


if __name__ == "__main__":
    main()
