"""`pca` beside scikit-learn: its accuracy, what a sketch saves, its speed, and 1e9 entries."""

import argparse
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from benchmarks.measure import SCRATCH, in_turn, module, peer_command, print_table, run

RANK, NEIGHBOURS, JUDGED = 20, 15, 2000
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


def _scores(model: Any, exact: Any, vectors: Any) -> list[str]:
    """The shares of the exact variance, and of neighbours that are as near as the exact ones."""
    import numpy as np
    from sklearn.neighbors import NearestNeighbors

    some = np.random.default_rng(0).permutation(len(vectors))[:JUDGED]
    theirs, ours = (
        NearestNeighbors(n_neighbors=NEIGHBOURS + 1).fit(points).kneighbors(points[some])
        for points in (vectors, model.column_vectors.astype(float))
    )
    distances = np.linalg.norm(vectors[ours[1][:, 1:]] - vectors[some, None], axis=2)
    near = (distances <= theirs[0][:, -1:] * (1 + 1e-6)).mean()
    return [
        f"{model.explained_variance.sum() / exact.explained_variance_.sum():.5f}",
        f"{near:.3f}",
    ]


def accuracy() -> None:
    from sklearn.decomposition import PCA

    import beam_sketch as bs

    warnings.simplefilter("ignore")
    rows = []
    for name, kind, matrix, observations in _cases():
        exact = PCA(RANK, svd_solver="arpack", random_state=0)
        vectors = exact.fit_transform(observations)
        model = bs.pca(matrix, RANK, normalize=kind)
        sketch = bs.sketch(matrix, "10%", method="balanced", normalize=kind, seed=0)
        warm = bs.pca(matrix, RANK, normalize=kind, sketch=sketch)
        scores = (
            cell
            for one in (model, warm)
            for cell in (one.info["passes"], *_scores(one, exact, vectors))
        )
        rows.append([name, kind or "none", *scores])
    header = ["passes", "variance", "neighbours"]
    print_table(["matrix", "normalize", *header, *(f"from a sketch: {h}" for h in header)], rows)


def _topics(layout: str, entries: float) -> str:
    return run(module("benchmarks.topics", layout, entries)).output.strip()


def _pca(path: str) -> list[object]:
    return module("beam_sketch", "pca", path, "-o", SCRATCH / "model", "--overwrite")


def speed() -> None:
    rows = []
    for layout in ("whole-columns", "shuffled", "text-ids"):
        path = _topics(layout, 1e8)
        commands = {"ours": _pca(path), "theirs": peer_command("load_and_pca", path)}
        ours, theirs = in_turn(dict(commands), 2).values()
        sizes = (f"{one.seconds:.1f} s, {one.gigabytes:.2f} GB" for one in (ours, theirs))
        rows.append([layout, *sizes, f"{ours.seconds / theirs.seconds:.2f}"])
    print_table(["layout", "ours", "loading and PCA", "ratio of times"], rows)


def billion() -> None:
    """It needs 35 GB of disk."""
    ours = run(_pca(_topics("whole-columns", 1e9)))
    print(f"{ours.output}{ours.seconds:.0f} s, {ours.gigabytes:.2f} GB")


SECTIONS: dict[str, Callable[[], None]] = {one.__name__: one for one in (speed, billion, accuracy)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    for name in parser.parse_args().sections or SECTIONS:
        SECTIONS[name]()
