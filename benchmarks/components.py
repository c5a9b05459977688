"""`pca` beside scikit-learn and scanpy: its accuracy, and its speed at each rank and shape."""

import argparse
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from benchmarks.measure import SCRATCH, Command, Measured, in_turn, module, print_table, run

RANKS, NEIGHBOURS, JUDGED = (20, 50, 200), 15, 2000
_MODEL = SCRATCH / "model"
_ARPACK = "arpack", "arpack-float32"
_EIGH = "covariance_eigh", "covariance_eigh-float32"
# A shape, the rank, the normalisation, and the peers. Scores are against the first of those.
_TIMED = {
    "text": ("text", 200, "tfidf", _ARPACK),
    "million-rows": ("million-rows", 200, "tfidf", ("arpack-float32",)),
    "million-rows-20": ("million-rows", 20, "tfidf", _ARPACK),
    "short-columns": ("short-columns", 200, "tfidf", _EIGH),
    "cells": ("cells", 50, "lognorm", ("scanpy-dask", "scanpy")),
}
_NORMALIZED = {
    "kos": "tfidf",
    "visium_mouse": "lognorm",
    "agaricus": "tfidf",
    "fashion_mnist": "log1p",
}


def _cases() -> Iterator[tuple[str, Any, Any, Any]]:
    """A name, a normalisation, the matrix, and its normalised observations by scikit-learn."""
    from sklearn.feature_extraction.text import TfidfTransformer
    from sklearn.preprocessing import normalize

    from benchmarks import datasets

    steps = {
        None: lambda x: x,
        "log1p": lambda x: x.log1p(),
        "lognorm": lambda x: (normalize(x, "l1") * 1e4).log1p(),
        "tfidf": TfidfTransformer().fit_transform,
    }
    for name, usual in _NORMALIZED.items():
        matrix = datasets.load(name, images=60_000)
        observations = matrix.T.tocsr()
        for kind in (None, usual):
            yield name, kind, matrix, steps[kind](observations[abs(observations).sum(axis=1) > 0])


def _scores(found: Any, exact: Any) -> list[str]:
    """The shares of the exact variance, and of neighbours that are as near as the exact ones."""
    import numpy as np
    from sklearn.neighbors import NearestNeighbors

    variance = np.einsum("ij,ij->", found, found, dtype=float)
    variance /= np.einsum("ij,ij->", exact, exact, dtype=float)
    # Of a great many columns, the first stand for all.
    found, exact = (np.asarray(vectors[:60_000], float) for vectors in (found, exact))
    some = np.random.default_rng(0).permutation(len(exact))[:JUDGED]
    theirs, ours = (
        NearestNeighbors(n_neighbors=NEIGHBOURS + 1).fit(points).kneighbors(points[some])
        for points in (exact, found)
    )
    distances = np.linalg.norm(exact[ours[1][:, 1:]] - exact[some, None], axis=2)
    near = (distances <= theirs[0][:, -1:] * (1 + 1e-6)).mean()
    return [f"{variance:.5f}", f"{near:.3f}"]


def accuracy(_: argparse.Namespace) -> None:
    from sklearn.decomposition import PCA

    import beam_sketch as bs

    warnings.simplefilter("ignore")
    rows = []
    for name, kind, matrix, observations in _cases():
        is_narrow = observations.shape[1] < 1000
        most = min(max(RANKS), observations.shape[1])
        solver = "covariance_eigh" if is_narrow else "arpack"
        observations = observations.toarray() if is_narrow else observations
        exact = PCA(most, svd_solver=solver, random_state=0).fit_transform(observations)
        sketch = bs.sketch(matrix, "10%", method="balanced", normalize=kind, seed=0)
        row = [name, kind or "none"]
        for rank, start in [*((rank, None) for rank in RANKS), (RANKS[0], sketch)]:
            model = bs.pca(matrix, rank, normalize=kind, sketch=start)
            variance, near = _scores(model.column_vectors, exact[:, :rank])
            row.append(f"{variance}, {near} ({model.info['passes']})")
        rows.append(row)
    ranks = [f"rank {rank}" for rank in RANKS]
    print_table(["matrix", "normalize", *ranks, f"{ranks[0]}, from a sketch"], rows)


