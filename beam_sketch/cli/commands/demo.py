"""Sketch generated counts on Beam by two methods, and find the groups that were planted in them."""

from __future__ import annotations

import argparse
import os
import tempfile
from typing import TYPE_CHECKING

from beam_sketch.api.progress import progress_bars
from beam_sketch.cli.beam_flags import accept_beam_flags
from beam_sketch.cli.commands.pca import draw
from beam_sketch.cli.phrases import describe_bytes, stored_bytes

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from beam_sketch import Sketch, SketchMatrix

_RANK = 10
_JUDGED_CELLS = 1000
_LINE = "{:<20}{:>10}{:>10}{:>8}{:>11}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--samples", type=int, default=250_000, metavar="N", help="the budget")
    parser.add_argument("--seed", type=int, default=7, metavar="N", help="of the sampling")
    parser.add_argument("--picture", default="demo.png", metavar="FILE", help="default demo.png")
    accept_beam_flags(parser)


def execute(args: argparse.Namespace) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    import beam_sketch as bs
    from beam_sketch.measures.synthetic import planted_counts

    papers = bs.SketchMatrix(args.samples, seed=args.seed)
    matrix, groups = planted_counts()
    counts, (genes, cells) = matrix.tocoo(), matrix.shape
    with tempfile.TemporaryDirectory(prefix="beam-sketch-demo-") as folder:
        path = os.path.join(folder, "counts.parquet")
        pq.write_table(pa.table({"row": counts.row, "col": counts.col, "value": counts.data}), path)
        print(f"Counts of {genes:,} genes in {cells:,} cells, from {groups.max() + 1} groups")
        print(f"  {counts.nnz:,} entries, {describe_bytes(os.path.getsize(path))}", flush=True)
        first = _sketched(path, papers, os.path.join(folder, "bernstein"), args.beam_flags)
        tuned = bs.SketchMatrix(first.info["entries"], method="tuned", compact=True, seed=args.seed)
        second = _sketched(path, tuned, os.path.join(folder, "tuned"), args.beam_flags)

    print(_LINE.format("Their sketches", "entries", "size", "error", "estimated"))
    for name, sketch in (("the paper's method", first), ("tuned (biased)", second)):
        error = bs.evaluate(counts, sketch, rank=1)["spectral_error"]
        estimate = "none" if sketch.estimated_error is None else f"{sketch.estimated_error:.2f}"
        size = f"{sketch.info['entries']:,}", describe_bytes(stored_bytes(sketch.info))
        print(_LINE.format(f"  {name}", *size, f"{error:.2f}", estimate))
    print("  An error is a share of the spectral norm.", flush=True)

    model = bs.pca(counts, _RANK, normalize="lognorm")
    shares = ", ".join(f"{share:.1%}" for share in model.explained_variance_ratio[:6])
    print(f"Their principal components, in {model.info['passes']} passes")
    print(f"  shares of the variance: {shares}, ...")
    agreeing = _share_beside_their_own(
        model.column_vectors, groups[model.columns["col"].to_numpy()]
    )
    print(f"  {agreeing:.1%} of the cells have their nearest neighbour in their own group")
    draw(model, args.picture, groups)


def _sketched(path: str, sampler: SketchMatrix, folder: str, flags: list[str]) -> Sketch:
    import beam_sketch as bs
    from beam_sketch.engine import launch

    options = launch.pipeline_options(flags)
    with progress_bars(), launch.running_pipeline(options, alone=True) as pipeline:
        pipeline | bs.ReadMatrix(path) | sampler | bs.WriteSketch(folder)
    return bs.load(folder)


def _share_beside_their_own(vectors: NDArray, groups: NDArray) -> float:
    from scipy.spatial import KDTree

    nearest = KDTree(vectors).query(vectors[:_JUDGED_CELLS], k=2)[1][:, 1]
    return float((groups[nearest] == groups[:_JUDGED_CELLS]).mean())
