"""Sketch the paper's synthetic ratings matrix on Beam, and measure the error."""

from __future__ import annotations

import argparse
import os
import tempfile

from beam_sketch.cli.beam_flags import accept_beam_flags
from beam_sketch.cli.phrases import describe_bytes, method_name, stored_bytes
from beam_sketch.cli.progress import progress_bars

# Each method, and how its sketch is shrunk on reading.
_SHOWN = {"bernstein": None, "balanced": "auto", "top": None}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--samples", type=int, default=250_000, metavar="N", help="the budget")
    parser.add_argument("--seed", type=int, default=7, metavar="N", help="of the sampling")
    accept_beam_flags(parser)


def execute(args: argparse.Namespace) -> None:
    import numpy as np
    import pyarrow as pa
    import pyarrow.parquet as pq

    import beam_sketch as bs
    from beam_sketch.engine import launch
    from beam_sketch.quality.synthetic import synthetic_ratings

    samplers = {name: bs.SketchMatrix(args.samples, method=name, seed=args.seed) for name in _SHOWN}
    ratings = synthetic_ratings().tocoo()
    with tempfile.TemporaryDirectory(prefix="beam-sketch-demo-") as folder:
        path = os.path.join(folder, "ratings.parquet")
        pq.write_table(
            pa.table({"row": ratings.row, "col": ratings.col, "value": ratings.data}), path
        )
        items, users = ratings.shape
        print(
            f"A: synthetic ratings of {items} items by {users:,} users; {ratings.nnz:,} entries, "
            f"{describe_bytes(os.path.getsize(path))} of Parquet."
        )
        print(f"B: a sketch of {args.samples:,} samples, on Beam.\n", flush=True)
        options = launch.pipeline_options(args.beam_flags)
        with progress_bars(), launch.running_pipeline(options, alone=True) as pipeline:
            splits = pipeline | bs.ReadMatrix(path)
            for name, sampler in samplers.items():
                write = bs.WriteSketch(os.path.join(folder, name))
                splits | name >> sampler | f"Write {name}" >> write
        sketches = {name: bs.load(os.path.join(folder, name)) for name in _SHOWN}

    dense = ratings.toarray()
    norm = np.linalg.norm(dense, 2)
    print(f"{'method':<18}{'entries':>9}{'size':>10}   measured error |A - B| / |A|")
    for name, shrink in _SHOWN.items():
        sketch = sketches[name]
        error = np.linalg.norm(dense - sketch.to_scipy(shrink=shrink).toarray(), 2) / norm
        label = method_name(name) + (", shrunk" if shrink else "")
        size = describe_bytes(stored_bytes(sketch.info))
        print(f"{label:<18}{sketch.info['entries']:>9,}{size:>10}   {error:.3f}")
    print("\nErrors are in spectral norm. On your own data: beam-sketch sketch --help")