def _generated(generator: str, *arguments: object) -> str:
    return run(module(f"benchmarks.{generator}", *arguments)).output.split()[-1]


def _pca(path: str, rank: int = 20, kind: str | None = None, output: Path = _MODEL) -> Command:
    flags = ["--rank", rank, *(["--normalize", kind] if kind else [])]
    return module("beam_sketch", "pca", path, "-o", output, "--overwrite", *flags)


def _peer(name: str, path: str, rank: int = 20, kind: str | None = None) -> Command:
    return module("benchmarks.component_peers", name, path, rank, kind, SCRATCH / f"{name}.npy")


def _cost(measured: Measured) -> str:
    return f"{measured.seconds:.1f} s, {measured.gigabytes:.2f} GB"


def shapes(args: argparse.Namespace) -> None:
    rows = []
    for case in args.cases:
        shape, rank, kind, peers = _TIMED[case]
        path = _generated("shapes", shape)
        commands = {"pca": _pca(path, rank, kind)}
        if case == "short-columns":
            flags = "--model", _MODEL, "-o", SCRATCH / "vectors", "--overwrite"
            commands["project"] = module("beam_sketch", "project", path, *flags)
        commands |= {peer: _peer(peer, path, rank, kind) for peer in peers}
        measured = in_turn(commands, args.rounds)
        # In a process of its own, since a child's peak memory starts from this one's.
        scores = run(module("benchmarks.components", "score", "--cases", case)).output.splitlines()
        scored = dict(line.split(": ") for line in scores)
        for name, one in measured.items():
            ratio = f"{measured['pca'].seconds / one.seconds:.2f}" if name in peers else ""
            rows.append([case, rank, name, _cost(one), ratio, scored.get(name, "")])
    header = "case", "rank", "program", "cost", "our time over its", "variance, neighbours"
    print_table(header, rows)


def score(args: argparse.Namespace) -> None:
    """Of the vectors that `shapes` has just left."""
    import numpy as np

    import beam_sketch as bs

    first, *others = _TIMED[args.cases[0]][3]
    exact = np.load(SCRATCH / f"{first}.npy", mmap_mode="r")
    found = {name: np.load(SCRATCH / f"{name}.npy", mmap_mode="r") for name in others}
    for name, vectors in {"pca": bs.load_model(_MODEL).column_vectors, **found}.items():
        print(f"{name}: {', '.join(_scores(vectors, exact))}")


def speed(args: argparse.Namespace) -> None:
    rows = []
    for layout in args.layouts:
        path = _generated("topics", layout, 1e8)
        commands = {"ours": _pca(path), "theirs": _peer("arpack-float32", path)}
        ours, theirs = in_turn(commands, args.rounds).values()
        rows.append([layout, _cost(ours), _cost(theirs), f"{ours.seconds / theirs.seconds:.2f}"])
    print_table(["layout", "ours", "loading and PCA", "ratio of times"], rows)


def billion(_: argparse.Namespace) -> None:
    """It needs 35 GB of disk."""
    ours = run(_pca(_generated("topics", "whole-columns", 1e9)))
    print(f"{ours.output}{ours.seconds:.0f} s, {ours.gigabytes:.2f} GB")


_USUAL = shapes, speed, billion, accuracy
SECTIONS: dict[str, Callable[..., None]] = {one.__name__: one for one in (*_USUAL, score)}

if __name__ == "__main__":
    usual, layouts = [one.__name__ for one in _USUAL], ["whole-columns", "shuffled", "text-ids"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(usual))
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--cases", nargs="+", choices=_TIMED, default=list(_TIMED))
    parser.add_argument("--layouts", nargs="+", choices=layouts, default=layouts)
    args = parser.parse_args()
    for name in args.sections or usual:
        SECTIONS[name](args)
