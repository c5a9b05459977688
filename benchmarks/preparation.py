"""`pca` with the usual preparation of cells, beside scanpy's recipe: time, memory and neighbours.

python -m benchmarks.preparation [--input FILE.h5ad] [--rounds N]
"""

import argparse
import os
from pathlib import Path

from benchmarks.measure import ROOT, SCRATCH, in_turn, module, print_table, run

RANK, NEIGHBOURS, MIN_CELLS, TOP_GENES, CLIP = 50, 15, 3, 2000, 10
GENES, CELLS, TYPES, PROGRAMS = 20_000, 20_000, 20, 12
_GENERATED = ROOT / ".cache" / "workloads" / "gene-counts.h5ad"
_MODEL, _THEIRS = SCRATCH / "prepared", SCRATCH / "recipe.npz"
_CHUNK_CELLS, _MEDIAN_COUNTS = 500, 3200


def generate() -> None:
    """About 3e7 counts: cells of some types and sizes, with graded programs and gamma noise.

    There are fewer types and programs than components, so the last components are noise. Their
    eigenvalues nearly tie, which is the hard case for agreeing on neighbours.
    """
    import anndata
    import numpy as np
    from scipy import sparse

    rng = np.random.default_rng(0)
    levels = rng.normal(0, 2, GENES)
    markers, programs = (
        rng.normal(0, size, (count, GENES)) * (rng.random((count, GENES)) < 0.03)
        for count, size in ((TYPES, 1.5), (PROGRAMS, 0.5))
    )
    shares, chunks = 1 / np.arange(1, TYPES + 1), []
    for _ in range(CELLS // _CHUNK_CELLS):
        types = rng.choice(TYPES, _CHUNK_CELLS, p=shares / shares.sum())
        rates = np.exp(levels + markers[types] + rng.normal(size=(len(types), PROGRAMS)) @ programs)
        sizes = rng.lognormal(np.log(_MEDIAN_COUNTS), 0.4, (len(types), 1))
        rates *= sizes / rates.sum(axis=1, keepdims=True) * rng.gamma(3, 1 / 3, rates.shape)
        chunks.append(sparse.csr_matrix(rng.poisson(rates), dtype=np.float32))
    _GENERATED.parent.mkdir(parents=True, exist_ok=True)
    unfinished = _GENERATED.with_suffix(f".{os.getpid()}")
    anndata.AnnData(sparse.vstack(chunks, "csr")).write_h5ad(unfinished)
    unfinished.replace(_GENERATED)


def recipe(path: str) -> None:
    import numpy as np
    import scanpy as sc

    data = sc.read_h5ad(path)
    sc.pp.normalize_total(data, target_sum=1e4)
    sc.pp.log1p(data)
    sc.pp.filter_genes(data, min_cells=MIN_CELLS)
    sc.pp.highly_variable_genes(data, n_top_genes=TOP_GENES, subset=True)
    sc.pp.scale(data, max_value=CLIP)
    sc.pp.pca(data, RANK)
    np.savez(_THEIRS, vectors=data.obsm["X_pca"], genes=data.var_names.to_numpy(str))


def score() -> None:
    """Of what the two programs have just left."""
    import numpy as np
    from sklearn.neighbors import NearestNeighbors

    import beam_sketch as bs

    model, theirs = bs.load_model(_MODEL), np.load(_THEIRS)
    ours, exact = (
        NearestNeighbors(n_neighbors=NEIGHBOURS).fit(vectors).kneighbors(return_distance=False)
        for vectors in (model.column_vectors, theirs["vectors"])
    )
    shared = (ours[:, :, None] == exact[:, None, :]).any(axis=2).mean()
    genes = np.isin(theirs["genes"], model.rows["name"].to_pylist()).mean()
    print(
        f"Of {model.info['input_entries']:,} entries, in {model.info['passes']} Krylov passes: "
        f"{genes:.4f} of the recipe's genes, and {shared:.4f} of its {NEIGHBOURS} neighbours."
    )


def compare(path: Path, rounds: int) -> None:
    """Each step is a process of its own, since a child's peak memory starts from this one's."""

    def step(name: str) -> list[object]:
        return module("benchmarks.preparation", "--input", path, "--step", name)

    if path == _GENERATED and not path.exists():
        run(step("generate"))
    flags = ["--rank", RANK, "--normalize", "lognorm", "--min-columns", MIN_CELLS]
    flags += ["--top-rows", TOP_GENES, "--scale", "--clip", CLIP, "--keep-empty", "--no-plot"]
    ours = module("beam_sketch", "pca", path, "-o", _MODEL, "--overwrite", *flags)
    measured = in_turn({"beam-sketch": ours, "scanpy": step("recipe")}, rounds)
    theirs, rows = measured["scanpy"], []
    for name, one in measured.items():
        ratios = f"{one.seconds / theirs.seconds:.2f}", f"{one.gigabytes / theirs.gigabytes:.2f}"
        rows.append([name, f"{one.seconds:.1f} s", f"{one.gigabytes:.2f} GB", *ratios])
    print_table(["program", "time", "memory", "ratio of times", "ratio of memory"], rows)
    print(run(step("score")).output)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--input", type=Path, default=_GENERATED, help="raw counts")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--step", choices=("generate", "recipe", "score"), help=argparse.SUPPRESS)
    args = parser.parse_args()
    steps = {"generate": generate, "recipe": lambda: recipe(args.input), "score": score}
    steps[args.step]() if args.step else compare(args.input.resolve(), args.rounds)
